"""The sheets of an Excel workbook."""

import re
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import islice
from typing import IO, Any

from .cells import NOT_CALCULATED, Cell, Row, float_cell, text_cell
from .currencies import currency_in
from .records import Sheet


@lru_cache(256)
def _currency(number_format: str) -> str:
    """As in `[$¥-411]0` or `0.00 "€"`. After `_`, a sign only stands for a space of its width."""
    shown = re.sub(r'\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]|[_*].|["\\]', lambda part: part[1] or "", number_format)
    return currency_in(shown)


def _cell(cell: Any) -> Cell:
    if type(value := cell.value) not in (int, float):
        return text_cell(value)
    if (number_format := cell.number_format) == "General":
        return float_cell(float(value))
    digits, currency = float_cell(float(value), _currency(number_format))
    # An id such as 007 is stored as 7.
    return digits.zfill(len(number_format)) if not number_format.strip("0") else digits, currency


def _rows(sheet: Any, with_results: Callable[[], Any]) -> Iterator[Row]:
    """openpyxl gives either formulas or their results, and a missing result is like an empty cell."""
    results = None
    sheet.reset_dimensions()  # those in the file are often wrong
    for line, row in enumerate(sheet.iter_rows(), 1):
        if results is None and any(cell.data_type == "f" for cell in row):
            (twin := with_results()[sheet.title]).reset_dimensions()
            results = islice(twin.iter_rows(), line - 1, None)
        if results is None:
            yield line, list(map(_cell, row))
        else:
            yield (
                line,
                [
                    NOT_CALCULATED
                    if (cell.data_type, result.data_type, result.value) == ("f", "n", None)
                    else _cell(result)
                    for cell, result in zip(row, next(results), strict=True)
                ],
            )


def read_xlsx(file: IO[bytes]) -> Callable[[], Iterator[Sheet]]:
    from openpyxl import load_workbook

    book = load_workbook(file, read_only=True, keep_links=False)
    with_results = cache(lambda: load_workbook(file, read_only=True, keep_links=False, data_only=True))
    return lambda: (
        Sheet(sheet.title, sheet.sheet_state != "visible", _rows(sheet, with_results))
        for sheet in book.worksheets
    )
