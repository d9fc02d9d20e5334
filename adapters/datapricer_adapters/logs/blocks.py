"""Rows by column. A step that Python would repeat for each row is then one call for thousands."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

from .cells import Cell, Row, as_text, clean

_BLOCK_BYTES = 2**20
_CELL_BYTES = 60  # what holding a cell takes, besides its text


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive rows, none of them empty, each with a cell for every column of the header."""

    lines: Sequence[int]
    columns: list[Sequence[Cell]]

    def rows(self) -> Iterator[Row]:
        return zip(self.lines, map(list, zip(*self.columns, strict=True)), strict=True)


def size_of(cells: Sequence[Cell]) -> int:
    """About, in bytes."""
    return sum(map(len, cells)) + _CELL_BYTES * len(cells)


def texts_of(cells: Sequence[Cell]) -> Sequence[str]:
    kinds = set(map(type, cells))
    if kinds == {str}:
        return cells  # type: ignore[return-value]
    if kinds == {tuple} and "".join(digits := list(map(itemgetter(0), cells))).isdigit():
        return digits
    texts = {cell: as_text(cell) for cell in set(cells)}
    return list(map(texts.__getitem__, cells))


def cleaned(cells: Sequence[str]) -> Sequence[str]:
    """`clean` each. Most columns can be seen at once to need none."""
    text = "".join(cells)
    if not text.isascii() or any(char in text for char in "\t\r\n\0"):
        return list(map(clean, cells))
    if " " not in text:
        return cells
    text = "\n".join(["", *cells, ""])
    return list(map(clean, cells)) if " \n" in text or "\n " in text else cells


def has_empty_row(columns: Sequence[Sequence[Cell]]) -> bool:
    if any(map(all, columns)):
        return False
    return not all(map(any, zip(*columns, strict=True)))


def without_empty_rows(block: Block) -> Iterator[Row | Block]:
    if has_empty_row(block.columns):
        yield from (row for row in block.rows() if any(row[1]))
    elif block.lines:
        yield block


def _block_of(rows: list[Row]) -> Block:
    lines, cells = zip(*rows, strict=True)
    return Block(lines, list(zip(*cells, strict=True)))


def in_blocks(rows: Iterable[Row | Block], width: int) -> Iterator[Row | Block]:
    """Only a row of another shape stays on its own."""
    waiting: list[Row] = []
    size_bytes = 0
    for row in rows:
        if isinstance(row, Block) or len(row[1]) != width or type(row[1]) is not list:
            if waiting:
                yield _block_of(waiting)
                waiting, size_bytes = [], 0
            yield row
            continue
        waiting.append(row)
        size_bytes += size_of(row[1])
        if size_bytes >= _BLOCK_BYTES:
            yield _block_of(waiting)
            waiting, size_bytes = [], 0
    if waiting:
        yield _block_of(waiting)
