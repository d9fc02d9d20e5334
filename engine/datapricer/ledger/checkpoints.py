"""When a market's snapshot is taken, and which old ones stay.

Both are decided from a market's own estimate of the work it has done, not from a clock, so the
same events in the same batches give the same file.
"""

from ..journal import Commit, Snapshot
from ..market import snapshot
from ..market.market import Market

_WORK_PER_COST = 25  # snapshots take about a 25th of the time; recovery redoes at most 25 snapshots' worth
_KEPT_GAP_US = 100_000


class Checkpoints:
    """One market's snapshots. The latest is for recovery; older ones bound the time of `explain`."""

    def __init__(self, market: Market, seqs: list[int], *, durable: bool) -> None:
        self._market = market
        self._earlier, self._latest = [0, 0, *seqs][-2:]
        self._durable = durable

    def _size_bytes(self) -> int:
        market = self._market
        memories = market.policies.size_bytes()
        if market.books:
            memories += market.books.holds.size_bytes() + market.books.listings.size_bytes()
            memories += 16 * len(market.buyers)
        return 55 * len(market.buyers) + 12 * market.buyers.interests.count + memories

    def due(self, *, closing: bool = False) -> bool:
        market = self._market
        if not self._durable:
            due = market.work_us >= _KEPT_GAP_US and market.work_us >= self._size_bytes()
        else:
            due = market.work_us >= (200 + self._size_bytes() // 100) * (1 if closing else _WORK_PER_COST)
        return due and market.counters.seq != self._latest

    def add(self, changes: Commit) -> None:
        market, seq = self._market, self._market.counters.seq
        # Old snapshots may fill a megabyte for each second of pricing.
        gap_us = max(_KEPT_GAP_US, self._size_bytes())
        changes.snapshots.append(Snapshot(market.name, seq, snapshot.dump(market)))
        between_us = (self._latest - self._earlier) * market.work_us / (seq - self._latest)
        if self._latest and between_us < gap_us / 2:
            changes.dropped_snapshots.append((market.name, self._latest))
        else:
            self._earlier = self._latest
        self._latest, market.work_us = seq, 0
