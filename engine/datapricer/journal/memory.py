"""A journal that lasts as long as the process."""

import io
import threading
import weakref
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from heapq import nsmallest
from itertools import accumulate, islice
from tempfile import TemporaryFile, gettempdir
from typing import IO

import msgspec

from ..events.errors import StateError
from . import (
    PAGE_ENTRIES,
    SUBJECT_FIELDS,
    Commit,
    Entry,
    Keep,
    Names,
    Receipt,
    Selection,
    Snapshot,
    page_of,
    whole,
    without_event,
)

_SPILL_BYTES = 2**20
_NONE = -1  # in place of a position


class _Head(msgspec.Struct, gc=False):
    """What an answer says of its entry."""

    market: str
    id: str
    seq: int


_head_of = msgspec.json.Decoder(_Head).decode


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # a write that failed on a full disk is tried again on closing
        file.close()


class MemoryJournal:
    """Entries lie end to end in one buffer, where they cost no object each and no collector's time.

    With `spill`, a large buffer moves to an unnamed temporary file, leaving only the index in memory.
    """

    name = "the state in memory"
    durable = False

    def __init__(self, *, spill: bool = False) -> None:
        self._buffer: IO[bytes] = io.BytesIO()
        self._spill = spill
        self._lock = threading.Lock()  # readers share this object
        self._offsets = array("q", [0])  # of each entry's answer and then its event, and of the end
        self._types: list[str] = []  # by position
        self._by_name: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
        # The entries about one subject are a chain. A list for each would keep the collector busy.
        self._last_about: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
        self._previous_about = array("q")  # by position
        self._by_seq: dict[str, array[int]] = defaultdict(lambda: array("q"))
        self._snapshots: dict[str, dict[int, bytes]] = {}
        self._rejections: dict[Receipt, bytes] = {}
        self._source: str | None = None
        self._lasting_rejections: dict[Receipt, bytes] = {}

    def markets(self) -> dict[str, int]:
        return {market: len(positions) for market, positions in sorted(self._by_seq.items())}

    def position(self) -> int:
        return len(self._offsets) // 2

    def _read(self, position: int) -> Entry:
        with self._lock:
            start, middle, stop = self._offsets[2 * position : 2 * position + 3]
            self._buffer.seek(start)
            record = self._buffer.read(stop - start)
        answer, event = record[: middle - start], record[middle - start :]
        head = _head_of(answer)
        return Entry(head.market, self._types[position], head.id, head.seq, event, answer)

    def find(self, names: Names, keep: Keep = whole) -> list[Entry]:
        found: list[Entry] = []
        for kind, ids in names.items():
            if (known := self._by_name.get(kind)) and not known.keys().isdisjoint(ids):
                found += [keep(self._read(known[id])) for id in ids if id in known]
        return found

    def about(self, subjects: Names) -> list[Entry]:
        with self._lock:
            positions = []
            for kind, ids in subjects.items():
                for id in self._last_about[kind].keys() & ids:
                    positions += self._positions_about(kind, id)
        return list(map(self._read, positions))

    def last_about(self, subjects: Names) -> list[Entry]:
        with self._lock:
            lasts = [self._last_about[kind].get(id) for kind, ids in subjects.items() for id in set(ids)]
        return [without_event(self._read(position)) for position in lasts if position is not None]

    def _positions_about(self, kind: tuple[str, str], subject: str) -> list[int]:
        positions = []
        position = self._last_about[kind].get(subject, _NONE)
        while position != _NONE:
            positions.append(position)
            position = self._previous_about[position]
        return positions[::-1]

    def after(self, position: int) -> list[Entry]:
        return page_of(map(self._read, range(position, min(position + PAGE_ENTRIES, self.position()))))

    def after_seq(self, market: str, seq: int) -> list[Entry]:
        return page_of(map(self._read, self._by_seq.get(market, [])[seq : seq + PAGE_ENTRIES]))

    def listed(self, selection: Selection) -> list[Entry]:
        if isinstance(selection.past, str):
            with self._lock:
                known = self._by_name.get((selection.market, selection.types[0]), {}).copy()
            # Python orders text as UTF-8 orders its bytes.
            ids = (id for id in known if id > selection.past and id.startswith(selection.prefix))
            return page_of(self._read(known[id]) for id in nsmallest(selection.most, ids))
        (first, last), positions = selection.seq_range(), self._by_seq.get(selection.market, array("q"))
        seqs = range(first, min(last, len(positions)) + 1)[:: -1 if selection.backwards else 1]
        entries = (self._read(positions[seq - 1]) for seq in seqs)
        return page_of(islice((entry for entry in entries if entry.type in selection.types), selection.most))

    def last_seq(self, market: str) -> int:
        return len(self._by_seq.get(market, ()))

    def pages_about(self, market: str, type: str, subject: str) -> Iterator[list[Entry]]:
        with self._lock:
            positions = self._positions_about((market, type), subject)
        start = 0
        while page := page_of(map(self._read, positions[start : start + PAGE_ENTRIES])):
            yield page
            start += len(page)

    def snapshot_seqs(self, market: str) -> list[int]:
        return sorted(self._snapshots.get(market, ()))

    def snapshot(self, market: str, seq: int, after: int = 0) -> Snapshot | None:
        with self._lock:
            earlier = [taken for taken in self.snapshot_seqs(market) if after < taken <= seq]
            return Snapshot(market, earlier[-1], self._snapshots[market][earlier[-1]]) if earlier else None

    def rejection_source(self) -> str | None:
        return self._source

    def rejections(self, receipts: Collection[Receipt]) -> dict[Receipt, bytes]:
        return {
            receipt: stored[receipt]
            for stored in (self._rejections, self._lasting_rejections)
            for receipt in receipts
            if receipt in stored
        }

    def _write(self, at: int, data: bytes) -> None:
        try:
            if self._spill and at + len(data) > _SPILL_BYTES:
                file = TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, _discard, file)
                self._buffer.seek(0)
                file.write(self._buffer.read(at))
                file.flush()
                self._buffer, self._spill = file, False
            self._buffer.seek(at)
            self._buffer.write(data)
            self._buffer.flush()
        except OSError as error:
            raise StateError(f"cannot write a temporary file in {gettempdir()}: {error.strerror}") from error

    def commit(self, changes: Commit) -> None:
        entries = changes.entries
        texts = [b""] * (2 * len(entries))
        texts[::2] = [entry.answer for entry in entries]
        texts[1::2] = [entry.event for entry in entries]
        with self._lock:
            first, end = self.position(), self._offsets[-1]
            self._write(end, b"".join(texts))
            self._offsets.fromlist(list(accumulate(map(len, texts), initial=end))[1:])
            self._types += [entry.type for entry in entries]
            self._index(entries, first)
            for market, seq in changes.dropped_snapshots:
                del self._snapshots[market][seq]
            for market, seq, data in changes.snapshots:
                self._snapshots.setdefault(market, {})[seq] = data
        if changes.drop_rejections:
            self._rejections, self._source = {}, None
        if changes.rejections:
            self._rejections.update(changes.rejections)
            self._source = changes.source
        self._lasting_rejections.update(changes.lasting_rejections)

    def _index(self, entries: list[Entry], first_position: int) -> None:
        previous_about = self._previous_about
        previous_about.extend(array("q", [_NONE]) * len(entries))
        market = kind = None
        for position, entry in enumerate(entries, first_position):
            if entry.market is not market or entry.type is not kind:
                market, kind = entry.market, entry.type
                by_id, by_seq = self._by_name[market, kind], self._by_seq[market]
                last_about = self._last_about[market, kind] if kind in SUBJECT_FIELDS else None
            by_id[entry.id] = position
            by_seq.append(position)
            if last_about is not None:
                subject = entry.subject_at_hand or str(entry.subject())
                previous_about[position] = last_about.get(subject, _NONE)
                last_about[subject] = position

    def reader(self) -> "MemoryJournal":
        return self

    def close(self) -> None:
        """The buffer goes with the last reader."""
