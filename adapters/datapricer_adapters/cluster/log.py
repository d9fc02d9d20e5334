"""One market's records in the journal's stream, with their index and the market's snapshots."""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Awaitable, Collection
from contextlib import suppress

from datapricer import StateError
from datapricer.journal import PAGE_BYTES, PAGE_ENTRIES, Entry, Snapshot, damaged, page_of

from . import records
from .index import Index, Segment, key_of
from .records import Record
from .store import Store, Write

# The most that a new owner must read to bring the stored index up to date.
_UNINDEXED_RECORDS, _UNINDEXED_BYTES = 32, PAGE_BYTES
_CACHE_BYTES = 16 * 2**20
_RECORD_BYTES, _ENTRY_BYTES = 800, 300  # in memory, beyond their texts


class Cache:
    """The records read last, by place. Retries come in runs, and a new owner reads the latest twice."""

    def __init__(self) -> None:
        self._records: OrderedDict[int, tuple[Record, int]] = OrderedDict()
        self._bytes = 0

    def get(self, place: int) -> Record | None:
        return found[0] if (found := self._records.get(place)) else None

    def load(self, place: int, data: bytes) -> Record:
        if not (record := self.get(place)):
            record = records.load(data)
            size = len(data) + _RECORD_BYTES + _ENTRY_BYTES * len(record.entries)
            self._records[place], self._bytes = (record, size), self._bytes + size
            while self._bytes > _CACHE_BYTES and len(self._records) > 1:
                self._bytes -= self._records.popitem(last=False)[1][1]
        return record


class Log:
    def __init__(self, store: Store, cache: Cache, market: str) -> None:
        self.market, self.index = market, Index()
        self._store, self._cache = store, cache
        self._indexed, self._format = False, 1
        self._unsaved: list[Segment] = []  # full ones
        self._drafts: list[int] = []  # the places of stored segments that are not full
        self._unindexed_records = self._unindexed_bytes = 0

    async def load(self, last: int = 0, *, use_index: bool = True) -> None:
        """`last` is the place of its last record, if that has just been read."""
        store, newest, size_bytes = self._store, self._cache.get(last), 0
        if not newest:
            if not (fetched := await store.last("record", self.market)):
                return
            last, newest, size_bytes = fetched[0], self._cache.load(*fetched), len(fetched[1])
        self._format = newest.format
        if use_index and newest.indexed:
            found = store.read("index", self.market, 1, None, sure=False)
            stored = {place: Segment.load(data) async for place, data in found}
            self.index, self._indexed = Index(stored.values()), True
            self._drafts = [place for place, segment in stored.items() if not segment.full]
        if self.index.place < newest.previous:
            async for place, data in store.read("record", self.market, self.index.place + 1, newest.previous):
                self._add(place, self._cache.load(place, data), len(data))
        if self.index.place < last:
            self._add(last, newest, size_bytes)

    def next_record(self, commit: str) -> Record:
        return Record(self.market, commit, self.index.place, self.index.seq, self._indexed, self._format)

    def _lacking(self, seq: int) -> StateError:
        return damaged(self._store.name, f"market {self.market!r} lacks events after {seq}")

    def _add(self, place: int, record: Record, size_bytes: int) -> None:
        if (record.market, record.previous) != (self.market, self.index.place):
            raise self._lacking(self.index.seq)
        self._unindexed_records += 1
        self._unindexed_bytes += size_bytes
        if full := self.index.add(place, record):
            self._unsaved.append(full)
            self._unindexed_records = self._unindexed_bytes = 0

    def _index_is_due(self) -> bool:
        return self._unindexed_records >= _UNINDEXED_RECORDS or self._unindexed_bytes >= _UNINDEXED_BYTES

    async def _save_index(self) -> None:
        store, drafts = self._store, list[int]()
        with suppress(StateError):  # it only makes a takeover quicker, and the next commit tries again
            while self._unsaved:
                await store.put([Write("index", self.market, self._unsaved[0].dump())])
                del self._unsaved[0]
            if self._index_is_due():
                draft = Write("index", self.market, self.index.open_segment().dump())
                drafts += filter(None, await store.put([draft]))
                self._unindexed_records = self._unindexed_bytes = 0
            outdated, self._drafts, self._indexed = self._drafts, drafts, True
            await store.delete(outdated)

    def appended(self, place: int, record: Record, size_bytes: int) -> list[Awaitable[None]]:
        """Take note of a record that has been stored. Returns the tidying that is then due."""
        dropped = [
            self.index.snapshots[seq] for seq in record.dropped_snapshots if seq in self.index.snapshots
        ]
        self._add(place, record, size_bytes)
        self._format = record.format
        tidying: list[Awaitable[None]] = [self._store.delete(parts.places) for parts in dropped]
        return [*tidying, self._save_index()] if self._unsaved or self._index_is_due() else tidying

    async def _records(self, first: int, count: int) -> list[Record]:
        """From this number on: at least one, and up to `count`."""
        places, found, size_bytes = self.index.places[first : first + count], list[Record](), 0
        while len(found) < len(places) and (record := self._cache.get(places[len(found)])):
            found.append(record)
        if not found:
            async for place, data in self._store.read(
                "record", self.market, places[0], places[0], len(places)
            ):
                if place != places[len(found)] or size_bytes >= PAGE_BYTES:
                    break
                found.append(self._cache.load(place, data))
                size_bytes += len(data)
        if not found:
            raise self._lacking(self.index.seqs[first - 1] if first else 0)
        return found

    def candidates(self, names: Collection[tuple[str, str]]) -> list[int]:
        """The numbers of the records that may hold these types and ids."""
        return sorted(set(self.index.records_with([key_of(*name) for name in names])))

    async def record(self, number: int) -> Record:
        return (await self._records(number, 1))[0]

    async def after_seq(self, seq: int) -> list[Entry]:
        seqs, entries = self.index.seqs, list[Entry]()
        first, last = bisect_right(seqs, seq), min(bisect_left(seqs, seq + PAGE_ENTRIES), len(seqs) - 1)
        if first <= last:
            for record in await self._records(first, min(last - first + 1, PAGE_ENTRIES)):
                entries += record.entries[max(seq - (record.seq - len(record.entries)), 0) :][:PAGE_ENTRIES]
        return page_of(entries[:PAGE_ENTRIES])

    async def snapshot(self, seq: int) -> Snapshot | None:
        for taken in sorted((taken for taken in self.index.snapshots if taken <= seq), reverse=True):
            # The market's writer may have dropped it since the index was read.
            data = await self._store.get_parts("snapshot", self.market, self.index.snapshots[taken])
            if data is not None:
                return Snapshot(self.market, taken, data)
        return None
