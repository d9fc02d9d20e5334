"""A table's rows as events. A bad row rejects its whole dataset, which would else be mispriced."""

import logging
import marshal
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal, InvalidOperation
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import orjson

from datapricer import MAX_EVENT_BYTES, Rejection
from datapricer.events import UNLIMITED, is_market

from .advice import advice, in_words, seems_long
from .buyers import KnownBuyers, Spellings, originals
from .cells import MISSING, as_text, check_name, fold
from .currencies import Currencies, most_usual, split_unit
from .errors import LogError
from .header import role_of
from .options import Options
from .orders import other_amounts, type_columns
from .records import CHUNK_BYTES, TOO_LARGE, Chunk
from .tables import Kept, Table

_log = logging.getLogger("datapricer")

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt):?")
_TERMS = ("budget", "min_price", "max_price", "amount")


class _BadRow(Exception):
    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message


def _exact(amount: str) -> Decimal:
    try:
        return Decimal(amount)
    except InvalidOperation:  # its exponent is out of range, so the engine will reject it
        return Decimal("Infinity")


def _set_once(fields: dict[Any, Any], key: Any, amount: str, line: int, clash: str) -> None:
    if fields.setdefault(key, amount) != amount and _exact(fields[key]) != _exact(amount):
        raise _BadRow(line, clash)


