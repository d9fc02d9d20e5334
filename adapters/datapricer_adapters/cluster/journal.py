"""The journal in a JetStream stream.

A commit is one record for each of its markets, on that market's subject. The record is stored only
if the subject's last is the one that its writer knows, so of two writers one always fails. That,
and no lease, is what keeps a dataset from a second price.
"""

import secrets
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Coroutine, Iterable
from typing import Any, TypeVar

from datapricer import StateError
from datapricer.events import is_market
from datapricer.journal import Commit, Entry, Keep, Names, Receipt, Snapshot, damaged, whole, without_event

from ..brokers.address import Broker
from ..brokers.base import each
from ..brokers.topics import Topics
from ..loop import Loop
from . import records
from .index import ABOUT, RECEIPT
from .log import Cache, Log
from .records import Record
from .scan import Scan
from .store import Store, Write
from .streams import BEGUN, COPY, DONE

T = TypeVar("T")

_MARKETS_AT_ONCE = 64


class JetStreamJournal:
    """It connects when it is first asked something. With `write`, it makes its stream if that is missing."""

    durable = True

    def __init__(self, broker: Broker, topics: Topics, *, write: bool) -> None:
        self.name = str(broker)
        self._broker, self._topics, self._write = broker, topics, write
        self._store, self._cache, self._scan = Store(broker, topics, write=write), Cache(), Scan()
        self._loop: Loop | None = None  # the caller may be on any thread, and may block its own loop
        self._logs: dict[str, Log] = {}
        self._source: str | None = None
        self._listed: list[str] = []
        self._lasts: dict[str, int] = {}  # for a reader, the places of the listed markets' last records
        self._blank: list[str] = []  # taken lately, with no record
        self._surrendered: deque[str] = deque()

    def _run(self, call: Coroutine[Any, Any, T]) -> T:
        self._loop = self._loop or Loop()
        return self._loop.run(call)

    def _run_each(self, calls: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
        return self._run(each(calls, _MARKETS_AT_ONCE))  # which bounds what is in memory

    def take(self, markets: Collection[str]) -> dict[str, int]:
        logs = [Log(self._store, self._cache, market) for market in markets]
        # Any other name would not be one level of a subject, and nothing is stored under it.
        self._run_each(log.load(self._lasts.pop(log.market, 0)) for log in logs if is_market(log.market))
        for log in logs:
            self._logs[log.market], self._source = log, self._source or log.index.source
        self._blank += (log.market for log in logs if not log.index.place)
        return {log.market: log.index.seq for log in logs}

    def _logs_of(self, markets: Collection[str]) -> dict[str, Log]:
        if missing := [market for market in markets if market not in self._logs]:
            # A reader that has listed the markets goes through them in order.
            start = bisect_left(self._listed, missing[0])
            ahead = self._listed[start : start + _MARKETS_AT_ONCE]
            self.take({*missing, *(market for market in ahead if market not in self._logs)})
        return self._logs

    def _log(self, market: str) -> Log:
        return self._logs_of([market])[market]

    def surrender(self, markets: Iterable[str]) -> None:
        """For any thread to call."""
        self._surrendered.extend(markets)

    def surrendered(self) -> list[str]:
        markets = [self._surrendered.popleft() for _ in range(len(self._surrendered))]
        blank = [
            market for market in self._blank if market in self._logs and not self._logs[market].index.place
        ]
        for market in markets + blank:
            self._logs.pop(market, None)
        self._blank = []
        return markets

    def market_count(self) -> int:
        return self._run(self._store.market_count())

    def markets(self) -> dict[str, int]:
        async def last_seq(market: str) -> int:
            last = await self._store.last("record", market)
            self._lasts[market] = last[0] if last and not self._write else 0
            return self._cache.load(*last).seq if last else 0

        markets = self._listed = self._run(self._store.markets())
        seqs = self._run_each(map(last_seq, markets))
        return {market: seq for market, seq in zip(markets, seqs, strict=True) if seq}

    def position(self) -> int:
        return sum(self.markets().values())

    def _candidates(self, names: Iterable[tuple[str, str, str]]) -> list[tuple[Log, int]]:
        by_market = defaultdict(list)
        for market, kind, id in names:
            by_market[market].append((kind, id))
        logs = self._logs_of(by_market)
        return [(logs[market], n) for market, own in by_market.items() for n in logs[market].candidates(own)]

    def find(self, names: Names, keep: Keep = whole) -> list[Entry]:
        wanted = {(*kind, id) for kind, ids in names.items() for id in ids}
        return self._search(wanted, lambda entry: (entry.market, entry.type, entry.id), keep)

    def about(self, subjects: Names) -> list[Entry]:
        wanted = {(market, ABOUT.format(kind), id) for (market, kind), ids in subjects.items() for id in ids}

        def name_of(entry: Entry) -> object:
            asked = (entry.market, entry.type) in subjects  # or else its event need not be parsed
            return asked and (entry.market, ABOUT.format(entry.type), entry.subject())

        return self._search(wanted, name_of)

    def last_about(self, subjects: Names) -> list[Entry]:
        in_order = sorted(self.about(subjects), key=lambda entry: entry.seq)
        lasts = {(entry.market, entry.type, entry.subject()): entry for entry in in_order}
        return list(map(without_event, lasts.values()))

    def _search(
        self, wanted: set[tuple[str, str, str]], name_of: Callable[[Entry], object], keep: Keep = whole
    ) -> list[Entry]:
        async def search(log: Log, number: int) -> list[Entry]:
            return [keep(entry) for entry in (await log.record(number)).entries if name_of(entry) in wanted]

        candidates = self._candidates(wanted)  # mostly none, and then the other thread need not wake
        found = self._run_each(search(*candidate) for candidate in candidates) if candidates else []
        return [entry for entries in found for entry in entries]

    def rejection_source(self) -> str | None:
        """Of the markets that have been taken."""
        return self._source

    def rejections(self, receipts: Collection[Receipt]) -> dict[Receipt, bytes]:
        logs = self._logs_of({market for market, _ in receipts})
        names = [(market, RECEIPT, name) for market, name in receipts if logs[market].index.source]
        candidates = [(log, number) for log, number in self._candidates(names) if number >= log.index.lapsed]
        stored = {
            (record.market, name): answer
            for record in self._run_each(log.record(number) for log, number in candidates)
            for name, answer in record.rejections.items()
        }
        return {receipt: stored[receipt] for receipt in receipts if receipt in stored}

    def after(self, position: int) -> list[Entry]:
        if position < self._scan.position:
            self._scan = Scan()
        return self._run(self._scan.page(self._store, position))

    def after_seq(self, market: str, seq: int) -> list[Entry]:
        return self._run(self._log(market).after_seq(seq))

    def snapshot_seqs(self, market: str) -> list[int]:
        return sorted(self._log(market).index.snapshots)

    def snapshot(self, market: str, seq: int, after: int = 0) -> Snapshot | None:
        log = self._log(market)
        saved = self._run(log.snapshot(seq)) if log.index.snapshots else None
        return saved if saved and saved.seq > after else None

    def commit(self, changes: Commit) -> None:
        markets = changes.markets() | {saved.market for saved in changes.snapshots}
        markets |= {market for market, _ in [*changes.dropped_snapshots, *changes.rejections]}
        if changes.drop_rejections:
            markets |= {market for market, log in self._logs.items() if log.index.source}
        logs, commit = self._logs_of(markets), secrets.token_urlsafe(9)
        made = {market: logs[market].next_record(commit) for market in markets}
        for rank, entry in enumerate(changes.entries):
            record = made[entry.market]
            if entry.seq != record.seq + 1:
                raise self._overtaken(entry.market)
            record.entries.append(entry)
            record.ranks.append(rank)
            record.seq = entry.seq
            record.format = max(record.format, entry.format())
        for market, seq in changes.dropped_snapshots:
            made[market].dropped_snapshots.append(seq)
        for (market, name), answer in changes.rejections.items():
            made[market].rejections[name], made[market].source = answer, changes.source
        for record in made.values():
            record.drop_rejections = changes.drop_rejections
        self._run(self._append(made, changes.snapshots))
        if changes.rejections or changes.drop_rejections:
            self._source = changes.source if changes.rejections else None

    async def _append(self, made: dict[str, Record], snapshots: list[Snapshot]) -> None:
        """The record is the commit. What it names is stored before it, and what it outdates goes after."""
        store, tidying, overtaken = self._store, [], []
        stored = await each(store.put_parts("snapshot", saved.market, saved.data) for saved in snapshots)
        for saved, parts in zip(snapshots, stored, strict=True):
            made[saved.market].snapshots.append((saved.seq, parts))
        writes = [
            Write("record", market, records.dump(r), r.previous, r.format) for market, r in made.items()
        ]
        for write, place in zip(writes, await store.put(writes), strict=True):
            record = made[write.market]
            if place:
                tidying += self._logs[write.market].appended(place, record, len(write.data))
            else:
                overtaken.append(write.market)
        await each(tidying)
        if overtaken:
            raise self._overtaken(overtaken[0])

    def _overtaken(self, market: str) -> StateError:
        return StateError(f"{self.name}: another worker has written to market {market!r}")

    def check(self, *, whole: bool = False) -> None:
        """With `whole`, each stored index is held against its records."""

        async def compare(market: str) -> None:
            indexed, afresh = Log(self._store, self._cache, market), Log(self._store, self._cache, market)
            await indexed.load()
            await afresh.load(use_index=False)
            if not indexed.index.agrees_with(afresh.index):
                raise damaged(self.name, f"the index of market {market!r} differs from its events")

        for market in self._run(self._store.markets()) if whole else ():
            self._run(compare(market))

    def reader(self) -> "JetStreamJournal":
        return JetStreamJournal(self._broker, self._topics, write=False)

    def close(self) -> None:
        if loop := self._loop:
            self._loop = None
            loop.run(self._store.close())
            loop.close()


class CopyTarget(JetStreamJournal):
    """Marked as incomplete from its first commit until `finish`. Workers do not start on such a journal."""

    def __init__(self, broker: Broker, topics: Topics) -> None:
        super().__init__(broker, topics, write=True)
        self._begun = False

    def commit(self, changes: Commit) -> None:
        if not self._begun:
            self._run(self._store.put([Write(*COPY, BEGUN)]))
            self._begun = True
        super().commit(changes)

    def finish(self) -> None:
        if (mark := self._run(self._store.last(*COPY))) and mark[1] == BEGUN:
            self._run(self._store.put([Write(*COPY, DONE)]))
