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

    def add_if_due(self, changes: Commit, *, closing: bool = False) -> None:
        market = self._market
        size_bytes = 55 * len(market.buyers) + 12 * market.buyers.interests.count + market.memory_bytes()
        cost_us = 200 + size_bytes // 100
        # Old snapshots may fill a megabyte for each second of pricing.
        gap_us = max(_KEPT_GAP_US, size_bytes)
        due_us = cost_us * (1 if closing else _WORK_PER_COST) if self._durable else gap_us
        seq = market.counters.seq
        if market.work_us < due_us or seq == self._latest:
            return
        changes.snapshots.append(Snapshot(market.name, seq, snapshot.dump(market)))
        if (
            self._latest
            and (self._latest - self._earlier) * market.work_us / (seq - self._latest) < gap_us / 2
        ):
            changes.dropped_snapshots.append((market.name, self._latest))
        else:
            self._earlier = self._latest
        self._latest, market.work_us = seq, 0
