"""Amounts as spreadsheets write them: with currency signs, thousands separators and decimal commas."""

import logging
import re
from collections import Counter
from typing import Literal, TypeAlias

from .errors import LogError

Mark: TypeAlias = Literal["point", "comma"]

_log = logging.getLogger("datapricer")

_PLAIN = re.compile(r"[0-9]+(\.(?:[0-9]{1,2}|[0-9]{4,}))?")  # the bulk of any file, and not in doubt
_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|"
    "SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|ILS|AED|ZAR|BRL|MXN"
)
_WORDS = r"kr\.?|Fr\.?|Rs\.?|zł|Kč|Ft|lei|\u0440\u0443\u0431\.?"
CURRENCY = rf"[A-Z]{{0,2}}[$£¥\u20a0-\u20c0฿元円원]|{_CODES}|{_WORDS}"
_SIGNS = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "JPY": "¥"}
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


def _undress(cell: str) -> tuple[str | None, dict[Mark, str]]:
    """A cell's currency, and the plain decimal that it is under each mark that fits it."""
    cell = cell.translate(_TO_ASCII)
    bracketed = cell.startswith("(") and cell.endswith(")")  # an accountant's minus
    match = _DRESSED.fullmatch(cell[1:-1] if bracketed else cell) if len(cell) <= 100 else None
    if not match:
        return None, {}
    minus, before, sign, digits, after = match.groups()
    minus = "-" if bracketed or minus or sign == "-" else ""
    if minus and not digits:  # an accountant's zero
        minus, digits = "", "0"
    fits = (mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(digits))
    currency = before or after
    return _SIGNS.get(currency, currency), {mark: minus + digits.translate(_TO_PLAIN[mark]) for mark in fits}


class Numbers:
    """One table's amounts. `1,250` means what the table's other amounts say, so `see` all first."""

    def __init__(self, currency: str | None) -> None:
        """`currency` is the one that the header names."""
        self._votes: Counter[Mark] = Counter()
        self._doubts: dict[str, tuple[int, str]] = {}  # by the separator in question: line and cell
        self._doubtful = 0
        self._currencies: Counter[str] = Counter()
        self._currency = currency and _SIGNS.get(currency, currency)
        self._mark: Mark = "point"

    def see(self, cell: str, line: int) -> bool:
        """False if the cell is no amount however it is read."""
        if plain := _PLAIN.fullmatch(cell):
            self._votes["point"] += plain[1] is not None
            return True
        currency, readings = _undress(cell)
        if len(readings) == 1:
            self._votes.update(readings.keys())
        elif len(set(readings.values())) == 2:
            self._doubtful += 1
            self._doubts.setdefault("," if "," in cell else ".", (line, cell))
        if currency and readings:
            self._currencies[currency] += 1
        return bool(readings)

    def settle(self, name: str, delimiter: str, mark: Mark | None) -> None:
        self._currency = self._currency or max(
            self._currencies, key=self._currencies.__getitem__, default=None
        )
        lead = self._votes["comma"] - self._votes["point"]
        self._mark = "comma" if lead > 0 else "point"
        if mark:
            if self._doubts or self._votes[mark]:  # else it was meant for another of the logs
                self._mark = mark
            return
        for separator, (line, cell) in self._doubts.items():
            readings = _undress(cell)[1]
            # Where a sheet has semicolons or currency signs, a point too may part the thousands.
            usual = separator == "." and delimiter != ";" and not self._currencies
            if not lead and not usual and (separator, delimiter) != (",", ","):
                raise LogError(
                    f"{name}:{line}: {cell!r} may be {' or '.join(readings.values())}, and no other amount "
                    "says which; give --decimal point or --decimal comma"
                )
            if not usual and abs(lead) < self._doubtful:
                _log.warning(
                    "%s:%d: reading %r as %s; if that is wrong, give --decimal",
                    name,
                    line,
                    cell,
                    readings[self._mark],
                )

    def read(self, cell: str) -> str:
        """The amount as a plain decimal. Raises ValueError with the cause, which never quotes the cell."""
        if cell.isascii() and (cell.isdigit() or (self._mark == "point" and _PLAIN.fullmatch(cell))):
            return cell
        currency, readings = _undress(cell)
        if not readings:
            raise ValueError("is not a number" if cell else "is empty")
        if self._mark not in readings:
            raise ValueError(f"is not written with a decimal {self._mark}, like the rest of the table")
        if currency not in (None, self._currency):
            raise ValueError(f"is in {currency}, but the rest of the table is in {self._currency}")
        return readings[self._mark]
