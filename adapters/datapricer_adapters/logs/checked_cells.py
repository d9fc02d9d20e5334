"""A table's cells as names and amounts, once all of the table has been seen."""

import logging
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from datapricer import Rejected, Rejection
from datapricer.events import is_market, to_micros

from .advice import in_words
from .buyers import originals
from .cells import check_name, fold
from .currencies import Currencies, most_usual, split_unit
from .known import Known
from .tables import Table

_log = logging.getLogger("datapricer")

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt):?")
_IGNORED_ONE_BY_ONE = 3


class BadRow(Exception):
    def __init__(self, line: int, message: str) -> None:
        self.line, self.message = line, message

    def rejection(self, market: str, id: str) -> Rejection:
        return Rejection(
            market if is_market(market) else "default", id[:256] or None, "invalid", self.message
        )


def warn_of_ignored(name: str, cells: Sequence[str], roles: Sequence[str | None]) -> None:
    """For a shop's table, which may have dozens of columns that mean nothing here."""
    ignored = [cell for cell, role in zip(cells, roles, strict=True) if cell and not role]
    if len(ignored) > _IGNORED_ONE_BY_ONE:
        read = [cell for cell, role in zip(cells, roles, strict=True) if role and role != "row"]
        _log.warning("%s: reading the columns %s, and ignoring %d others", name, in_words(read), len(ignored))
        return
    for cell in ignored:
        _log.warning("%s: ignoring unknown column %r", name, cell[:80])


@lru_cache(2**12)  # a shop has few prices
def _signed_micros(amount: str) -> int:
    micros = to_micros(amount.removeprefix("-"), "")
    return -micros if amount.startswith("-") else micros


class CheckedCells:
    """A method raises `BadRow` if its cell is not what it should be."""

    def __init__(self, table: Table, currencies: Currencies, known: Known) -> None:
        self._table, self._currencies, self._known = table, currencies, known
        self.units = {
            i: unit for i in sorted(table.amounts) if (unit := split_unit(table.header.cells[i])[1])
        }
        self._originals: dict[str, dict[str, str]] = {}
        self._proposed: set[str] = set()  # markets

    def bad(self, column: int, line: int, cause: object) -> BadRow:
        return BadRow(line, f"column {self._table.header.cells[column][:80]!r}: {cause}")

    def check_is_no_total(self, id: str, line: int) -> None:
        if self._table.ends_at(line) and _TOTAL.fullmatch(fold(id)):
            raise BadRow(line, "this looks like a row of totals; delete it, or move it up if it is data")

    def name(self, name: str, role: str, line: int) -> str:
        try:
            check_name(name)
        except ValueError as error:
            raise BadRow(line, f"column {role!r}: {error}") from None
        return name

    def buyer(self, name: str, market: str, line: int) -> str:
        if self.name(name, "buyer", line).isascii():
            return name
        if market not in self._originals:
            self._originals[market] = originals(self._known.buyers(market))
        return self._originals[market].get(name, name)

    def propose_currency(self, market: str) -> None:
        """Before the market's first amount, which may be an odd one."""
        table = self._table
        if market not in self._proposed and (self.units or market in table.currencies):
            self._proposed.add(market)
            usual = next(iter(self.units.values()), "") or most_usual(table.currencies[market])
            self._currencies.propose(market, usual, table.name)

    def amount(self, cells: Sequence[Any], column: int, market: str, line: int, unit: str = "") -> str:
        table = self._table
        try:
            amount, sign = table.numbers.read(cells[column])
            if unit or table.currencies or self.units:
                for label in filter(None, (unit or self.units.get(column), table.currency(cells), sign)):
                    self._currencies.check(market, label, table.name)
        except ValueError as error:
            raise self.bad(column, line, error) from None
        return amount

    def micros(self, cells: Sequence[Any], role: str, market: str, line: int) -> int | None:
        """It may be negative. None if the cell is empty, or there is none."""
        column = self._table.column.get(role)
        if column is None or not cells[column]:
            return None
        amount = self.amount(cells, column, market, line)
        try:
            return _signed_micros(amount)
        except Rejected as error:
            raise self.bad(column, line, error.message.removeprefix(": ")) from None
