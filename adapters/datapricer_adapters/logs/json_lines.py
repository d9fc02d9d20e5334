"""JSON Lines: each line goes to the engine as it is."""

from collections.abc import Iterator

from .errors import TornLog
from .lines import split_lines
from .records import TOO_LARGE, Chunk, malformed


def read_json_lines(blocks: Iterator[bytes]) -> Iterator[Chunk]:
    number = 1
    try:
        for lines in split_lines(blocks):
            chunk = Chunk(list(range(number, number + len(lines))), lines)  # type: ignore[arg-type]
            if not all(lines) or any(map(bytes.isspace, lines)):  # type: ignore[arg-type]
                kept = [i for i, line in enumerate(lines) if line is None or line.strip()]
                chunk = Chunk([number + i for i in kept], [lines[i] or TOO_LARGE for i in kept])
            yield chunk
            number += len(lines)
    except TornLog as error:
        yield Chunk([number], [malformed(str(error))])
