"""What the cells of an Excel sheet hold."""

import math
import re
import string
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree.ElementTree import Element

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from .cells import NOT_CALCULATED, Cell, Row, clean, float_cell, text_cell
from .currencies import currency_in
from .records import MAX_COLUMNS


class NumberFormat(NamedTuple):
    currency: str = ""
    digits: int = 0  # that it fills up to with zeros: an id such as 007 is stored as 7
    is_date: bool = False
    is_duration: bool = False


class _Range(NamedTuple):
    columns: range  # from 0
    last_line: int


_GENERAL = NumberFormat()
# Only white space, the underscore and the halves of an emoji. openpyxl, and so pandas, writes a name such as
# tile_x1024_y2048 as it is, and that is far likelier than any other character's escape.
_ESCAPE = re.compile("_x((?i:000[9A-D]|0020|005F|D[89A-F][0-9A-F]{2}))_")


def _number_format(code: str) -> NumberFormat:
    # A currency as in `[$¥-411]0` or `0.00 "€"`. After `_`, a sign only stands for a space of its width.
    shown = re.sub(r'\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|["\\]', lambda part: part[1] or "", code)
    return NumberFormat(
        currency=currency_in(shown),
        digits=0 if code.strip("0") else len(code),
        is_date=is_date_format(code),
        is_duration=is_timedelta_format(code),
    )


def number_formats(styles: Element) -> dict[str, NumberFormat]:
    """By the style's number, as cells give it."""
    codes = {str(id): code for id, code in BUILTIN_FORMATS.items()}
    for own in styles.iterfind("{*}numFmts/{*}numFmt"):
        codes[own.get("numFmtId", "")] = own.get("formatCode", "")
    by_id = {id: _number_format(code) for id, code in codes.items()}
    used = styles.iterfind("{*}cellXfs/{*}xf")
    return {str(index): by_id.get(style.get("numFmtId", ""), _GENERAL) for index, style in enumerate(used)}


def _unescaped(text: str) -> str:
    """XML cannot hold every character, so a carriage return is `_x000D_`, and an emoji may be two such."""
    if "_x" in text:
        text = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)), text)
        text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return clean(text.replace("\r\n", "\n"))


def _tag_beside(element: Element, name: str) -> str:
    """In the element's namespace."""
    return element.tag[: element.tag.rfind("}") + 1] + name


def text_of(item: Element) -> str:
    """A string may come in runs, each in its own font. Its phonetic guide is left out."""
    text_tag = _tag_beside(item, "t")
    runs = [item, *item.findall(_tag_beside(item, "r"))]
    return _unescaped("".join(run.findtext(text_tag, "") for run in runs))


def _range(reference: str) -> _Range:
    first_column, _, last_column, last_line = range_boundaries(reference)
    return _Range(range(first_column - 1, min(last_column, MAX_COLUMNS)), last_line)


@dataclass(frozen=True, kw_only=True)
class CellReader:
    strings: list[str]
    formats: dict[str, NumberFormat]
    dates_from_1904: bool
    uncalculated: bool  # whether the workbook asks to be calculated when it is opened

    def rows(self, elements: Iterable[Element]) -> Iterator[Row]:
        """Each ends at its last cell that holds something."""
        line = 0
        unknown: list[_Range] = []  # of array formulas that have no saved result
        for row in elements:
            line = int(float(row.get("r", line + 1)))
            filled = self._filled(row, unknown)
            unknown = [area for area in unknown if area.last_line >= line]
            for area in unknown:
                filled.update(dict.fromkeys(area.columns, NOT_CALCULATED))
            cells: list[Cell] = [""] * (max(filled, default=-1) + 1)
            for column, cell in filled.items():
                cells[column] = cell
            yield line, cells

    def _filled(self, row: Element, unknown: list[_Range]) -> dict[int, Cell]:
        """By column. It adds to `unknown`, as an array formula stands only in the first of its cells."""
        value_tag = _tag_beside(row, "v")
        formula_tag = _tag_beside(row, "f")
        filled: dict[int, Cell] = {}
        column = -1
        for element in row.findall(_tag_beside(row, "c")):
            letters = element.get("r", "").rstrip(string.digits)
            column = column_index_from_string(letters) - 1 if letters else column + 1
            saved = element.findtext(value_tag, "")
            formula = element.find(formula_tag)
            if formula is not None and self._lacks_result(element, saved):
                filled[column] = NOT_CALCULATED
                if formula.get("t") == "array" and (reference := formula.get("ref")):
                    unknown.append(_range(reference))
            elif cell := self._cell(element, saved):
                filled[column] = cell
        return filled

    def _lacks_result(self, element: Element, saved: str) -> bool:
        """XlsxWriter, and so pandas, saves 0 for every formula whose result it is not told."""
        if element.get("t", "n") != "n":
            return False
        return not saved or (self.uncalculated and float(saved) == 0)

    def _cell(self, element: Element, saved: str) -> Cell:
        kind = element.get("t", "n")
        if kind == "inlineStr":
            return "".join(map(text_of, element.findall(_tag_beside(element, "is"))))
        if not saved:
            return ""
        if kind == "n":
            return self._number(float(saved), self.formats.get(element.get("s", "0"), _GENERAL))
        if kind == "s":
            return self.strings[int(saved)]
        if kind == "b":
            return str(saved in ("1", "true"))
        if kind == "d":
            return text_cell(from_ISO8601(saved))
        return _unescaped(saved)

    def _number(self, number: float, shown_as: NumberFormat) -> Cell:
        if not math.isfinite(number):
            return "#NUM!"
        if not shown_as.is_date:
            digits, currency = float_cell(number, shown_as.currency)
            return digits.zfill(shown_as.digits), currency
        epoch = MAC_EPOCH if self.dates_from_1904 else WINDOWS_EPOCH
        try:
            return text_cell(from_excel(number, epoch, timedelta=shown_as.is_duration))
        except (OverflowError, ValueError):
            return "#VALUE!"
