"""Messages' events as a table, so that a field of them all can be checked in one call into C."""

from collections.abc import Callable, Sequence
from itertools import chain, repeat
from typing import Any, TypeVar

import orjson

from .errors import Rejected
from .limits import MAX_EVENT_BYTES
from .messages import KEPT, TOO_DEEP, RawEvent, Unpacked, has_long_integer, unpack

T = TypeVar("T")


class Table:
    """A row is an event's JSON value, its own bytes if those are at hand, and the transport's market.

    A row keeps its first error, and is not checked further.
    """

    __slots__ = ("_columns", "errors", "items", "markets", "names", "rows", "texts")

    def __init__(self, items: list[Any], texts: list[bytes], markets: Sequence[str | None]) -> None:
        self.items = self.rows = items
        self.texts, self.markets = texts, markets
        self.errors: dict[int, Rejected] = {}
        if set(map(type, items)) != {dict}:
            self.rows = [item if type(item) is dict else {} for item in items]
            for row, item in enumerate(items):
                if type(item) is not dict:
                    refusal = Rejected("malformed", "an event must be a JSON object")
                    self.errors[row] = item if type(item) is Rejected else refusal
        self.names: set[str] = set().union(*self.rows)
        self._columns: dict[str, tuple[list[Any], bool]] = {}

    def only(self, rows: Sequence[int]) -> "Table":
        items, texts = list(map(self.items.__getitem__, rows)), list(map(self.texts.__getitem__, rows))
        return Table(items, texts, list(map(self.markets.__getitem__, rows)))

    def column(self, name: str) -> list[Any]:
        if name not in self.names:
            return [None] * len(self.rows)
        return list(map(dict.get, self.rows, repeat(name)))

    def strings(self, name: str) -> list[str] | None:
        """The column, if every row has a string there."""
        if name not in self._columns:
            column = self.column(name)
            self._columns[name] = column, set(map(type, column)) == {str}
        column, all_strings = self._columns[name]
        return column if all_strings else None

    def each(self, check: Callable[..., T], *columns: Sequence[Any], otherwise: Any = None) -> list[T]:
        """What `check` makes of each row's cells in these columns."""
        results, errors = [], self.errors
        for row, cells in enumerate(zip(*columns, strict=True)):
            result = otherwise
            if row not in errors:
                try:
                    result = check(*cells)
                except Rejected as error:
                    errors[row] = error.with_traceback(None)
                except RecursionError:
                    errors[row] = Rejected("too_large", TOO_DEEP)
            results.append(result)
        return results

    def optional(self, name: str, check: Callable[[Any, str], T], default: T) -> list[T]:
        if name not in self.names:
            return [default] * len(self.rows)
        cells = self.column(name)
        return self.each(lambda own: default if own is None else check(own, name), cells, otherwise=default)


def _plain_table(texts: list[Any], markets: Sequence[str | None]) -> Table | None:
    """None unless each text is one bare event, which orjson reads as `unpack` would."""
    if set(map(type, texts)) != {bytes} or max(map(len, texts)) > MAX_EVENT_BYTES:
        return None
    try:
        table = Table(list(map(orjson.loads, texts)), texts, markets)
    except orjson.JSONDecodeError:
        return None
    names = table.names
    if table.errors or "specversion" in names:
        return None
    exact = KEPT.isdisjoint(names) and table.strings("id") and ("time" not in names or table.strings("time"))
    return table if exact or not has_long_integer(b"".join(texts)) else None


def tabulate(
    messages: Sequence[RawEvent | Unpacked], markets: Sequence[str | None], *, single: bool = False
) -> tuple[Table, list[int]]:
    """The events, and how many each message holds. With `single`, any number but one is refused."""
    if messages and type(messages[0]) is bytes and (table := _plain_table(list(messages), markets)):
        return table, [1] * len(messages)
    items: list[Any] = []
    texts, counts = [], []
    for message in messages:
        try:
            events, text = unpack(message)
            if single and len(events) != 1:
                raise Rejected("malformed", "expected one event; submit_many takes several")
        except Rejected as error:
            events, text = [error], b""
        items += events
        texts += [text] * len(events)
        counts.append(len(events))
    if counts.count(1) != len(counts):
        markets = list(chain.from_iterable(map(repeat, markets, counts)))
    return Table(items, texts, markets), counts
