"""The sheets of an OpenDocument workbook."""

import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO
from xml.etree.ElementTree import Element, iterparse

from .cells import NOT_CALCULATED, Cell, Row, clean, float_cell
from .currencies import currency_in
from .markup import elements_within
from .records import MAX_COLUMNS, Sheet

_OFFICE, _TABLE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("office", "table", "text", "style")
)
_ERROR = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type", "error"
_CELLS = f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"
_MOST_REPEATED = 2**23  # about what the largest workbook spells out; a few bytes can stand for billions
_FREE_REPEATS = 64  # for each cell that is spelt out


def _text(element: Element) -> str:
    if element.tag == f"{_TEXT}s":
        return " " * min(int(element.get(f"{_TEXT}c", 1)), 300)
    spacing = {f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}.get(element.tag, "")
    return (element.text or spacing) + "".join(_text(part) + (part.tail or "") for part in element)


def _cell(cell: Element) -> Cell:
    shown, value = clean("\n".join(map(_text, cell.findall(f"{_TEXT}p")))), cell.get(f"{_OFFICE}value")
    if cell.get(_ERROR[0]) == _ERROR[1]:
        return shown or "#VALUE!"
    is_number = cell.get(f"{_OFFICE}value-type") in ("float", "currency", "percentage")
    if value is not None and is_number and shown not in ("TRUE", "FALSE"):
        digits, currency = float_cell(float(value), cell.get(f"{_OFFICE}currency") or currency_in(shown))
        return shown if shown.lstrip("0") == digits else digits, currency  # an id such as 007 is stored as 7
    if f"{_TABLE}formula" in cell.attrib and not len(cell) and f"{_OFFICE}value-type" not in cell.attrib:
        return NOT_CALCULATED
    stored = cell.get(f"{_OFFICE}date-value") or cell.get(f"{_OFFICE}string-value")
    return clean(stored) if stored else shown


def _rows(elements: Iterator[Element]) -> Iterator[Row]:
    line, repeated = 1, 0
    for row in elements:
        cells: list[Cell] = []
        column = filled = 0
        copies = int(row.get(f"{_TABLE}number-rows-repeated", 1))
        for element in (element for element in row if element.tag in _CELLS):
            count = int(element.get(f"{_TABLE}number-columns-repeated", 1))
            if cell := _cell(element):
                if column + count > MAX_COLUMNS:
                    raise OverflowError(f"row {line:,} has more than {MAX_COLUMNS:,} columns")
                cells += [""] * (column - len(cells)) + [cell] * count
                filled += count
            column += count
        repeated += (copies - 1) * len(cells)
        repeated += max(filled - _FREE_REPEATS * len(row), 0)
        if repeated > _MOST_REPEATED:
            raise OverflowError(f"by row {line:,}, its repeated cells unpack to more than {_MOST_REPEATED:,}")
        for copy in range(copies if cells else 0):
            yield line + copy, cells
        line += copies


def _sheets(file: IO[bytes]) -> Iterator[Sheet]:
    hidden = set()
    with zipfile.ZipFile(file) as archive, archive.open("content.xml") as content:
        events = iterparse(content, ("start", "end"))
        for event, element in events:
            if (event, element.tag) == ("start", f"{_TABLE}table"):
                rows = elements_within(events, element, f"{_TABLE}table-row")
                yield Sheet(
                    element.get(f"{_TABLE}name", ""),
                    element.get(f"{_TABLE}style-name") in hidden,
                    _rows(rows),
                )
                for _ in rows:
                    pass
            elif element.tag == f"{_STYLE}style" and any(
                part.get(f"{_TABLE}display") == "false" for part in element
            ):
                hidden.add(element.get(f"{_STYLE}name"))


def read_ods(file: IO[bytes]) -> Callable[[], Iterator[Sheet]]:
    return partial(_sheets, file)
