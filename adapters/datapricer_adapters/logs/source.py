"""A file, a pipe or a folder of Parquet, out of whatever it was packed in."""

import logging
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from typing import IO

from .archives import Content, check_size, unzip
from .errors import LogError, TornLog
from .parts import PARQUET_MARK, Part, is_parquet, parts_in
from .records import CHUNK_BYTES
from .unread import check_start

_log = logging.getLogger("datapricer")

_GZIP = b"\x1f\x8b"
_ZIP = b"PK\x03\x04", b"PK\x05\x06"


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
        self.parts: list[str] = []  # if it is Parquet that can be read in place
        self._warnings: set[str] = set()
        if self.path == "-" and sys.stdin is None:
            raise LogError("standard input: is closed")
        if self.path != "-":
            try:
                self._look()
            except OSError as error:
                raise LogError(f"{error.filename}: {error.strerror}") from None

    def _look(self) -> None:
        status = os.stat(self.path)
        if stat.S_ISDIR(status.st_mode):
            self.parts = parts_in(self.path)
            self.size_bytes = sum(map(os.path.getsize, self.parts))
        elif stat.S_ISREG(status.st_mode):
            self.parts = [self.path] if is_parquet(self.path) else []
            self.size_bytes = status.st_size

    def join(self, others: "list[Source]") -> None:
        """They hold more parts of its table."""
        for other in others:
            self.parts += other.parts
            self.size_bytes = (self.size_bytes or 0) + (other.size_bytes or 0)
        if others:
            self.name += f" and {len(others):,} more"

    def _raw(self) -> Generator[bytes, None, None]:
        try:
            piped = self.path == "-"
            with open(0 if piped else self.path, "rb", 0, closefd=not piped) as file:
                while block := file.read(CHUNK_BYTES):
                    self.read_bytes += len(block)
                    yield block
        except OSError as error:
            raise LogError(f"{self.name}: {error.strerror or error}") from None

    def warn(self, message: str) -> None:
        """Once, however often it is opened."""
        if message not in self._warnings:
            self._warnings.add(message)
            _log.warning("%s: %s", self.name, message)

    def _seekable(self, blocks: Iterator[bytes], stack: ExitStack) -> IO[bytes]:
        file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for block in blocks:
            file.write(block)
            check_size(self.name, file.tell())
        return file

    @contextmanager
    def open(self) -> Iterator[Content]:
        if self.parts:
            self.read_bytes = self.size_bytes or 0
            yield Content("parquet", list(map(Part, self.parts)))
            return
        self.read_bytes = 0
        with ExitStack() as stack:
            try:
                content = self._content(stack.enter_context(closing(self._raw())), stack, outermost=True)
            except (OSError, TornLog) as error:
                raise LogError(f"{self.name}: {getattr(error, 'strerror', None) or error}") from None
            yield content

    def _content(self, blocks: Iterator[bytes], stack: ExitStack, *, outermost: bool) -> Content:
        head, blocks = peek(blocks, 4)
        if zipped := head.startswith(_GZIP):
            head, blocks = peek(_gunzip(blocks), 4)
        check_start(self.name, head)
        if not head.startswith((*_ZIP, PARQUET_MARK)):
            return Content("text", blocks)
        in_place = outermost and self.size_bytes and not zipped
        file = stack.enter_context(open(self.path, "rb")) if in_place else self._seekable(blocks, stack)  # noqa: SIM115
        self.read_bytes = self.size_bytes or self.read_bytes
        if head.startswith(PARQUET_MARK):
            return Content("parquet", [Part(self.name, file)])
        inner = stack.enter_context(unzip(self.name, file, nested=not outermost))
        return self._content(inner.data, stack, outermost=False) if inner.form == "text" else inner
