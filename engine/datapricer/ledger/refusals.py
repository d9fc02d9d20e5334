"""The latest rejections, for people to look back on. They are in no journal."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..events.limits import MAX_MARKETS

KEPT_REFUSALS = 6  # for each market


class Refusal(NamedTuple):
    time_s: float
    market: str
    id: str | None
    message: str


class Refusals:
    """Each market has its own, so that a flood in one hides none in another."""

    def __init__(self) -> None:
        self._by_market: dict[str, deque[Refusal]] = {}  # the one that had the latest comes last

    def add(self, refusal: Refusal) -> None:
        own = self._by_market.pop(refusal.market, None) or deque(maxlen=KEPT_REFUSALS)
        own.append(refusal)
        self._by_market[refusal.market] = own
        if len(self._by_market) > 2 * MAX_MARKETS:  # a rejected event may name any market
            del self._by_market[next(iter(self._by_market))]

    def add_all(self, later: "Refusals") -> None:
        for own in later._by_market.values():
            for refusal in own:
                self.add(refusal)

    def of(self, market: str) -> list[Refusal]:
        """From the newest."""
        return list(reversed(self._by_market.get(market, ())))

    def of_latest(self, is_wanted: Callable[[str], bool]) -> list[Refusal]:
        """Those of the wanted market that had one last."""
        market = next(filter(is_wanted, reversed(self._by_market)), None)
        return [] if market is None else self.of(market)
