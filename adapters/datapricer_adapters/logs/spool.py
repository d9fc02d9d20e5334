"""One temporary file for all that the tables of a run must put aside."""

import io
import marshal
import tempfile
import weakref
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import itemgetter
from typing import IO, Any, TypeAlias

from .errors import LogError

Columns: TypeAlias = Sequence[Sequence[Any]]  # of equal length; the first has the numbers to sort by
Sized: TypeAlias = tuple[Columns, int]  # with the bytes that they take

# Sorting holds one batch in memory, and merging one or two blocks of each.
_BATCH_BYTES, _BLOCK_BYTES = 2**26, 2**17
_PLAIN_MARSHAL = 2  # later versions look for repeated objects, which takes longer than writing them


def _sorted_together(parts: list[Columns]) -> Columns:
    """Rows with equal numbers keep their order."""
    columns = [list(chain.from_iterable(column)) for column in zip(*parts, strict=True)]
    numbers = columns[0]
    if len(numbers) < 2:
        return columns
    import numpy as np  # commands that read no table start sooner without it

    in_order = itemgetter(*np.argsort(numbers, kind="stable").tolist())
    return list(map(in_order, columns))


def _batches(parts: Iterable[Sized]) -> Iterator[Sized]:
    waiting, size_bytes = [], 0
    for columns, own_bytes in parts:
        waiting.append(columns)
        size_bytes += own_bytes
        if size_bytes >= _BATCH_BYTES:
            yield _sorted_together(waiting), size_bytes
            waiting, size_bytes = [], 0
    if waiting:
        yield _sorted_together(waiting), size_bytes


def _cut(batch: Columns, size_bytes: int) -> Iterator[Columns]:
    rows = len(batch[0])
    step = rows * _BLOCK_BYTES // max(size_bytes, 1) + 1
    for start in range(0, rows, step):
        yield [column[start : start + step] for column in batch]


def by_column(rows: Iterable[tuple[Sequence[Any], int]]) -> Iterator[Sized]:
    """For `Spool.sort`, from single rows, each with its size in bytes."""
    waiting, size_bytes = [], 0
    for row, own_bytes in rows:
        waiting.append(row)
        size_bytes += own_bytes
        if size_bytes >= _BLOCK_BYTES:
            yield list(zip(*waiting, strict=True)), size_bytes
            waiting, size_bytes = [], 0
    if waiting:
        yield list(zip(*waiting, strict=True)), size_bytes


class _Front:
    """The next rows of a sorted batch."""

    def __init__(self, blocks: Iterator[Columns]) -> None:
        self._blocks = blocks
        self.columns = next(blocks)
        self._block_rows = len(self.columns[0])

    def take(self, rows: int) -> Columns:
        taken = [column[:rows] for column in self.columns]
        self.columns = [column[rows:] for column in self.columns]
        # With few rows at hand, it would hold all the other batches to a short step.
        if len(self.columns[0]) < self._block_rows and (block := next(self._blocks, None)):
            self.columns = [(*old, *new) for old, new in zip(self.columns, block, strict=True)]
        return taken


def _merged(batches: list[Iterator[Columns]]) -> Iterator[Columns]:
    fronts = list(map(_Front, batches))
    while fronts:
        # No row that is still on disk comes before this front's last.
        lowest = min(fronts, key=lambda front: front.columns[0][-1])
        bound = lowest.columns[0][-1]
        parts, find_end = [], bisect_right
        for front in fronts:
            if rows := find_end(front.columns[0], bound):
                parts.append(front.take(rows))
            if front is lowest:  # it may have more rows with that number, which go before later batches'
                find_end = bisect_left
        yield _sorted_together(parts)
        fronts = [front for front in fronts if front.columns[0]]


class Spool:
    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._room_bytes = _BATCH_BYTES  # for batches that stay in memory

    def _write(self, name: str, block: list[Any]) -> tuple[int, int]:
        try:
            if not self._file:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start, data = self._file.seek(0, io.SEEK_END), memoryview(marshal.dumps(block, _PLAIN_MARSHAL))
            while data:
                data = data[self._file.write(data) :]
            return start, self._file.tell() - start
        except OSError as error:
            raise LogError(f"{name}: cannot hold the table in a temporary file: {error.strerror}") from None

    def _read(self, places: list[tuple[int, int]]) -> Iterator[Any]:
        for start, size_bytes in places:
            assert self._file
            self._file.seek(start)
            yield from marshal.loads(self._file.read(size_bytes))

    def keep(self, name: str, blocks: Iterable[list[Any]]) -> Iterator[Any]:
        """It takes them all at once, and gives their items back in order."""
        return self._read([self._write(name, block) for block in blocks])

    def sort(self, name: str, parts: Iterable[Sized]) -> Iterator[Columns]:
        """As `keep`, but it gives the rows back by their numbers first, in other parts. None may be empty."""
        batches: list[Iterator[Columns]] = []
        for batch, size_bytes in _batches(parts):
            if not batches and size_bytes < self._room_bytes:
                self._room_bytes -= size_bytes
                batches.append(_cut(batch, size_bytes))
            else:
                batches.append(self.keep(name, ([block] for block in _cut(batch, size_bytes))))
            del batch  # or two would be held at once
        return batches[0] if len(batches) == 1 else _merged(batches)
