"""A shared ledger whose markets are its own for one batch at a time, under the database's locks.

What may take long is done with no lock held: parsing, compiling, and loading a market that is new to this
process or far ahead of it. A load runs on another thread, and only the calls for that market wait for it.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any

from ..events.errors import StateError
from ..journal import Commit, Locked, LockingJournal, Names, Undone
from ..kernel.compiler import before_loading
from ..kernel.offers import Workspace
from ..market.market import Market
from . import recovery
from .checkpoints import Checkpoints
from .jobs import Job, Write
from .ledger import Steps
from .overrides import Overrides
from .shared import SharedLedger
from .turns import Later
from .windows import Window

_ATTEMPTS = 5
_LOADING_THREADS = 8
_NEAR_US = 50_000  # the catching up that one batch may do itself
_NEAR_EVENTS = 32  # so few are never worth a load
# Others go on writing during a load. After so many in a row the lock must stop them, or they might always
# stay ahead.
_LOADS_IN_A_ROW = 3


def _load(journal: LockingJournal, name: str, seq: int, held: Market | None) -> Market:
    workspace = Workspace()  # the ledger's own is in use on its thread
    if held:
        held.workspace = workspace
    with closing(journal.loader()) as reader:
        return recovery.rebuild(reader, name, seq, workspace, held)


class LockingLedger(SharedLedger):
    journal: LockingJournal
    _ahead_bytes = math.inf  # all of a batch's markets are locked at once, or two batches could deadlock

    def __init__(self, journal: LockingJournal, overrides: Overrides) -> None:
        self._threads = ThreadPoolExecutor(_LOADING_THREADS, "datapricer-load")
        self._loads: dict[str, Future[Market]] = {}
        self._loads_in_a_row = Counter[str]()
        self._written: set[str] = set()
        super().__init__(journal, overrides)

    def _is_current(self, name: str) -> bool:
        return False

    def _start_batch(self) -> None:
        super()._start_batch()
        self._locked: Locked | None = None
        self._let_go = False

    def _attempt(self, jobs: Sequence[Job], results: list[Any]) -> Steps[None]:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                yield from super()._attempt(jobs, results)
                return
            except Undone:
                if not attempts_left:
                    raise
            finally:
                before_loading.set(None)
                self.journal.unlock()
            results.clear()
            for job in jobs:
                if type(job) is Write and job.turn:
                    job.turn.restart()

    def _forget(self, name: str) -> None:
        super()._forget(name)
        self._loads.pop(name, None)

    def _look_up(self, names: Names, parsed: list[Window]) -> None:
        self._locked = self.journal.lock(names)
        before_loading.set(self._unlock_early)
        self._catch_up(self._locked.seqs)
        self._changes.source = self._locked.source
        if self._locked.has_some:
            self._past.look_up(names)
        self._foresee(names, parsed)

    def _catch_up(self, seqs: Mapping[str, int]) -> None:
        left_us: float = _NEAR_US
        for name, seq in seqs.items():
            self._collect_load(name)
            if name in self._loads or not seq:
                continue
            cost_us = self._cost_to_reach_us(name, seq)
            if cost_us <= left_us:
                left_us -= cost_us
            else:
                held = self._markets.pop(name, None)
                self._loads[name] = self._threads.submit(_load, self.journal, name, seq, held)
                self._loads_in_a_row[name] += 1
        if awaited := {name: self._loads[name] for name in seqs if name in self._loads}:
            raise Later(awaited)
        super()._catch_up(seqs)
        for name in seqs:
            del self._loads_in_a_row[name]

    def _collect_load(self, name: str) -> None:
        """The writer tells a failure to those who waited. Whoever comes later gets a new load."""
        if name not in self._loads or not self._loads[name].done():
            return
        load = self._loads.pop(name)
        if not load.exception():
            market = load.result()
            market.workspace = self._workspace
            self._adopt(market, self.journal.snapshot_seqs(name))

    def _cost_to_reach_us(self, name: str, seq: int) -> float:
        """At most; or 0 where a load would not help."""
        market = self._markets.get(name)
        if market is None or market.counters.seq > seq:
            return math.inf
        events = seq - market.counters.seq
        if events <= _NEAR_EVENTS or self._loads_in_a_row[name] >= _LOADS_IN_A_ROW:
            return 0
        policy = market.policies[self._imposed_policy or market.counters.policy]
        return events * policy.cost_us(len(market.buyers))

    def _unlock_early(self) -> None:
        self._let_go = True
        self.journal.unlock()

    def _commit(self) -> None:
        if self._let_go and self._locked:
            again = self.journal.lock({(market, ""): () for market in self._locked.seqs})
            if again[:2] != self._locked[:2]:
                raise Undone(
                    f"{self.journal.name}: others kept writing while this process had let go of the lock"
                )
        super()._commit()
        self._written.update(self._touched)

    def market_names(self) -> list[str]:
        return sorted(self.journal.markets().keys() | {run.market for run in self._changes.runs})

    def close(self) -> None:
        try:
            self._threads.shutdown(cancel_futures=True)
            with suppress(StateError):  # snapshots only make the next start quicker
                self._begin()
                for name in sorted(self._written & self._markets.keys()):
                    self._leave_snapshot(self._markets[name])
        finally:
            self.journal.close()

    def _leave_snapshot(self, market: Market) -> None:
        """Unless it would save little, or another process has written since and so will leave its own."""
        if market.work_us < _NEAR_US or not self._checkpoints[market.name].due(closing=True):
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
