"""Arrow's columns as cells."""

import math
from functools import lru_cache
from typing import Any
from uuid import UUID

from .blocks import cleaned
from .cells import Cell, clean, float_cell, number_cell, text_cell

_LONGEST_AMOUNT = 1000  # in characters, and far more than any needs


@lru_cache(2**15)  # prices repeat
def _float_cell(number: float | None) -> Cell:
    if number is None or math.isnan(number):
        return ""
    return float_cell(number or 0.0)  # the cache cannot tell 0 from -0


def cells_of(column: Any) -> list[Cell]:
    from pyarrow import types

    column = column.dictionary_decode() if types.is_dictionary(column.type) else column
    kind = column.type
    if types.is_integer(kind) or types.is_decimal(kind):
        return [number_cell(digits) if digits else "" for digits in column.cast("string").to_pylist()]
    if types.is_floating(kind):
        # A float32 is taken as it prints: widened, 1234.56 would be 1234.560059.
        numbers = (column if types.is_float64(kind) else column.cast("string").cast("float64")).to_pylist()
        return list(map(_float_cell, numbers))
    if types.is_string(kind) or types.is_large_string(kind):
        return list(cleaned(column.fill_null("").to_pylist()))
    if types.is_temporal(kind):  # Python's own have no nanoseconds
        return [(text or "").removesuffix(" 00:00:00") for text in column.cast("string").to_pylist()]
    return [_binary(value) if isinstance(value, bytes) else text_cell(value) for value in column.to_pylist()]


def name_cells(column: Any) -> list[Cell]:
    """For a column of ids, whose whole numbers would only be made into text later."""
    from pyarrow import types

    return cells_of(column.cast("string") if types.is_integer(column.type) else column)


def _binary(value: bytes) -> str:
    try:
        return clean(value.decode())
    except UnicodeDecodeError:
        return value.hex()


def uuid_cells(column: Any) -> list[Cell]:
    """An older pyarrow gives their bytes."""
    values = column.to_pylist()
    return [text_cell(UUID(bytes=value) if isinstance(value, bytes) else value) for value in values]


def amount_cells(column: Any) -> list[Cell]:
    """For a column in which only amounts count. Of a long text it is enough to know that it is none."""
    return [cell if len(cell) <= _LONGEST_AMOUNT else "…" for cell in cells_of(column)]


def may_be_long(kind: Any) -> bool:
    from pyarrow import types

    return not (types.is_primitive(kind) or types.is_decimal(kind))


def has_rounded_ids(column: Any) -> bool:
    return str(column.type) == "float" and any(abs(id or 0) >= 2**24 for id in column.to_pylist())
