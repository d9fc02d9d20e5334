"""Tables of buyers and of values as events. A bad row rejects its whole dataset, which would be mispriced."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal, InvalidOperation
from functools import partial
from itertools import chain, groupby
from operator import attrgetter
from typing import Any, NamedTuple

import orjson

from datapricer import MAX_EVENT_BYTES, Rejection
from datapricer.events import UNLIMITED

from .advice import advice, in_words, seems_long
from .buyers import Spellings
from .cells import as_text, check_name, fold
from .checked_cells import BadRow, CheckedCells
from .currencies import Currencies
from .errors import LogError
from .known import Known
from .records import CHUNK_BYTES, TOO_LARGE, Chunk
from .tables import Kept, Rows, Table
from .usual_names import export_roles

_log = logging.getLogger("datapricer")

_TERMS = ("budget", "min_price", "max_price")


class _Run(NamedTuple):
    """Those of some rows that belong to one event."""

    first_line: int
    rows: Rows
    places: slice
    plain_values: list[float] | None  # of all the rows, if they are bids that need no check but of their ids


def _exact(amount: str) -> Decimal:
    try:
        return Decimal(amount)
    except InvalidOperation:  # its exponent is out of range, so the engine will reject it
        return Decimal("Infinity")


def _is_plain_name(name: str) -> bool:
    try:
        check_name(name)
    except ValueError:
        return False
    return name.isascii()


def _set_once(fields: dict[Any, Any], key: Any, amount: str, line: int, clash: str) -> None:
    if fields.setdefault(key, amount) != amount and _exact(fields[key]) != _exact(amount):
        raise BadRow(line, clash)


class TableEvents:
    def __init__(self, table: Table, currencies: Currencies, known: Known) -> None:
        self._table, self._header, self._column = table, table.header, table.column
        self._options, self._known = table.options, known
        self._cells = CheckedCells(table, currencies, known)
        self._terms = [(role, self._column[role]) for role in _TERMS if role in self._column]
        self._notes: list[tuple[str, int]] = [
            (role, self._column[role]) for role in ("market", "time") if role in self._column
        ]
        self._wide: dict[str, list[tuple[int, str, str]]] = {}  # by market: column, buyer and currency
        self._budgets: dict[tuple[str, str], str] = {}
        self._plain_buyers: set[str] = set()

    def _ignore(self, column: int) -> None:
        cell, role, hint = self._header.cells[column], self._header.roles[column], ""
        if role == "row" or column in self._column.values():
            return
        if self._header.kind == "long" and export_roles("orders", [cell], {}) == ["purchase"]:
            hint = "; if these are orders, call their values 'amount'"
        elif self._header.kind == "long" and role == "budget":
            hint = "; to register buyers from it, name it with --column budget=NAME"
        _log.warning("%s: ignoring unknown column %r%s", self._table.name, cell[:80], hint)

    def _buyer_columns(self, market: str) -> list[tuple[int, str, str]]:
        table, header, spellings = self._table, self._header, Spellings(self._known.buyers(market))
        place, columns, ignored, newcomers = f"{table.name}:{header.line}", [], [], []
        strangers = [cell for cell in header.cells if not spellings.knows(cell)]
        if set(export_roles("orders", strangers, {})) >= {"purchase", "amount"}:
            raise LogError(f"{place}: these orders have no 'buyer' column; name it with --column buyer=NAME")
        numeric = table.numeric | (table.failed - table.worded if self._options.budget else set())
        for i in table.others:
            buyer, new, unit = spellings.match(header.cells[i])
            counts_rows = header.roles[i] == "row" or (i == 0 and table.numbered)
            if buyer or (i in numeric and not counts_rows):
                try:
                    check_name(new)
                except ValueError as error:
                    raise LogError(f"{place}: column {i + 1}: {error}") from None
                columns.append((i, buyer or new, unit))
                newcomers += [] if buyer else [new]
            else:
                ignored.append(i)
        has_names = any(i in table.worded and not header.roles[i] for i in ignored)
        if self._options.budget and ((table.repeats and has_names) or seems_long(strangers, newcomers)):
            # --budget would make buyers of its columns of numbers.
            roles = advice(header.cells, header.roles, self._options.roles, wide=False)
            raise LogError(f"{place}: this seems to have a row for each buyer and dataset; {roles}")
        for i in () if self._wide else ignored:
            self._ignore(i)
        if self._options.budget and newcomers and not self._wide:  # a year or a total would pass for one
            _log.warning("%s: taking these columns as buyers: %s", place, in_words(newcomers))
        return columns

    def _budget(self, cells: Sequence[Any], column: int, market: str, line: int) -> str:
        is_unlimited = fold(as_text(cells[column])) == UNLIMITED
        return UNLIMITED if is_unlimited else self._cells.amount(cells, column, market, line)

    def _add_value(self, values: dict[str, str], buyer: str, amount: str, line: int) -> None:
        earlier, repeated = values.setdefault(buyer, amount), self._options.repeated
        if earlier == amount:
            return
        if not repeated:
            clash = f"this dataset has two different amounts for {buyer[:80]!r}"
            _set_once(values, buyer, amount, line, f"{clash}; give --repeated highest or last to choose")
        elif min(_exact(earlier), _exact(amount)) < 0:  # it stays, for the engine to reject
            values[buyer] = min(earlier, amount, key=_exact)
        elif repeated == "last" or _exact(amount) > _exact(earlier):
            values[buyer] = amount

    def _add_terms(self, event: dict[str, Any], cells: Sequence[Any], market: str, line: int) -> None:
        for role, i in self._terms:
            if role == "budget" and self._header.kind == "buyers":
                event[role] = (not cells[i] and self._options.budget) or self._budget(cells, i, market, line)
            elif role == "budget" and cells[i]:
                buyer = self._cells.buyer(cells[self._column["buyer"]], market, line)
                clash = f"{buyer[:80]!r}: she has another budget in an earlier row"
                _set_once(self._budgets, (market, buyer), self._budget(cells, i, market, line), line, clash)
            elif cells[i]:
                clash = f"this dataset has two different amounts for {role!r}"
                _set_once(event, role, self._cells.amount(cells, i, market, line), line, clash)

    def _event(self, rows: Iterable[Kept], buyer_lines: dict[str, int]) -> bytes | Rejection:
        table, kind, column, checked = self._table, self._header.kind, self._column, self._cells
        event: dict[str, Any] = {"type": table.id}
        values: dict[str, str] = {}
        size, market = 0, ""
        for line, cells, fault in rows:
            if fault:
                raise BadRow(line, fault)
            if not market:
                market, id = table.key(cells)
                event["id"] = checked.name(id, table.id, line)
                checked.propose_currency(market)
            if kind != "long" or not cells[column["buyer"]]:
                checked.check_is_no_total(event["id"], line)
            for role, i in self._notes:
                if cells[i]:
                    event.setdefault(role, cells[i])
            if self._terms:
                self._add_terms(event, cells, market, line)
            if kind == "long":
                buyer = checked.buyer(cells[column["buyer"]], market, line)
                amount = checked.amount(cells, column["value"], market, line)
                size += 0 if buyer in values else len(buyer) + len(amount) + 4
                self._add_value(values, buyer, amount, line)
                if values[buyer] is amount:
                    buyer_lines[buyer] = line
                if size > MAX_EVENT_BYTES:
                    return TOO_LARGE
            elif kind == "wide":
                if market not in self._wide:
                    self._wide[market] = self._buyer_columns(market)
                for i, buyer, unit in self._wide[market]:
                    if cells[i]:
                        self._add_value(values, buyer, checked.amount(cells, i, market, line, unit), line)
        return orjson.dumps(event | {"values": values} if table.id == "dataset" else event)

    def _plain_values(self, rows: Rows) -> list[float] | None:
        table = self._table
        if (
            self._header.kind != "long"
            or self._terms
            or table.currencies
            or self._cells.units
            or any(rows.faults)
        ):
            return None
        buyers, values = (rows.columns[self._column[role]] or () for role in ("buyer", "value"))
        if not self._plain_buyers.issuperset(buyers):
            new = set(buyers) - self._plain_buyers
            if not all(map(_is_plain_name, new)):
                return None
            self._plain_buyers |= new
        return table.numbers.read_all(values)

    def _plain_event(self, run: _Run, buyer_lines: dict[str, int]) -> bytes | None:
        """What `_event` would give, if each row is a plain bid and none clashes with another."""
        _, rows, places, plain_values = run
        if plain_values is None:
            return None
        columns: list[Any] = rows.columns
        id, buyers = columns[self._column["dataset"]][places.start], columns[self._column["buyer"]][places]
        amounts = plain_values[places]
        values = dict(zip(buyers, amounts, strict=True))  # of a buyer's several, the last
        if len(values) < len(buyers) and not self._options.repeated:
            return None
        if len(values) < len(buyers) and self._options.repeated == "highest":
            for buyer, amount in zip(buyers, amounts, strict=True):
                values[buyer] = max(values[buyer], amount)
        event: dict[str, Any] = {"type": "dataset", "id": self._cells.name(id, "dataset", run.first_line)}
        for role, i in self._notes:
            if note := next(filter(None, columns[i][places]), None):
                event[role] = note
        event["values"] = values
        buyer_lines.update(zip(buyers, rows.lines[places], strict=True))
        return orjson.dumps(event)

    def _runs(self) -> Iterator[_Run]:
        for first_lines, rows in self._table.in_order():
            plain_values = self._plain_values(rows)
            start = 0
            for first_line, count in Counter(first_lines).items():
                yield _Run(first_line, rows, slice(start, start + count), plain_values)
                start += count

    def _event_of(self, first: _Run, later: Iterator[_Run], buyer_lines: dict[str, int]) -> bytes | Rejection:
        second = next(later, None)
        if second is None and (event := self._plain_event(first, buyer_lines)):
            return event
        runs = chain([first], [second] if second else [], later)
        return self._event((row for run in runs for row in run.rows.one_by_one(run.places)), buyer_lines)

    def chunks(self) -> Iterator[Chunk]:
        for i in () if self._header.kind == "wide" else self._table.others:
            self._ignore(i)
        new_chunk = partial(Chunk, budgets=self._budgets, of_buyers=self._header.kind == "buyers")
        if self._header.kind == "long" and "market" not in self._column:
            new_chunk = partial(new_chunk, has_all_buyer_lines=True)
        chunk, size = new_chunk(), 0
        for line, runs in groupby(self._runs(), attrgetter("first_line")):
            first = next(runs)
            buyer_lines = chunk.buyer_lines[len(chunk.events)] = {}
            try:
                event = self._event_of(first, runs, buyer_lines)  # noqa: B031, as it takes the rest
            except BadRow as bad:
                _, cells, _ = next(first.rows.one_by_one(first.places))
                line, event = bad.line, bad.rejection(*self._table.key(cells))
            chunk.add(line, event)
            size += len(event) if isinstance(event, bytes) else 100
            if size >= CHUNK_BYTES:
                yield chunk
                chunk, size = new_chunk(), 0
        yield chunk
