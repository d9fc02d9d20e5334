"""A ledger that is one of many on its journal, and holds only the markets that come its way."""

from collections.abc import Collection

from ..journal import Names, SharedJournal
from ..market.market import Market
from .ledger import Ledger
from .windows import Window

# To fetch a commit, in the units of `Market.work_us`. It brings on the snapshots of a market whose
# events come one at a time, which another writer would be slow to take over.
_FETCH_US = 300


class SharedLedger(Ledger):
    journal: SharedJournal

    def _start_batch(self) -> None:
        self._source = self.journal.rejection_source()
        super()._start_batch()
        self._blank: set[str] = set()  # taken in this batch, and found to have no events
        self._others: int | None = None  # the number of markets that are not held here

    def _read_back(self) -> None:
        """Each market is read when it is next needed."""

    def _take(self, names: Collection[str]) -> None:
        if wanted := {name for name in names if name not in self._markets} - self._blank:
            seqs = self.journal.take(wanted)
            self._rebuild(seqs)
            self._blank.update(name for name, seq in seqs.items() if not seq)
            if self._others is not None:
                self._others -= sum(map(bool, seqs.values()))
            self._changes.source = self._changes.source or self.journal.rejection_source()

    def _begin(self) -> None:
        for name in self.journal.surrendered():
            self._markets.pop(name, None)
            self._checkpoints.pop(name, None)
        super()._begin()

    def _look_up(self, names: Names, parsed: list[Window]) -> None:
        self._take({market for market, _ in names})
        super()._look_up(names, parsed)

    def _market_count(self) -> int:
        if self._others is None:
            self._others = self.journal.market_count() - len(self._markets.keys() - self._blank)
        return self._others + len(self._markets)

    def _commit(self) -> None:
        for market in {run.market for run in self._changes.runs}:
            self._markets[market].work_us += _FETCH_US
        super()._commit()

    def market(self, name: str) -> Market:
        self._take([name])
        return super().market(name)

    def close(self) -> None:
        """With no last snapshots: the markets may have new writers by now."""
        self.journal.close()
