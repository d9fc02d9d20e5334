"""Bytes that are written once and seldom read, and that can be worked out again if they are gone."""

import weakref
from tempfile import TemporaryFile, gettempdir
from typing import IO

from ..events.errors import StateError

MAX_BYTES = 2**31
_BUFFER_BYTES = 2**20


class Tape:
    """It keeps the last `MAX_BYTES`, in an unnamed temporary file once they outgrow its buffer."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._buffer = bytearray()
        self._written = 0

    def __len__(self) -> int:
        return self._written + len(self._buffer)

    def append(self, data: bytes) -> int:
        """Returns its position."""
        if len(self._buffer) >= _BUFFER_BYTES:
            self._flush()
        self._buffer += data
        return self._written + len(self._buffer) - len(data)

    def _flush(self) -> None:
        try:
            if not self._file:
                self._file = TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            while self._buffer:
                room = MAX_BYTES - self._file.seek(self._written % MAX_BYTES)
                done = self._file.write(self._buffer[:room])
                self._written += done
                del self._buffer[:done]
        except OSError as error:
            raise StateError(f"cannot write a temporary file in {gettempdir()}: {error.strerror}") from error

    def read(self, position: int, size: int) -> bytes | None:
        """None if it has been written over."""
        if position < self._written - MAX_BYTES:
            return None
        data, stop = b"", position + size
        while self._file and position < min(stop, self._written):
            room = MAX_BYTES - self._file.seek(position % MAX_BYTES)
            piece = self._file.read(min(stop - position, self._written - position, room))
            data, position = data + piece, position + len(piece)
        return (
            data + self._buffer[position - self._written : stop - self._written] if position < stop else data
        )
