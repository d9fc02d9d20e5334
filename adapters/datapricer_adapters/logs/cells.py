"""A table's cells: text, or numbers from a file that knows them as such."""

import re
import unicodedata
from datetime import datetime, time
from decimal import Decimal
from functools import lru_cache
from typing import TypeAlias

# Its digits, with a decimal point whatever the locale, and its currency or "". Plain, for `marshal`.
Number: TypeAlias = tuple[str, str]
Cell: TypeAlias = str | Number
Row: TypeAlias = tuple[int, list[Cell]]  # under the line that it starts on

MISSING = frozenset(
    spell(word)
    for word in ("NA", "N/A", "NULL", "<NA>", "\\N")
    for spell in (str.upper, str.lower, str.title)
)
NOT_CALCULATED = "#UNCALCULATED!"  # in place of a formula that was saved without its result
NESTED = "#NESTED!"  # in place of a list or an object

_FORMULA_ERROR = re.compile(rf"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|SPILL!)|Err:5\d\d|{NOT_CALCULATED}")
_SCIENTIFIC = re.compile(r"[1-9](?:[.,]([0-9]+))?([eE])\+([0-9]{2,3})")
_SURE_DIGITS = 15  # a spreadsheet keeps no more


def clean(cell: str) -> str:
    """A cell without the differences that nobody can see."""
    if cell.isascii():
        return cell.strip(" \t\r\n\0")
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\ufeff", "").strip().strip("\0")


def respace(name: str) -> str:
    """With single spaces, and plain forms for full-width ones."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def fold(name: str) -> str:
    return respace(name).casefold()


@lru_cache(2**15)  # ids and prices repeat, and each new tuple is work for the garbage collector
def number_cell(digits: str) -> Number:
    return digits, ""


def float_cell(number: float, currency: str = "") -> Number:
    """One whose last digits may have been lost keeps its exponent, which `check_name` knows it by."""
    whole = abs(number) < 10**_SURE_DIGITS or (abs(number) < 2**53 and number % 10)
    return repr(number).removesuffix(".0") if whole else f"{number:.{_SURE_DIGITS - 1}E}", currency


def text_cell(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time() and not value.tzinfo:
        value = value.date()
    return "" if value is None else clean(str(value))


def as_text(cell: Cell) -> str:
    """A number as a name has all its digits, and no needless ones."""
    if isinstance(cell, str):
        return cell
    digits = cell[0]
    if digits.isdigit() or len(digits) > 100:
        return digits
    if whole := re.fullmatch(r"(-?[0-9]+)\.0*|(0)E-[0-9]+", digits):
        return whole[1] or whole[2]
    sure = "e+" in digits.lower() and 0 < abs(float(digits)) < 10**_SURE_DIGITS
    return f"{Decimal(digits):f}" if sure else digits


def as_exported(id: str) -> str:
    """A number as it was before pandas wrote it as 7.0, or Shopify as '007."""
    digits = id.removesuffix(".0").removeprefix("'")
    return digits if digits.isascii() and digits.isdigit() else id


def cell_fault(cell: Cell) -> str | None:
    if cell == NESTED:
        return "is a list or an object"
    if cell == NOT_CALCULATED:
        return (
            "is a formula with no saved result; open the workbook in a spreadsheet, recalculate and save it"
        )
    return (
        f"is a formula's error, {cell}" if isinstance(cell, str) and _FORMULA_ERROR.fullmatch(cell) else None
    )


def check_name(name: str) -> None:
    """Raises ValueError if it is what a spreadsheet leaves of an id."""
    if not name:
        raise ValueError("is empty")
    if name[0] in "#E" and (fault := cell_fault(name)):
        raise ValueError(fault)
    if "+" in name and (match := _SCIENTIFIC.fullmatch(name)):
        kept, exponent = len(match[1] or ""), int(match[3])
        # R writes 100000 as 1e+05, and loses nothing.
        if kept < exponent and (exponent > 10 or (kept and match[2] == "E")):
            raise ValueError(
                f"{name!r} is a long number that a spreadsheet rounded to scientific notation, so different "
                "ids may have become one; export it again with the ids as text"
            )
