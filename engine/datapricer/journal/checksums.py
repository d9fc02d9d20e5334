"""How a database keeps entries and snapshots so that damage shows. It is part of the stored formats."""

from collections.abc import Iterator
from zlib import crc32

from ..events.errors import damaged
from . import Entry, Snapshot

_PART_BYTES = 2**20


def of_entry(event: bytes, answer: bytes) -> int:
    return crc32(event, crc32(answer))


def checked_entry(name: str, entry: Entry, checksum: int) -> Entry:
    event, answer = entry.event, entry.answer
    if type(event) is not bytes or type(answer) is not bytes or of_entry(event, answer) != checksum:
        raise damaged(name, f"event {entry.seq!r} of market {entry.market!r} fails its checksum")
    return entry


def snapshot_parts(saved: Snapshot) -> Iterator[tuple[int, int, memoryview]]:
    """Each one's number, the checksum of the whole, and its bytes."""
    checksum, view = crc32(saved.data), memoryview(saved.data)
    for part, start in enumerate(range(0, len(view), _PART_BYTES)):
        yield part, checksum, view[start : start + _PART_BYTES]


def checked_snapshot(name: str, saved: Snapshot, checksum: int) -> Snapshot:
    if crc32(saved.data) != checksum:
        market, seq, _ = saved
        raise damaged(name, f"the snapshot of market {market!r} at event {seq!r} fails its checksum")
    return saved
