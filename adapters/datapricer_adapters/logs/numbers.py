"""Amounts as spreadsheets write them: with currency signs, thousands separators and decimal commas."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Literal, TypeAlias

from .cells import Cell, Number, cell_fault
from .currencies import CURRENCY
from .errors import LogError

Mark: TypeAlias = Literal["point", "comma"]

_log = logging.getLogger("datapricer")

_PLAIN = re.compile(r"[0-9]+(\.(?:[0-9]{1,2}|[0-9]{4,}))?")  # the bulk of any file, and not in doubt
# Lines of such, with so few digits that a float prints as the same amount.
_SHORT_LINES = re.compile(r"(?:[0-9]{1,9}+(?:\.(?:[0-9]{4,6}+|[0-9]{1,2}+))?+\n)*+")
_EXPONENT = "(?:[eE][-+]?[0-9]{1,4})?"
_DRESSED = re.compile(rf"(-?) ?({CURRENCY})? ?([-+]?)([0-9.,' ]*?{_EXPONENT}) ?({CURRENCY})?")
# Full-width forms, and the typographer's spaces, minus and apostrophe. NFKC would also make 102 of 10².
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2009\u202f\u2212\u2019\uffe5", "  -'¥"
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of three, or of two and then three as in India.
    middle = "(?:(?:[0-9]{3}(?P=gap))*|(?:[0-9]{2}(?P=gap))*)"
    grouped = rf"[1-9][0-9]{{0,2}}(?P<gap>[{thousands}' ]){middle}[0-9]{{3}}"
    return re.compile(rf"(?:(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}")


_PATTERNS: dict[Mark, re.Pattern[str]] = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PLAIN = {"point": str.maketrans("", "", ",' "), "comma": str.maketrans(",", ".", ".' ")}


def _undress(cell: str) -> tuple[str, dict[Mark, str]]:
    """A cell's currency, and the plain decimal that it is under each mark that fits it."""
    cell = cell.translate(_TO_ASCII)
    bracketed = cell.startswith("(") and cell.endswith(")")  # an accountant's minus
    match = _DRESSED.fullmatch(cell[1:-1] if bracketed else cell) if len(cell) <= 100 else None
    if not match:
        return "", {}
    minus, before, sign, digits, after = match.groups()
    minus = "-" if bracketed or minus or sign == "-" else ""
    if minus and not digits:  # an accountant's zero
        minus, digits = "", "0"
    fits = (mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(digits))
    return before or after or "", {mark: minus + digits.translate(_TO_PLAIN[mark]) for mark in fits}


def is_amount(text: str) -> bool:
    return bool(_undress(text)[1])


def _short_amounts(cells: Sequence[Cell]) -> tuple[Sequence[str], int] | None:
    """If all are short and plain: their digits, and how many show that the table has a decimal point."""
    kinds = set(map(type, cells))
    if kinds == {tuple} and not any(map(itemgetter(1), cells)):
        digits = list(map(itemgetter(0), cells))
    elif kinds == {str}:
        digits = cells  # type: ignore[assignment]
    else:
        return None
    text = "\n".join(digits) + "\n"
    if text.count("\n") != len(digits) or not _SHORT_LINES.fullmatch(text):
        return None
    return digits, text.count(".") if kinds == {str} else 0


class Numbers:
    """One table's amounts. `1,250` means what the table's other amounts say, so `see` all first."""

    def __init__(self, name: str, delimiter: str) -> None:
        self._name, self._delimiter = name, delimiter
        self._votes: Counter[Mark] = Counter()
        self._doubts: dict[str, tuple[int, str]] = {}  # by the separator in question: line and cell
        self._doubtful = 0
        self._signed = False
        self._mark: Mark = "point"

    def see(self, cell: Cell, line: int) -> str | None:
        """The cell's currency, or "". None if it is no amount however it is read."""
        if not isinstance(cell, str):
            return cell[1]
        if plain := _PLAIN.fullmatch(cell):
            self._votes["point"] += plain[1] is not None
            return ""
        currency, readings = _undress(cell)
        if len(readings) == 1:
            self._votes.update(readings.keys())
        elif len(set(readings.values())) == 2:
            self._doubtful += 1
            self._doubts.setdefault("," if "," in cell else ".", (line, cell))
        self._signed |= bool(currency and readings)
        return currency if readings else None

    def see_all(self, cells: Sequence[Cell]) -> bool:
        """`see` for a column of short, plain amounts. For any other, it sees nothing and returns False."""
        short = _short_amounts(cells)
        if short:
            self._votes["point"] += short[1]
        return bool(short)

    def read_all(self, cells: Sequence[Cell]) -> list[float] | None:
        """`read` for such a column. The engine takes a float as it prints."""
        short = _short_amounts(cells)
        if not short or (short[1] and self._mark != "point"):
            return None
        return list(map(float, short[0]))

    def _lead(self) -> int:
        return self._votes["comma"] - self._votes["point"]

    def take_usual_mark(self) -> None:
        self._mark = "comma" if self._lead() > 0 else "point"

    def readings_in_doubt(self, cell: str) -> set[str]:
        """Both, if it has two and no other amount says which is meant."""
        readings = set(_undress(cell)[1].values())
        return readings if len(readings) == 2 and not self._lead() else set()

    def settle(self, mark: Mark | None, others: "Iterable[Numbers]") -> None:
        """The run's other tables cannot decide, as they may be from elsewhere. They can raise a doubt."""
        lead, delimiter = self._lead(), self._delimiter
        self.take_usual_mark()
        if mark:
            if self._doubts or self._votes[mark]:  # else it was meant for another of the logs
                self._mark = mark
            return
        with_commas = [other for other in others if other._lead() > 0] if self._doubts and not lead else []
        # What writes decimal commas seldom parts its cells with commas too, unless it is seen to.
        rivals = [other for other in with_commas if delimiter != "," or other._delimiter == ","]
        for separator, (line, cell) in self._doubts.items():
            readings = _undress(cell)[1]
            # Where a sheet has semicolons or currency signs, a point too may part the thousands.
            usual = separator == "." and delimiter != ";" and not self._signed
            if rivals or not (lead or usual or (separator, delimiter) == (",", ",")):
                why = f"{rivals[0]._name} has decimal commas" if rivals else "no other amount says which"
                raise LogError(
                    f"{self._name}:{line}: {cell!r} may be {' or '.join(readings.values())}, and {why}; "
                    "give --decimal point or --decimal comma"
                )
            if with_commas or (not usual and abs(lead) < self._doubtful):
                reading = self._name, line, cell, readings[self._mark]
                _log.warning("%s:%d: reading %r as %s; if that is wrong, give --decimal", *reading)

    def read(self, cell: Cell) -> Number:
        """Raises ValueError with the cause, which never quotes an amount."""
        if not isinstance(cell, str):
            return cell
        if cell.isascii() and (cell.isdigit() or (self._mark == "point" and _PLAIN.fullmatch(cell))):
            return cell, ""
        currency, readings = _undress(cell)
        if not readings:
            raise ValueError(cell_fault(cell) or ("is not a number" if cell else "is empty"))
        if self._mark not in readings:
            raise ValueError(f"is not written with a decimal {self._mark}, like the rest of the table")
        return readings[self._mark], currency
