"""Lines from blocks, with any line ending, and never more of one in memory than an event may take."""

from collections.abc import Iterator
from io import BytesIO
from itertools import repeat

from datapricer import MAX_EVENT_BYTES


def split_lines(blocks: Iterator[bytes]) -> Iterator[list[bytes | None]]:
    """The lines that each block completes, without their endings. None stands for one too long."""
    pieces: list[bytes] = []  # of a line still open
    size, after_return = 0, False
    for block in blocks:
        if not block:
            continue
        block, after_return = block.removeprefix(b"\n") if after_return else block, block.endswith(b"\r")
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
        lines = list(map(bytes.removesuffix, BytesIO(block), repeat(b"\n")))  # `split` would go byte by byte
        rest = lines.pop() if lines and not block.endswith(b"\n") else b""
        if lines:
            first = b"".join([*pieces, lines[0]]) if size + len(lines[0]) <= MAX_EVENT_BYTES else None
            pieces, size = [], 0
            yield [first, *lines[1:]]
        size += len(rest)
        if size <= MAX_EVENT_BYTES:
            pieces.append(rest)
        else:
            pieces = []
    if size:
        yield [b"".join(pieces) if size <= MAX_EVENT_BYTES else None]
