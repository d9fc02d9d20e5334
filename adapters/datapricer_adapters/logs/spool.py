"""One temporary file for all that the tables of a run must put aside."""

import heapq
import io
import marshal
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import IO, Any, TypeAlias

from .errors import LogError

Numbered: TypeAlias = tuple[int, bytes]

# Sorting holds one batch in memory, and merging one block of each.
_BATCH_BYTES, _BLOCK_BYTES, _ITEM_BYTES = 2**24, 2**15, 120


def _pieces(items: Iterable[Numbered], most_bytes: int) -> Iterator[list[Numbered]]:
    piece, size_bytes = [], 0
    for item in items:
        piece.append(item)
        size_bytes += len(item[1]) + _ITEM_BYTES
        if size_bytes >= most_bytes:
            yield piece
            piece, size_bytes = [], 0
    yield piece


class Spool:
    def __init__(self) -> None:
        self._file: IO[bytes] | None = None

    def _write(self, name: str, block: list[Any]) -> tuple[int, int]:
        try:
            if not self._file:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            start, data = self._file.seek(0, io.SEEK_END), memoryview(marshal.dumps(block))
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

    def sort(self, name: str, items: Iterable[Numbered]) -> Iterator[Numbered]:
        """As `keep`, but by their numbers first."""
        batches = (sorted(batch, key=itemgetter(0)) for batch in _pieces(items, _BATCH_BYTES))
        return heapq.merge(
            *[self.keep(name, _pieces(batch, _BLOCK_BYTES)) for batch in batches], key=itemgetter(0)
        )
