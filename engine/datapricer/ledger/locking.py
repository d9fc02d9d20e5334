"""A shared ledger whose markets are its own for one batch at a time, under the database's locks.

What may take long is done with no lock held: parsing, the first reading of a market, and compiling.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..events.answers import Answers
from ..journal import Locked, LockingJournal, Names, Undone
from ..kernel.compiler import before_loading
from .jobs import Job, Write
from .ledger import Steps
from .shared import SharedLedger
from .windows import Window

_ATTEMPTS = 5


class LockingLedger(SharedLedger):
    journal: LockingJournal
    _ahead_bytes = math.inf  # all of a batch's markets are locked at once, or two batches could deadlock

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
                if type(job) is Write:
                    job.answers = Answers()

    def _look_up(self, names: Names, parsed: list[Window]) -> None:
        self._take({market for market, _ in names if market not in self._markets})
        self._locked = self.journal.lock(names)
        before_loading.set(self._unlock_early)
        self._catch_up(self._locked.seqs)
        self._changes.source = self._locked.source
        if self._locked.has_some:
            self._past.look_up(names)
        self._foresee(names, parsed)

    def _catch_up(self, seqs: Mapping[str, int]) -> None:
        unread = (name for name in seqs if name not in self._markets and name not in self._taken)
        if self._locked and any(map(seqs.get, unread)):
            self._unlock_early()  # a read in this batch is the first to need that market
        super()._catch_up(seqs)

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

    def market_names(self) -> list[str]:
        return sorted(self.journal.markets().keys() | {run.market for run in self._changes.runs})
