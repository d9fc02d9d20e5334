"""A file or a pipe as blocks of bytes, unzipped if it is gzip."""

import os
import stat
import sys
import zlib
from collections.abc import Iterator
from itertools import chain

from .errors import LogError, TornLog
from .records import CHUNK_BYTES

DATABASE_MARK = b"SQLite format 3\0"

_GZIP = b"\x1f\x8b"
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"PAR1": "a Parquet file; write it as CSV or JSON Lines",
    b"BZh9": "compressed with bzip2; unpack it, or pipe it in as -",
    b"\xfd7zX": "compressed with xz; unpack it, or pipe it in as -",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or pipe it in as -",
    DATABASE_MARK: "a database; to get a log from a state file, use `datapricer export`",
}


def peek(blocks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least the first `size` bytes, if there are as many, and the blocks as if untouched."""
    head = b""
    try:
        while len(head) < size and (block := next(blocks, None)) is not None:
            head += block
    except TornLog as error:
        blocks = _raise(error)
    return head, chain([head], blocks)


def _raise(error: TornLog) -> Iterator[bytes]:
    yield from ()
    raise error


def _gunzip(blocks: Iterator[bytes]) -> Iterator[bytes]:
    # Not gzip.GzipFile, which waits on a pipe for a full buffer.
    member = zlib.decompressobj(31)
    try:
        for block in blocks:
            while block:
                if member.eof:
                    if not (block := block.lstrip(b"\0")):  # tape-style padding
                        break
                    member = zlib.decompressobj(31)
                yield member.decompress(block, CHUNK_BYTES)
                block = member.unused_data if member.eof else member.unconsumed_tail
        yield member.flush()
    except zlib.error as error:
        raise TornLog(f"the gzip data is damaged ({error})") from None
    if not member.eof:
        raise TornLog("the gzip data ends too early, as if cut off")


class Source:
    """`-` is standard input. The file is checked at once, and opened only when it is read."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        self.name = "standard input" if self.path == "-" else self.path
        self.size_bytes: int | None = None
        self.read_bytes = 0
        if self.path == "-" and sys.stdin is None:
            raise LogError("standard input: is closed")
        if self.path != "-":
            try:
                status = os.stat(path)
            except OSError as error:
                raise LogError(f"{self.name}: {error.strerror}") from None
            if stat.S_ISDIR(status.st_mode):
                raise LogError(f"{self.name}: is a directory, not a log")
            if stat.S_ISREG(status.st_mode):
                self.size_bytes = status.st_size

    def _raw(self) -> Iterator[bytes]:
        try:
            piped = self.path == "-"
            with open(0 if piped else self.path, "rb", 0, closefd=not piped) as file:
                while block := file.read(CHUNK_BYTES):
                    self.read_bytes += len(block)
                    yield block
        except OSError as error:
            raise LogError(f"{self.name}: {error.strerror or error}") from None

    def blocks(self) -> Iterator[bytes]:
        head, blocks = peek(self._raw(), len(_GZIP))
        if head.startswith(_GZIP):
            head, blocks = peek(_gunzip(blocks), 4)
        for mark, finding in _NOT_TEXT.items():
            if head.startswith(mark):
                raise LogError(f"{self.name}: is {finding}")
        return blocks
