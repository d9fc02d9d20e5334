"""Generated sales for a generated marketplace.

Buyers answer prices, so an engine prices the log as it is written, with the default policy.
"""

import heapq
import random
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import count
from typing import Any, TypeAlias

from datapricer import Decision, Engine

from ..loop import Loop

Event: TypeAlias = dict[str, Any]

_ERROR = 0.2  # of a listed value, against what she will really pay
_LOOKS, _REFUNDS, _CLOSED = 0.8, 0.03, 0.9  # chances
_LATEST = 20  # datasets after which a purchase is reported, at most


class _Shoppers:
    def __init__(self, seed: int) -> None:
        self._rng = random.Random(f"sales {seed}")
        self._cents: dict[str, int] = {}  # left to spend
        self._interests: dict[str, dict[str, float]] = defaultdict(dict)  # by topic
        self._orders = count(1)

    def register(self, buyer: Event) -> None:
        self._cents[buyer["id"]] = 100 * buyer["budget"]
        for topic, interest in buyer.get("interests", {}).items():
            self._interests[topic][buyer["id"]] = interest

    def reports(self, dataset: Event, price_cents: int) -> Iterator[tuple[int, Event]]:
        """Each with the number of datasets that come before it is reported."""
        rng, values = self._rng, defaultdict(float, dataset.get("values", {}))
        for topic, precision in dataset.get("topics", {}).items():
            for buyer, interest in self._interests[topic].items():
                values[buyer] += dataset["records"] * interest * precision
        for buyer, value in values.items():
            willing = 100 * value * rng.lognormvariate(0, _ERROR) >= price_cents and rng.random() < _LOOKS
            if willing and (paid := min(price_cents, self._cents[buyer])):
                self._cents[buyer] -= paid
                number, delay = next(self._orders), rng.randrange(_LATEST)
                order = {
                    "type": "purchase",
                    "id": f"order-{number}",
                    "buyer": buyer,
                    "dataset": dataset["id"],
                }
                yield delay, order | ({"amount": paid / 100} if paid < price_cents else {})
                if rng.random() < _REFUNDS:
                    refund = {"type": "refund", "id": f"refund-{number}", "purchase": order["id"]}
                    yield delay + rng.randrange(5 * _LATEST), refund
        if rng.random() < _CLOSED:
            yield _LATEST, {"type": "close", "id": dataset["id"], "dataset": dataset["id"]}


def with_sales(events: Iterable[Event], seed: int) -> Iterator[Event]:
    """Buyers' true values differ from those listed, and not all of them look at a dataset."""
    shoppers, engine, numbers, datasets = _Shoppers(seed), Engine(spill=True), count(), 0
    later: list[tuple[int, int, Event]] = []
    unsent = [{"type": "settings", "id": "live", "sales": "reported", "window": 5 * _LATEST, "tick": 0.01}]
    with closing(Loop()) as loop:
        loop.run(engine.open())
        try:
            for event in events:
                unsent.append(event)
                if event.get("type") == "buyer":
                    shoppers.register(event)
                    continue
                *_, decision = loop.run(engine.submit_many(unsent))
                assert isinstance(decision, Decision)
                yield from unsent
                for delay, report in shoppers.reports(event, int(100 * (decision.price or 0))):
                    heapq.heappush(later, (datasets + delay, next(numbers), report))
                unsent, datasets = [], datasets + 1
                while later and later[0][0] < datasets:
                    unsent.append(heapq.heappop(later)[2])
        finally:
            loop.run(engine.close())
    yield from unsent
    yield from (report for *_, report in sorted(later))
