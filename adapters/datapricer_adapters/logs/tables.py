"""CSV and TSV as events.

A table is read to its end before its first event is given out: its last row may add a value to
its first dataset, or show what `1,250` meant. Meanwhile the rows wait in a temporary database.
"""

import logging
import marshal
import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from decimal import Decimal
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, TypeAlias

import orjson

from datapricer import MAX_EVENT_BYTES, Rejection

from .errors import LogError, TornLog
from .header import Header, clean, fold, role_of, without_unit
from .numbers import Mark, Numbers
from .records import CHUNK_BYTES, TOO_LARGE, Chunk, is_market
from .rows import OpenQuote, read_rows

KnownBuyers: TypeAlias = Callable[[str], Iterable[str]]  # by market
Row: TypeAlias = tuple[int, list[str], str | None]  # line, cells, what is wrong with its shape

_log = logging.getLogger("datapricer")

_ROLES = {
    "buyers": ("buyer", "budget", "market", "time"),
    "long": ("dataset", "buyer", "value", "min_price", "max_price", "market", "time"),
    "wide": ("dataset", "min_price", "max_price", "market", "time"),
    "orders": ("purchase", "buyer", "dataset", "amount", "market", "time"),
}
_AMOUNT_ROLES = ("budget", "value", "min_price", "max_price", "amount")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt):?")
_RUN_ROWS = 1024


class _BadRow(Exception):
    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message


