"""Generated sales for a generated marketplace.

Buyers answer prices, so an engine prices the log as it is written, with the default policy.
"""

import heapq
import math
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

SETTINGS = {"type": "settings", "id": "live", "sales": "reported", "window": 5 * _LATEST, "tick": 0.01}


class Shoppers:
    """Their true values differ from those listed, which run high by `bias`, and not all look at a dataset."""

    def __init__(self, seed: int, bias: float = 0) -> None:
        self._rng, self._bias = random.Random(f"sales {seed}"), bias
        self._budgets: dict[str, int] = {}
        self._cents: dict[str, int] = {}  # left to spend
        self._interests: dict[str, dict[str, float]] = defaultdict(dict)  # by topic
        self._orders, self._numbers = count(1), count()
        self._datasets = 0
        self._later: list[tuple[int, int, Event]] = []  # a heap

    def register(self, buyer: Event) -> None:
        self._cents[buyer["id"]] = self._budgets[buyer["id"]] = 100 * buyer["budget"]
        for topic, interest in buyer.get("interests", {}).items():
            self._interests[topic][buyer["id"]] = interest

    def start_period(self) -> None:
        self._cents = self._budgets.copy()

    def shop(self, dataset: Event, decision: Decision) -> list[Event]:
        """The reports that are due before the next dataset."""
        for delay, report in self._reports(dataset, int(100 * (decision.price or 0))):
            heapq.heappush(self._later, (self._datasets + delay, next(self._numbers), report))
        self._datasets += 1
        return self.due(self._datasets)

    def due(self, datasets: float = math.inf) -> list[Event]:
        reports = []
        while self._later and self._later[0][0] < datasets:
            reports.append(heapq.heappop(self._later)[2])
        return reports

    def _reports(self, dataset: Event, price_cents: int) -> Iterator[tuple[int, Event]]:
        """Each with the number of datasets that come before it is reported."""
        rng, values = self._rng, defaultdict(float, dataset.get("values", {}))
        for topic, precision in dataset.get("topics", {}).items():
            for buyer, interest in self._interests[topic].items():
                values[buyer] += dataset["records"] * interest * precision
        for buyer, value in values.items():
            true_cents = 100 * value * rng.lognormvariate(0, _ERROR) / (1 + self._bias)
            willing = true_cents >= price_cents and rng.random() < _LOOKS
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
    shoppers, engine, unsent = Shoppers(seed), Engine(spill=True), [SETTINGS]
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
                unsent = shoppers.shop(event, decision)
        finally:
            loop.run(engine.close())
    yield from unsent
    yield from shoppers.due()
