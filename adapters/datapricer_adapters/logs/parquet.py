"""A Parquet file as a grid, some thousands of rows at a time. The names of its columns are its line 1."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, repeat
from typing import IO, Any

from .cells import Cell, Row, clean, float_cell, text_cell
from .errors import LogError, need
from .header import Grid, Header, Names, find_header
from .records import CHUNK_BYTES

_BATCH_CELLS = 2**15


@contextmanager
def _reading(name: str) -> Iterator[None]:
    from pyarrow import ArrowException

    try:
        yield
    except (ArrowException, OSError, ValueError, OverflowError) as error:
        raise LogError(f"{name}: is a Parquet file, but cannot be read: {str(error)[:200]}") from None


def _cells(column: Any) -> list[Cell]:
    from pyarrow import types

    column = column.dictionary_decode() if types.is_dictionary(column.type) else column
    kind = column.type
    if types.is_integer(kind) or types.is_decimal(kind):
        return [(digits, "") if digits else "" for digits in column.cast("string").to_pylist()]
    if types.is_floating(kind):
        # A float32 is taken as it prints: widened, 1234.56 would be 1234.560059.
        numbers = (column if types.is_float64(kind) else column.cast("string").cast("float64")).to_pylist()
        return [float_cell(number) if number is not None and number == number else "" for number in numbers]
    if types.is_string(kind) or types.is_large_string(kind):
        return list(map(clean, column.fill_null("").to_pylist()))
    if types.is_temporal(kind):  # Python's own have no nanoseconds
        return [(text or "").removesuffix(" 00:00:00") for text in column.cast("string").to_pylist()]
    return [_binary(value) if isinstance(value, bytes) else text_cell(value) for value in column.to_pylist()]


def _binary(value: bytes) -> str:
    try:
        return clean(value.decode())
    except UnicodeDecodeError:
        return value.hex()


def _check_ids(name: str, field: str, column: Any) -> None:
    if str(column.type) == "float" and any(abs(id or 0) >= 2**24 for id in column.to_pylist()):
        raise LogError(
            f"{name}: column {field[:80]!r} has ids that were rounded to 32-bit floats, so different ones "
            "may have become one; export it again with the ids as integers or text"
        )


def _rows(name: str, file: Any, header: Header) -> Iterator[Row]:
    """Columns that mean nothing are not read."""
    fields, lines = file.schema_arrow.names, count(2)
    used = [i for i, cell in enumerate(header.cells) if header.roles[i] or (cell and header.kind == "wide")]
    with _reading(name):
        size, wanted = max(_BATCH_CELLS // len(used), 32), [fields[i] for i in used]
        for batch in file.iter_batches(size, columns=wanted, use_threads=False):
            columns = {i: _cells(batch.column(fields[i])) for i in used}
            for i in (i for i in used if header.roles[i] in ("dataset", "buyer", "purchase")):
                _check_ids(name, fields[i], batch.column(fields[i]))
            for cells in zip(
                *(columns.get(i) or repeat("", len(batch)) for i in range(len(fields))), strict=True
            ):
                line = next(lines)
                if any(cells):
                    yield line, list(cells)


def read_parquet(file: IO[bytes], name: str, names: Names) -> Grid:
    need("pyarrow", name, "a Parquet file")
    from pyarrow.parquet import ParquetFile

    with _reading(name):
        table = ParquetFile(file, buffer_size=CHUNK_BYTES, pre_buffer=False)
        cells = [
            "" if field.startswith("__index_level_") else clean(field) for field in table.schema_arrow.names
        ]
    header = find_header(name, [(1, {"": cells})], names)
    return Grid(name, header, _rows(name, table, header))
