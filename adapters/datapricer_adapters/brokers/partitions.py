"""Noticing a market whose events come on several partitions, between which a broker keeps no order."""

import logging
from collections.abc import Iterable

_log = logging.getLogger("datapricer")

_MOST_MARKETS = 100_000  # a rejected event may name any
_MOST_LATEST = 15  # so that their names fit in a note of 1,000 bytes


class PartitionWatch:
    def __init__(self) -> None:
        self.changes = 0
        self.latest: dict[int, list[str]] = {}  # by partition, some markets of its latest batch
        self._partitions: dict[str, int] = {}  # by market, where it was last seen
        self._warned: set[str] = set()

    def see_batch(self, places: Iterable[tuple[str, int]]) -> None:
        """Each event's market and partition."""
        self.latest = {}
        for market, partition in dict.fromkeys(places):
            self.see(market, partition)
            latest = self.latest.setdefault(partition, [])
            if len(latest) < _MOST_LATEST:
                latest.append(market)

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
