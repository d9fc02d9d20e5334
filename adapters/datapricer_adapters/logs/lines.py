"""Lines from blocks, with any line ending, and never more of one in memory than an event may take."""

from collections.abc import Iterator
from io import BytesIO
from itertools import repeat

from datapricer import MAX_EVENT_BYTES


def whole_lines(blocks: Iterator[bytes]) -> Iterator[tuple[bytes | None, bytes]]:
    """For each block that completes a line: that line, or None if it is too long; and the further ones.

    Only those have their endings, each as a line feed.
    """
    pieces: list[bytes] = []  # of a line still open
    size, after_return = 0, False
    for block in blocks:
        if not block:
            continue
        block, after_return = block.removeprefix(b"\n") if after_return else block, block.endswith(b"\r")
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        first_end, rest_start = block.find(b"\n"), block.rfind(b"\n") + 1
        if rest_start:
            first = b"".join([*pieces, block[:first_end]]) if size + first_end <= MAX_EVENT_BYTES else None
            pieces, size = [], 0
            yield first, block[first_end + 1 : rest_start]
        size += len(block) - rest_start
        if size <= MAX_EVENT_BYTES:
            pieces.append(block[rest_start:])
        else:
            pieces = []
    if size:
        yield b"".join(pieces) if size <= MAX_EVENT_BYTES else None, b""


def split_lines(blocks: Iterator[bytes]) -> Iterator[list[bytes | None]]:
    """The lines that each block completes, without their endings. None stands for one too long."""
    for first, further in whole_lines(blocks):
        yield [first, *map(bytes.removesuffix, BytesIO(further), repeat(b"\n"))]  # `split` goes byte by byte
