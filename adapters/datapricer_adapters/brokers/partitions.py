"""Which markets come on which partitions, between which a broker keeps no order.

A *note* goes with each committed offset. It names some of the partition's latest markets, each with the seq
that it had reached: `eu:17 us:4`. Engines read each other's notes, and those of their own earlier runs.
"""

import logging
import re
from collections.abc import Iterable

_log = logging.getLogger("datapricer")

_MOST_MARKETS = 100_000  # a rejected event may name any
_MARKETS_A_NOTE = 12  # so that it is at most about 1,000 bytes
_NOTED = re.compile(r"([A-Za-z0-9_-]+):([0-9]{1,19})")


def seqs_in(note: str | None) -> dict[str, int]:
    """By market. Another program's note has none."""
    entries = map(_NOTED.fullmatch, (note or "").split())
    return {entry[1]: int(entry[2]) for entry in entries if entry}


class PartitionWatch:
    def __init__(self) -> None:
        self.changes = 0
        self.notes: dict[int, str] = {}  # by partition, for its next commit
        self.noted_seqs: dict[str, int] = {}  # by market, from the notes that were there on joining
        self._partitions: dict[str, int] = {}  # by market, where it was last seen
        self._warned: set[str] = set()

    def see_batch(self, places: Iterable[tuple[str, int, int]]) -> None:
        """Each market in a batch, with a partition that it came on and its seq."""
        entries: dict[int, list[str]] = {}
        for market, partition, seq in places:
            self.see(market, partition)
            entries.setdefault(partition, []).append(f"{market}:{seq}")
        for partition, found in entries.items():
            self.notes[partition] = " ".join(found[:_MARKETS_A_NOTE])

    def see(self, market: str, partition: int) -> None:
        if market not in self._partitions and len(self._partitions) >= _MOST_MARKETS:
            return
        before = self._partitions.get(market, partition)
        self._partitions[market] = partition
        if before == partition:
            return
        self.changes += 1
        if market not in self._warned:
            self._warned.add(market)
            _log.warning(
                "a market's events come on several partitions, so they may be taken out of order; make the "
                "market the key of each record, and have all senders hash keys alike (in librdkafka, set "
                "partitioner=murmur2_random)",
                extra={"market": market, "partitions": sorted([before, partition])},
            )
