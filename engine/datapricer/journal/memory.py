"""A journal that lasts as long as the process."""

import threading
import weakref
from array import array
from collections.abc import Collection
from contextlib import suppress
from itertools import accumulate, islice
from tempfile import SpooledTemporaryFile, gettempdir
from typing import IO

import orjson

from ..events.errors import StateError
from . import PAGE_ENTRIES, Commit, Entry, Names, Receipt, Snapshot, page_of

_SPILL_BYTES = 16 * 2**20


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
        self._buffer = SpooledTemporaryFile(_SPILL_BYTES if spill else 0)  # noqa: SIM115
        weakref.finalize(self, _discard, self._buffer)
        self._lock = threading.Lock()  # readers share this object
        self._offsets = array("q", [0])  # but for the line break after each answer and each event
        self._by_name: dict[tuple[str, str], dict[str, int]] = {}
        self._by_seq: dict[str, array[int]] = {}
        self._snapshots: dict[str, dict[int, bytes]] = {}
        self._rejections: dict[Receipt, bytes] = {}
        self._source: str | None = None

    def markets(self) -> dict[str, int]:
        return {market: len(positions) for market, positions in sorted(self._by_seq.items())}

    def position(self) -> int:
        return len(self._offsets) - 1

    def _read(self, position: int) -> Entry:
        with self._lock:
            start, stop = self._offsets[position : position + 2]
            self._buffer.seek(start + 2 * position)
            record = self._buffer.read(stop - start + 1)
        answer, _, event = record.partition(b"\n")
        fields = orjson.loads(answer)
        return Entry(
            fields["market"], fields.get("event", "dataset"), fields["id"], fields["seq"], event, answer
        )

    def find(self, names: Names) -> list[Entry]:
        held = [(self._by_name[kind], ids) for kind, ids in names.items() if kind in self._by_name]
        return [self._read(known[id]) for known, ids in held for id in filter(known.__contains__, ids)]

    def after(self, position: int) -> list[Entry]:
        return page_of(map(self._read, range(position, min(position + PAGE_ENTRIES, self.position()))))

    def after_seq(self, market: str, seq: int) -> list[Entry]:
        return page_of(map(self._read, self._by_seq.get(market, [])[seq : seq + PAGE_ENTRIES]))

    def snapshot_seqs(self, market: str) -> list[int]:
        return sorted(self._snapshots.get(market, ()))

    def snapshot(self, market: str, seq: int) -> Snapshot | None:
        with self._lock:
            earlier = [taken for taken in self.snapshot_seqs(market) if taken <= seq]
            return Snapshot(market, earlier[-1], self._snapshots[market][earlier[-1]]) if earlier else None

    def rejection_source(self) -> str | None:
        return self._source

    def rejections(self, receipts: Collection[Receipt]) -> dict[Receipt, bytes]:
        return {receipt: self._rejections[receipt] for receipt in receipts if receipt in self._rejections}

    def commit(self, changes: Commit) -> None:
        texts = [b""] * (2 * sum([len(run.ids) for run in changes.runs]) + 1)
        at = 0
        for run in changes.runs:
            stop = at + 2 * len(run.ids)
            texts[at:stop:2], texts[at + 1 : stop : 2], at = run.answers, run.events, stop
        with self._lock:
            end, first = self._offsets[-1], self.position()
            try:
                self._buffer.seek(end + 2 * first)
                self._buffer.write(b"\n".join(texts))
                self._buffer.flush()
            except OSError as error:
                raise StateError(
                    f"cannot write a temporary file in {gettempdir()}: {error.strerror}"
                ) from error
            self._offsets.fromlist(list(islice(accumulate(map(len, texts), initial=end), 2, None, 2)))
            for run in changes.runs:
                positions = list(range(first, first := first + len(run.ids)))
                self._by_name.setdefault(run[:2], {}).update(zip(run.ids, positions, strict=True))
                self._by_seq.setdefault(run.market, array("q")).fromlist(positions)
            for market, seq in changes.dropped_snapshots:
                del self._snapshots[market][seq]
            for market, seq, data in changes.snapshots:
                self._snapshots.setdefault(market, {})[seq] = data
        if changes.drop_rejections:
            self._rejections, self._source = {}, None
        if changes.rejections:
            self._rejections.update(changes.rejections)
            self._source = changes.source

    def reader(self) -> "MemoryJournal":
        return self

    def close(self) -> None:
        """The buffer goes with the last reader."""
