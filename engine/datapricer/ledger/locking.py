"""An owner whose markets are its own for one batch at a time, under the database's locks.

What may take long is done with no lock held: parsing, compiling, and loading a market that is new to this
process or far ahead of it. A load runs on another thread, and only the calls for that market wait for it.
"""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress

from ..events.errors import StateError
from ..events.limits import is_market
from ..journal import Commit, Locked, LockingJournal, Names, Undone
from ..kernel.compiler import before_loading
from ..kernel.offers import Workspace
from ..market.market import Market
from . import recovery
from .checkpoints import Checkpoints
from .owners import Owner, Taken
from .turns import Later

_LOADING_THREADS = 8
_NEAR_US = 50_000  # the catching up that one batch may do itself
_NEAR_EVENTS = 32  # so few are never worth a load
# Others go on writing during a load. After so many in a row the lock must stop them, or they might always
# stay ahead.
_LOADS_IN_A_ROW = 3


def _load(journal: LockingJournal, name: str, seq: int, known: Market | None) -> Market:
    workspace = Workspace()  # the ledger's own is in use on its thread
    if known:
        known.workspace = workspace
    with closing(journal.loader()) as reader:
        return recovery.rebuild(reader, name, seq, workspace, known)


class ByLock(Owner):
    attempts = 5
    takes_all_at_once = True  # or two batches could deadlock
    journal: LockingJournal

    def __init__(self, journal: LockingJournal, imposed_policy: str | None = None) -> None:
        super().__init__(journal)
        self._imposed_policy = imposed_policy
        self._threads = ThreadPoolExecutor(_LOADING_THREADS, "datapricer-load")
        self._loads: dict[str, Future[Market]] = {}
        self._loads_in_a_row = Counter[str]()
        self._written: set[str] = set()
        # The rest is for one batch.
        self._current: set[str] = set()
        self._locked: Locked | None = None
        self._let_go = False

    def begin(self, *, after_failure: bool) -> None:
        for name in self.journal.surrendered():
            self.markets.drop(name)
            self._loads.pop(name, None)

    def take(self, names: Names) -> Taken:
        self._locked = self.journal.lock(names)
        before_loading.set(self._unlock_early)
        self._catch_up(self._locked.seqs)
        return Taken(self._locked.source, self._locked.has_some)

    def current(self, name: str) -> Market | None:
        if name not in self._current and is_market(name):
            self._catch_up(self.journal.take([name]))
        return self.markets.by_name.get(name)

    def _catch_up(self, seqs: Mapping[str, int]) -> None:
        """Raises `Later` if any of the markets must be loaded first."""
        self._start_loads(seqs)
        awaited = {name: self._loads[name] for name in seqs if name in self._loads}
        if awaited:
            raise Later(awaited)
        for name, seq in seqs.items():
            self.markets.catch_up(name, seq)
            self._current.add(name)
            del self._loads_in_a_row[name]

    def _start_loads(self, seqs: Mapping[str, int]) -> None:
        left_us: float = _NEAR_US
        for name, seq in seqs.items():
            self._collect_load(name)
            if name in self._loads or not seq:
                continue
            cost_us = self._cost_to_reach_us(name, seq)
            if cost_us <= left_us:
                left_us -= cost_us
            else:
                known = self.markets.drop(name)
                self._loads[name] = self._threads.submit(_load, self.journal, name, seq, known)
                self._loads_in_a_row[name] += 1

    def _collect_load(self, name: str) -> None:
        """The writer tells a failure to those who waited. Whoever comes later gets a new load."""
        if name not in self._loads or not self._loads[name].done():
            return
        load = self._loads.pop(name)
        if not load.exception():
            self.markets.adopt(load.result(), self.journal.snapshot_seqs(name))

    def _cost_to_reach_us(self, name: str, seq: int) -> float:
        """At most; or 0 where a load would not help."""
        market = self.markets.by_name.get(name)
        if market is None or market.counters.seq > seq:
            return math.inf
        events = seq - market.counters.seq
        if events <= _NEAR_EVENTS or self._loads_in_a_row[name] >= _LOADS_IN_A_ROW:
            return 0
        policy = market.policies.by_name[self._imposed_policy or market.counters.policy]
        return events * policy.cost_us(len(market.buyers))

    def _unlock_early(self) -> None:
        self._let_go = True
        self.journal.unlock()

    def market_count(self) -> int:
        return self.journal.market_count()

    def market_names(self) -> Collection[str]:
        return self.journal.markets().keys()

    def commit(self, changes: Commit) -> None:
        if self._let_go and self._locked:
            again = self.journal.lock({(market, ""): () for market in self._locked.seqs})
            if again.seqs != self._locked.seqs or again.source != self._locked.source:
                raise Undone(
                    f"{self.journal.name}: others kept writing while this process had let go of the lock"
                )
        super().commit(changes)
        self._written |= changes.markets()

    def release(self) -> None:
        before_loading.set(None)
        self.journal.unlock()
        self._current.clear()
        self._locked = None
        self._let_go = False

    def leave(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        with suppress(StateError):  # snapshots only make the next start quicker
            self.begin(after_failure=False)
            for name in sorted(self._written & self.markets.by_name.keys()):
                self._leave_snapshot(self.markets.by_name[name])

    def _leave_snapshot(self, market: Market) -> None:
        """Unless it would save little, or another process has written since and so will leave its own."""
        if market.work_us < _NEAR_US or not self.markets.checkpoints[market.name].due(closing=True):
            return
        try:
            locked = self.journal.lock({(market.name, ""): ()})
            checkpoints = Checkpoints(market, self.journal.snapshot_seqs(market.name), durable=True)
            if locked.seqs[market.name] == market.counters.seq and checkpoints.due(closing=True):
                changes = Commit()
                checkpoints.add(changes)
                self.journal.commit(changes)
        finally:
            self.journal.unlock()
