"""A tenant's message through the writer, a slice of its events at a time, with others' calls in between.

Each slice has its own commit. The events keep their order, and get the answers that they would get together
if nothing else were sent to their market meanwhile.
"""

from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import TypeAlias

from ..events import limits
from ..events.answers import Answers
from ..events.errors import Rejected
from ..events.messages import Unpacked, unpack
from ..events.slices import Slice, first_start, is_bare, slice_at
from .jobs import NO_MARKET, Read, Write, as_they_are
from .writer import Writer

_SLICE_BYTES, _SLICE_EVENTS = 2**17, 512
# A client who was just answered needs a spin of the loop to be read again, and one to be routed. A batch that
# left sooner would split the clients into two groups for good, and double the commits.
_SPINS = 2

OpenWriter: TypeAlias = Callable[[], Writer]  # asked for each slice, as the engine may close between two


def _write(writer: OpenWriter, message: bytes | Unpacked, size_bytes: int, market: str) -> Awaitable[Answers]:
    write = Write(as_they_are, [message], [market], market=market, size_bytes=size_bytes, divisible=True)
    return writer().call(write, _SPINS)


def _cut(message: bytes, start: int, _ledger: object) -> tuple[Slice, int]:
    """With the number of its events, which is 0 if it is malformed."""
    part = slice_at(message, start, _SLICE_BYTES)
    try:
        events, _ = unpack(part.array(message))
    except Rejected:
        return part, 0
    return part, len(events)


async def _parts(writer: OpenWriter, message: bytes) -> Iterable[bytes]:
    """All are checked first, since a message that is malformed must change nothing."""
    if len(message) <= _SLICE_BYTES or (start := first_start(message)) is None:
        return [message]
    parts: list[Slice] = []
    all_events = 0
    while start is not None:
        part, events = await writer().call(Read(NO_MARKET, partial(_cut, message, start), _SLICE_BYTES))
        all_events += events
        if not events or all_events > limits.MAX_MESSAGE_EVENTS:
            return [message]  # only the whole can name the fault and its place
        parts.append(part)
        start = None if part.stop is None else part.stop + 1
    return (part.array(message) for part in parts)


async def answer(writer: OpenWriter, message: bytes, market: str, hear: Callable[[Answers], None]) -> None:
    """`hear` gets the answers of each slice, once that is committed."""
    if is_bare(message):
        hear(await _write(writer, message, len(message), market))
        return
    for part in await _parts(writer, message):
        try:
            events, bare = unpack(part)
        except Rejected as error:
            events, bare = [error], b""
        answered = 0
        while answered < len(events):
            some = Unpacked(events[answered : answered + _SLICE_EVENTS])
            size_bytes = len(part) * len(some) // len(events)
            answers = await _write(writer, bare or some, size_bytes, market)
            answered += len(answers.texts)
            hear(answers)
