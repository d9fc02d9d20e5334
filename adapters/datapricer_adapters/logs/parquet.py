"""Parquet files as one grid, some thousands of rows at a time. The names of its columns are its line 1."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import accumulate, chain
from typing import Any, NamedTuple

from .advice import in_words
from .blocks import Block, without_empty_rows
from .cells import Cell, Row, clean, fold
from .errors import LogError, need
from .header import NAMING, NEEDED, Grid, Header, Names, as_header, find_header
from .order_columns import other_amounts
from .parquet_cells import amount_cells, cells_of, has_rounded_ids, may_be_long, name_cells, uuid_cells
from .parts import Part, path_cells
from .records import CHUNK_BYTES

_BATCH_CELLS = 2**15
_FEWEST_BATCH_ROWS = 32


class _Field(NamedTuple):
    name: str
    read: Callable[[Any], list[Cell]]


class _Outline(NamedTuple):
    """What a part's footer and path say."""

    part: Part
    columns: list[str]
    from_path: dict[str, str]  # by column
    unused: list[str]  # the other columns of its path
    rows: int

    @property
    def header(self) -> list[str]:
        return [*self.columns, *self.from_path]


@contextmanager
def _opened(part: Part) -> Iterator[Any]:
    need("pyarrow", part.name, "a Parquet file")
    from pyarrow import ArrowException
    from pyarrow.parquet import ParquetFile

    try:
        with nullcontext(part.copy) if part.copy else open(part.name, "rb") as file:
            yield ParquetFile(
                file, buffer_size=CHUNK_BYTES, pre_buffer=False, page_checksum_verification=True
            )
    except (ArrowException, OSError, ValueError, OverflowError) as error:
        fault = "is damaged" if "checksum" in str(error) else "cannot be read"
        raise LogError(f"{part.name}: is a Parquet file, but {fault}: {str(error)[:200]}") from None


def _column_name(field: str) -> str:
    return "" if field.startswith("__index_level_") else clean(field)


def _is_complete(header: Header) -> bool:
    return set(NEEDED[header.kind]) <= set(header.roles)


def _unused_in_path(columns: list[str], from_path: list[str], names: Names) -> list[str]:
    """A folder such as `year=2026` is no buyer, and `dataset=shop` must not spoil a file that needs none."""
    header = as_header([*columns, *from_path], names)
    if header is None:
        return []
    own_roles = header.roles[: len(columns)]
    path_roles = header.roles[len(columns) :]
    needless = {None, *own_roles}
    if not _is_complete(header):
        if not set(NEEDED["buyers"]) <= set(own_roles):
            return []  # all stay for the error to list
        needless.add("dataset")
    return [column for column, role in zip(from_path, path_roles, strict=True) if role in needless]


def _outline(part: Part, names: Names) -> _Outline:
    with _opened(part) as file:
        columns = list(map(_column_name, file.schema_arrow.names))
        rows = file.metadata.num_rows
    own = set(map(fold, columns))
    from_path = {column: cell for column, cell in path_cells(part.name).items() if fold(column) not in own}
    unused = _unused_in_path(columns, list(from_path), names)
    used = {column: cell for column, cell in from_path.items() if column not in unused}
    return _Outline(part=part, columns=columns, from_path=used, unused=unused, rows=rows)


def _with_roles(header: Header) -> frozenset[str]:
    pairs = zip(header.cells, header.roles, strict=True)
    return frozenset(cell for cell, role in pairs if role not in (None, "row"))


def shared_columns(path: str, names: Names) -> frozenset[str] | None:
    """Those that every part of this file's table has. None if it has no header that can be read."""
    try:
        header = as_header(_outline(Part(path), names).header, names)
    except LogError:  # which waits for the file's turn
        return None
    return _with_roles(header) if header else None


def _used_fields(file: Any, header: Header) -> dict[int, _Field]:
    """By their places in the header. Columns that mean nothing are not read."""
    uuids = {column.path for column in file.schema if column.logical_type.type == "UUID"}
    fields = {_column_name(field.name): field for field in reversed(list(file.schema_arrow))}
    telling = other_amounts(header)
    used = {}
    for i, (cell, role) in enumerate(zip(header.cells, header.roles, strict=True)):
        if (field := fields.get(cell)) is None:
            continue
        if role not in (None, "row"):
            usual = name_cells if role in NAMING else cells_of
            used[i] = _Field(field.name, uuid_cells if field.name in uuids else usual)
        elif i in telling or (cell and header.kind == "wide"):
            used[i] = _Field(field.name, amount_cells if may_be_long(field.type) else cells_of)
    return used


def _check_ids(name: str, field: str, column: Any) -> None:
    if has_rounded_ids(column):
        raise LogError(
            f"{name}: column {field[:80]!r} has ids that were rounded to 32-bit floats, so different ones "
            "may have become one; export it again with the ids as integers or text"
        )


def _part_rows(outline: _Outline, header: Header, line: int) -> Iterator[Row | Block]:
    """`line` is that of its first row."""
    with _opened(outline.part) as file:
        fields = _used_fields(file, header)
        size = max(_BATCH_CELLS // max(len(fields), 1), _FEWEST_BATCH_ROWS)
        if any(field.read is amount_cells for field in fields.values()):
            size = _FEWEST_BATCH_ROWS  # a long text may be stored once, and unpack for every row
        wanted = [field.name for field in fields.values()]
        for batch in file.iter_batches(size, columns=wanted, use_threads=False):
            constants = {"": [""] * len(batch)}
            constants |= {cell: [cell] * len(batch) for cell in outline.from_path.values()}
            columns: list[Sequence[Cell]] = [
                constants[outline.from_path.get(cell, "")] for cell in header.cells
            ]
            for i, field in fields.items():
                column = batch.column(field.name)
                if header.roles[i] in NAMING:
                    _check_ids(outline.part.name, field.name, column)
                columns[i] = field.read(column)
            yield from without_empty_rows(Block(range(line, line + len(batch)), columns))
            line += len(batch)


def _row_numbers(outline: _Outline, names: Names) -> list[str]:
    header = as_header(outline.header, names)
    if header is None:
        return []
    return [cell for cell, role in zip(header.cells, header.roles, strict=True) if role == "row"]


def _header(name: str, outlines: list[_Outline], names: Names) -> Header:
    """A part may lack a buyer's column or a note, as tables gain those over time."""
    columns: Counter[str] = Counter()
    # Row numbers are known only as leading columns. Further on, they would pass for a buyer's values.
    for outline in outlines:
        columns |= Counter(_row_numbers(outline, names))
    for outline in outlines:
        columns |= Counter(outline.header)
    header = find_header(name, [(1, {"": list(columns.elements())})], names)
    shared = _with_roles(header)
    for outline in outlines:
        if lacking := sorted(shared.difference(outline.header)):
            raise LogError(
                f"{outline.part.name}: has no column {lacking[0]!r}, unlike other parts of {name}; "
                "give each table a folder of its own, or name the files to read"
            )
    return header


def read_parquet(parts: list[Part], name: str, names: Names, warn: Callable[[str], None]) -> Grid:
    outlines = [_outline(part, names) for part in parts]
    header = _header(name, outlines, names)
    if unused := sorted({column for outline in outlines for column in outline.unused}):
        warn(f"ignoring {in_words(unused)} in the path")
    rows_before = list(accumulate((outline.rows for outline in outlines), initial=0))
    rows = chain.from_iterable(
        _part_rows(outline, header, before + 2)
        for outline, before in zip(outlines, rows_before, strict=False)
    )
    return Grid(name, header, rows, parts=list(zip(rows_before, (part.name for part in parts), strict=False)))
