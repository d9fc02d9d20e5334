"""A ledger that is one of many on its journal, and holds only the markets that come its way.

A batch takes its markets, catches up on what others have committed, decides, and commits. The journal
refuses a seq that it has already, so a writer that was wrong about its right can cause no second price.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

from ..events.limits import is_market
from ..journal import Names, SharedJournal
from ..market.market import Market
from . import recovery
from .ledger import Ledger
from .windows import Window

# To fetch a commit, in the units of `Market.work_us`. It brings on the snapshots of a market whose
# events come one at a time, which another writer would be slow to take over.
_FETCH_US = 300


class SharedLedger(Ledger, ABC):
    journal: SharedJournal

    @abstractmethod
    def _is_current(self, name: str) -> bool:
        """Whether a market that this batch has yet to take is as the journal has it."""

    def _start_batch(self) -> None:
        super()._start_batch()
        self._taken: set[str] = set()  # in this batch
        self._stored_markets: int | None = None
        self._new_markets = 0

    def _read_back(self) -> None:
        """Each market is read when it is next needed."""

    def _take(self, names: Collection[str]) -> None:
        wanted = [name for name in names if not (name in self._taken or self._is_current(name))]
        if wanted := list(filter(is_market, wanted)):
            self._catch_up(self.journal.take(wanted))

    def _catch_up(self, seqs: Mapping[str, int]) -> None:
        for name, seq in seqs.items():
            # Put aside meanwhile, so that a failure leaves no market half read.
            held = self._markets.pop(name, None)
            if held and held.counters.seq == seq:
                self._markets[name] = held
            elif seq:
                market = recovery.rebuild(self.journal, name, seq, self._workspace, held)
                if market is not held:
                    self._adopt(market, self.journal.snapshot_seqs(name))
                self._markets[name] = market
            self._taken.add(name)

    def _begin(self) -> None:
        for name in self.journal.surrendered():
            self._forget(name)
        super()._begin()

    def _forget(self, name: str) -> None:
        self._markets.pop(name, None)
        self._checkpoints.pop(name, None)

    def _found(self, market: Market) -> None:
        super()._found(market)
        self._new_markets += 1

    def _market_count(self) -> int:
        if self._stored_markets is None:
            self._stored_markets = self.journal.market_count()
        return self._stored_markets + self._new_markets

    def market(self, name: str) -> Market:
        self._take([name])
        return super().market(name)


class LeasedLedger(SharedLedger):
    """Nobody else should write to a market that it has taken, until its journal surrenders that."""

    def _is_current(self, name: str) -> bool:
        return name in self._markets

    def _start_batch(self) -> None:
        self._source = self.journal.rejection_source()
        super()._start_batch()

    def _catch_up(self, seqs: Mapping[str, int]) -> None:
        super()._catch_up(seqs)
        self._changes.source = self._changes.source or self.journal.rejection_source()

    def _look_up(self, names: Names, parsed: list[Window]) -> None:
        self._take({market for market, _ in names})
        super()._look_up(names, parsed)

    def _commit(self) -> None:
        for market in {run.market for run in self._changes.runs}:
            self._markets[market].work_us += _FETCH_US
        super()._commit()

    def close(self) -> None:
        """With no last snapshots: the markets may have new writers by now."""
        self.journal.close()
