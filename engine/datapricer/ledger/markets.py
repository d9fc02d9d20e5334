"""The markets that a ledger has in memory. Each is a copy of what its journal holds, and may be dropped."""

from ..journal import Journal
from ..kernel.offers import Workspace
from ..market.market import Market
from . import recovery
from .checkpoints import Checkpoints


class Markets:
    def __init__(self, journal: Journal) -> None:
        self.by_name: dict[str, Market] = {}
        self.checkpoints: dict[str, Checkpoints] = {}
        self.workspace = Workspace()
        self._journal = journal

    def blank(self, name: str) -> Market:
        return Market(name, self.workspace)

    def adopt(self, market: Market, snapshot_seqs: list[int]) -> None:
        market.workspace = self.workspace
        self.by_name[market.name] = market
        self.checkpoints[market.name] = Checkpoints(market, snapshot_seqs, durable=self._journal.durable)

    def drop(self, name: str) -> Market | None:
        self.checkpoints.pop(name, None)
        return self.by_name.pop(name, None)

    def catch_up(self, name: str, seq: int) -> None:
        """Make a market what it is after its event `seq` in the journal. A failure leaves it dropped."""
        known = self.by_name.get(name)
        if known and known.counters.seq == seq:
            return
        checkpoints = self.checkpoints.get(name)
        self.drop(name)
        if not seq:
            return
        market = recovery.rebuild(self._journal, name, seq, self.workspace, known)
        if market is known and checkpoints:
            self.by_name[name] = market
            self.checkpoints[name] = checkpoints
        else:
            self.adopt(market, self._journal.snapshot_seqs(name))

    def renew_workspace(self) -> None:
        """After a failure, which may have left its buffers in any state."""
        self.workspace = Workspace()
        for market in self.by_name.values():
            market.workspace = self.workspace