class _Table:
    def __init__(self, name: str, header: Header, known_buyers: KnownBuyers) -> None:
        self.numbers = Numbers(header.currency)
        self._name, self._header, self._known_buyers = name, header, known_buyers
        self._column = {role: i for i, role in enumerate(header.roles) if role in _ROLES[header.kind]}
        self._id = _ROLES[header.kind][0]
        self._others = [i for i, cell in enumerate(header.cells) if cell and i not in self._column.values()]
        self._amounts = [self._column[role] for role in _AMOUNT_ROLES if role in self._column]
        self._buyer_columns = self._others if header.kind == "wide" else []
        self._last_used = max([*self._column.values(), *self._buyer_columns])
        self._named = max(i for i, cell in enumerate(header.cells) if cell) + 1
        self._numeric: set[int] = set()  # columns with a number in them
        self._spellings: dict[str, dict[int, str]] = {}
        self._originals: dict[str, dict[str, str]] = {}
        self._last_line = 0  # that holds an amount

    def _key(self, cells: list[str]) -> tuple[str, str]:
        market = cells[self._column["market"]] if "market" in self._column else ""
        return market or "default", cells[self._column[self._id]]

    def _misshapen(self, cells: list[str]) -> str | None:
        if isinstance(cells, OpenQuote):
            return "a quotation mark is never closed"
        # Even an empty cell too many: it may be the last column, pushed out by a stray separator.
        spilled = any(cells[self._named :]) or len(cells) > len(self._header.cells)
        if spilled or len(cells) <= self._last_used:
            hint = f"; a cell with {self._header.delimiter!r} in it needs quotes" if spilled else ""
            return f"the row has {len(cells)} cells, but the header has {self._named}{hint}"
        return None

    def _is_header(self, row: list[str]) -> bool:
        return ("buyer" if self._id == "purchase" else self._id) in map(role_of, filter(None, row))

    def runs(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, bytes]]:
        """The first pass: consecutive rows of one event, under the line of the event's first row."""
        first_lines: dict[tuple[str, str], int] = {}
        run: list[Row] = []
        event, long, amounts = 0, self._header.kind == "long", self._amounts + self._buyer_columns
        for line, row in rows:
            if row == self._header.cells:  # two exports, one after the other
                continue
            fault = self._misshapen(row)
            cells = [*row[: self._named], *[""] * (self._named - len(row))]
            numeric = [] if fault else [i for i in amounts if cells[i] and self.numbers.see(cells[i], line)]
            if numeric:
                self._numeric.update(numeric)
                self._last_line = line
            elif sum(map(bool, row)) > 1 and self._is_header(row):
                raise LogError(
                    f"{self._name}:{line}: a second header, unlike the first; put each table in its own file"
                )
            key = self._key(cells)
            first = first_lines.setdefault(key, line) if long and key[1] else line
            if long and not key[1] and cells[self._column["buyer"]] and event:
                first, fault = (
                    event,
                    fault or "column 'dataset': is empty; name the dataset on each of its rows",
                )
            if run and (first != event or len(run) == _RUN_ROWS):
                yield event, marshal.dumps(run)
                run = []
            run.append((line, cells, fault))
            event = first
        if run:
            yield event, marshal.dumps(run)

    def _buyers_by_column(self, market: str) -> dict[int, str]:
        """A wide header's buyers as they were registered, whatever the header's case and spacing."""
        if market not in self._spellings:
            known = set(self._known_buyers(market))
            folded: dict[str, list[str]] = {}
            for buyer in known:
                folded.setdefault(fold(buyer), []).append(buyer)
            strangers = (cell for cell in self._header.cells if fold(cell) not in folded)
            if {role_of(cell, of_orders=True) for cell in strangers} >= {"purchase", "amount"}:
                raise LogError(f"{self._name}:{self._header.line}: these orders have no 'buyer' column")
            self._spellings[market] = columns = {}
            for i in self._buyer_columns:
                cell = self._header.cells[i]
                alike = (
                    [cell]
                    if cell in known
                    else folded.get(fold(cell)) or folded.get(fold(without_unit(cell)), [])
                )
                if alike or i in self._numeric:
                    columns[i] = alike[0] if len(alike) == 1 else cell
                elif len(self._spellings) == 1:
                    self._ignore(i)
        return self._spellings[market]

    def _buyer(self, cells: list[str], market: str, line: int) -> str:
        buyer = cells[self._column["buyer"]]
        if not buyer:
            raise _BadRow(line, "column 'buyer': is empty")
        if buyer.isascii():
            return buyer
        # Cleaning a cell must not part it from a buyer whom a JSON event registered uncleaned.
        if market not in self._originals:
            known = set(self._known_buyers(market))
            self._originals[market] = {
                clean(id): id for id in known if not id.isascii() and clean(id) not in known
            }
        return self._originals[market].get(buyer, buyer)

    def _ignore(self, column: int) -> None:
        cell = self._header.cells[column]
        of_orders = self._header.kind == "long" and role_of(cell, of_orders=True) == "purchase"
        hint = "; if these are orders, call their values 'amount'" if of_orders else ""
        _log.warning("%s: ignoring unknown column %r%s", self._name, cell[:80], hint)

    def _amount(self, cells: list[str], column: int, line: int) -> str:
        try:
            return self.numbers.read(cells[column])
        except ValueError as error:
            raise _BadRow(line, f"column {self._header.cells[column][:80]!r}: {error}") from None

    def _event(self, rows: Iterable[Row], buyer_lines: dict[str, int]) -> bytes | Rejection:
        kind, column = self._header.kind, self._column
        event: dict[str, Any] = {"type": self._id}
        values: dict[str, str] = {}
        size = 0
        for line, cells, fault in rows:
            market, id = self._key(cells)
            if fault or not id:
                raise _BadRow(line, fault or f"column {self._id!r}: is empty")
            unnamed = kind in ("buyers", "wide") or not cells[column["buyer"]]
            if line == self._last_line and unnamed and _TOTAL.fullmatch(fold(id)):
                raise _BadRow(line, "this looks like a row of totals; delete it, or move it up if it is data")
            event["id"] = id
            for role in ("market", "time"):
                if role in column and cells[column[role]]:
                    event.setdefault(role, cells[column[role]])
            for role in ("budget", "min_price", "max_price", "amount"):
                if role in column and (cells[column[role]] or role == "budget"):
                    _set_once(event, role, self._amount(cells, column[role], line), line)
            if kind == "wide":
                for i, buyer in self._buyers_by_column(market).items():
                    if cells[i]:
                        _set_once(values, buyer, self._amount(cells, i, line), line)
            elif kind == "orders":
                event |= {"buyer": self._buyer(cells, market, line), "dataset": cells[column["dataset"]]}
            elif kind == "long":
                buyer = self._buyer(cells, market, line)
                _set_once(values, buyer, self._amount(cells, column["value"], line), line)
                buyer_lines[buyer] = line
                size += len(buyer) + len(values[buyer]) + 4
                if size > MAX_EVENT_BYTES:
                    return TOO_LARGE
        return orjson.dumps(event | {"values": values} if self._id == "dataset" else event)

    def chunks(self, runs: Iterable[tuple[int, bytes]]) -> Iterator[Chunk]:
        """The second pass. A bad row rejects its whole dataset, which would else be mispriced for good."""
        for i in () if self._buyer_columns else self._others:
            self._ignore(i)
        chunk, size = Chunk(), 0
        for line, group in groupby(runs, itemgetter(0)):
            rows = (row for _, run in group for row in marshal.loads(run))
            first = next(rows)
            buyer_lines = chunk.buyer_lines[len(chunk.events)] = {}
            try:
                event = self._event(chain([first], rows), buyer_lines)
            except _BadRow as bad:
                market, id = self._key(first[1])
                market = market if is_market(market) else "default"
                line, event = bad.line, Rejection(market, id[:256] or None, "invalid", bad.message)
            chunk.add(line, event)
            size += len(event) if isinstance(event, bytes) else 100
            if size >= CHUNK_BYTES:
                yield chunk
                chunk, size = Chunk(), 0
        yield chunk


def _set_once(fields: dict[str, Any], name: str, amount: str, line: int) -> None:
    if fields.setdefault(name, amount) != amount and Decimal(fields[name]) != Decimal(amount):
        raise _BadRow(line, f"this dataset has two different amounts for {name[:80]!r}")


def read_table(
    blocks: Iterator[bytes], name: str, decimal: Mark | None, known_buyers: KnownBuyers
) -> Iterator[Chunk]:
    try:
        header, rows = read_rows(blocks, name)
        table = _Table(name, header, known_buyers)
        with closing(sqlite3.connect("", check_same_thread=False)) as spool:
            spool.execute("CREATE TABLE runs (event INTEGER, rows BLOB)")
            spool.execute("CREATE INDEX in_order ON runs (event)")
            spool.executemany("INSERT INTO runs VALUES (?, ?)", table.runs(rows))
            table.numbers.settle(name, header.delimiter, decimal)
            yield from table.chunks(spool.execute("SELECT event, rows FROM runs ORDER BY event, rowid"))
    except TornLog as error:
        raise LogError(f"{name}: {error}") from None
    except sqlite3.Error as error:
        raise LogError(f"{name}: cannot hold the table in a temporary file: {error}") from None