class TableEvents:
    def __init__(
        self, table: Table, options: Options, currencies: Currencies, known_buyers: KnownBuyers
    ) -> None:
        self._table, self._header, self._column = table, table.header, table.column
        self._options, self._currencies, self._known_buyers = options, currencies, known_buyers
        amounts = (self._column[role] for role in ("value", *_TERMS) if role in self._column)
        self._units = {i: unit for i in sorted(amounts) if (unit := split_unit(self._header.cells[i])[1])}
        self._terms = [(role, self._column[role]) for role in _TERMS if role in self._column]
        self._notes: list[tuple[str, int]] = [
            (role, self._column[role]) for role in ("market", "time") if role in self._column
        ]
        self._other_amounts = other_amounts(self._header)
        self._type_columns = type_columns(self._header)
        self._wide: dict[str, list[tuple[int, str, str]]] = {}  # by market: column, buyer and currency
        self._originals: dict[str, dict[str, str]] = {}
        self._usual_currencies: dict[str, str] = {}
        self._budgets: dict[tuple[str, str], str] = {}

    def _usual(self, market: str) -> str:
        if market not in self._usual_currencies:
            self._usual_currencies[market] = next(iter(self._units.values()), "") or most_usual(
                self._table.currencies[market]
            )
        return self._usual_currencies[market]

    def _ignore(self, column: int) -> None:
        cell, role, hint = self._header.cells[column], self._header.roles[column], ""
        if role == "row" or column in self._column.values():
            return
        if self._header.kind == "long" and role_of(cell, of_orders=True) == "purchase":
            hint = "; if these are orders, call their values 'amount'"
        elif self._header.kind == "long" and role == "budget":
            hint = "; to register buyers from it, name it with --column budget=NAME"
        _log.warning("%s: ignoring unknown column %r%s", self._table.name, cell[:80], hint)

    def _buyer_columns(self, market: str) -> list[tuple[int, str, str]]:
        table, header, spellings = self._table, self._header, Spellings(self._known_buyers(market))
        place, columns, ignored, newcomers = f"{table.name}:{header.line}", [], [], []
        strangers = [cell for cell in header.cells if not spellings.knows(cell)]
        if {role_of(cell, of_orders=True) for cell in strangers} >= {"purchase", "amount"}:
            raise LogError(f"{place}: these orders have no 'buyer' column")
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

    def _name(self, cells: list[Any], role: str, line: int) -> str:
        name: str = cells[self._column[role]]
        try:
            check_name(name)
        except ValueError as error:
            raise _BadRow(line, f"column {role!r}: {error}") from None
        return name

    def _buyer(self, cells: list[Any], market: str, line: int) -> str:
        if (buyer := self._name(cells, "buyer", line)).isascii():
            return buyer
        if market not in self._originals:
            self._originals[market] = originals(self._known_buyers(market))
        return self._originals[market].get(buyer, buyer)

    def _amount(self, cells: list[Any], column: int, line: int, unit: str = "") -> str:
        table = self._table
        try:
            amount, sign = table.numbers.read(cells[column])
            if unit or table.currencies or self._units:
                for label in filter(None, (unit or self._units.get(column), table.currency(cells), sign)):
                    self._currencies.check(table.key(cells)[0], label, table.name)
        except ValueError as error:
            raise _BadRow(line, f"column {self._header.cells[column][:80]!r}: {error}") from None
        return amount

    def _budget(self, cells: list[Any], column: int, line: int) -> str:
        is_unlimited = fold(as_text(cells[column])) == UNLIMITED
        return UNLIMITED if is_unlimited else self._amount(cells, column, line)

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

    def _check_is_no_refund(self, cells: list[Any], line: int) -> None:
        for i in self._type_columns:
            if fold(as_text(cells[i])) == "refund":
                raise _BadRow(line, "this refund would be booked as a purchase; send it as a refund event")

    def _amounts_beside(self, cells: list[Any]) -> dict[str, str]:
        """The engine knows which of these names mean what was paid, and then will not book the price."""
        texts = {name: as_text(cells[i]) for i, name in self._other_amounts.items()}
        return {name: text for name, text in texts.items() if text and text not in MISSING}

    def _event(self, rows: Iterable[Kept], buyer_lines: dict[str, int]) -> bytes | Rejection:
        table, kind, column = self._table, self._header.kind, self._column
        event: dict[str, Any] = {"type": table.id}
        values: dict[str, str] = {}
        size, market = 0, ""
        for line, cells, fault in rows:
            if fault:
                raise _BadRow(line, fault)
            if not market:
                market, event["id"] = table.key(cells)[0], self._name(cells, table.id, line)
                if self._units or market in table.currencies:
                    self._currencies.propose(market, self._usual(market), table.name)
            if (
                table.ends_at(line)
                and _TOTAL.fullmatch(fold(event["id"]))
                and not ("buyer" in column and kind != "buyers" and cells[column["buyer"]])
            ):
                raise _BadRow(line, "this looks like a row of totals; delete it, or move it up if it is data")
            for role, i in self._notes:
                if cells[i]:
                    event.setdefault(role, cells[i])
            for role, i in self._terms:
                if role == "budget" and kind == "buyers":
                    event[role] = (not cells[i] and self._options.budget) or self._budget(cells, i, line)
                elif role == "budget" and cells[i]:
                    key, clash = (
                        (market, self._buyer(cells, market, line)),
                        "she has another budget in an earlier row",
                    )
                    _set_once(
                        self._budgets, key, self._budget(cells, i, line), line, f"{key[1][:80]!r}: {clash}"
                    )
                elif cells[i]:
                    clash = f"this dataset has two different amounts for {role!r}"
                    _set_once(event, role, self._amount(cells, i, line), line, clash)
            if kind == "long":
                buyer, amount = self._buyer(cells, market, line), self._amount(cells, column["value"], line)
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
                        self._add_value(values, buyer, self._amount(cells, i, line, unit), line)
            elif kind == "orders":
                self._check_is_no_refund(cells, line)
                if "amount" not in event:
                    event |= self._amounts_beside(cells)
                event |= {
                    "buyer": self._buyer(cells, market, line),
                    "dataset": cells[column["dataset"]] and self._name(cells, "dataset", line),
                }
        return orjson.dumps(event | {"values": values} if table.id == "dataset" else event)

    def chunks(self) -> Iterator[Chunk]:
        for i in () if self._header.kind == "wide" else self._table.others:
            self._ignore(i)
        new_chunk = partial(Chunk, budgets=self._budgets, of_buyers=self._header.kind == "buyers")
        chunk, size = new_chunk(), 0
        for line, group in groupby(self._table.runs, itemgetter(0)):
            rows = (row for _, run in group for row in marshal.loads(run))
            first = next(rows)
            buyer_lines = chunk.buyer_lines[len(chunk.events)] = {}
            try:
                event = self._event(chain([first], rows), buyer_lines)
            except _BadRow as bad:
                market, id = self._table.key(first[1])
                market = market if is_market(market) else "default"
                line, event = bad.line, Rejection(market, id[:256] or None, "invalid", bad.message)
            chunk.add(line, event)
            size += len(event) if isinstance(event, bytes) else 100
            if size >= CHUNK_BYTES:
                yield chunk
                chunk, size = new_chunk(), 0
        yield chunk
