"""What the Prometheus metrics of `serve` and `web` have in common.

Counts are plain numbers until they are asked for, so that no event pays for a lock.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import TYPE_CHECKING

from datapricer.events import TYPES, to_decimal

if TYPE_CHECKING:
    from prometheus_client import Metric

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Apart, since a counter must never fall.
_TAKINGS = {"revenue": "A market's revenue before refunds", "refunds": "What a market has refunded"}
_OUTCOMES = (
    "priced",
    "budgets_exhausted",
    "no_demand",
    "listed",
    "holdout",
    "repriced",
    "delisted",
    "applied",
    "duplicate",
    "rejected",
)
_OUTCOME_OF_TYPE = dict.fromkeys(TYPES, "applied") | {"reprice": "repriced", "delist": "delisted"}
_BOUNDS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, float("inf"))


class Latencies:
    def __init__(self) -> None:
        self.sum_s = 0.0
        self._counts = [0] * len(_BOUNDS_S)

    def add(self, seconds: float) -> None:
        self._counts[bisect_left(_BOUNDS_S, seconds)] += 1
        self.sum_s += seconds

    def buckets(self) -> list[tuple[str, int]]:
        bounds = [str(bound).replace("inf", "+Inf") for bound in _BOUNDS_S]
        return list(zip(bounds, accumulate(self._counts), strict=True))


def by_outcome(counts: Counter[str]) -> dict[str, int]:
    """From the outcomes of `Answers` to all of the metric's own."""
    shown = dict.fromkeys(_OUTCOMES, 0)
    for outcome, count in counts.copy().items():
        shown[_OUTCOME_OF_TYPE.get(outcome, outcome)] += count
    return shown


def money(takings: Mapping[str, tuple[int, int]]) -> Iterator["Metric"]:
    """From each market's takings and refunds, in millionths."""
    from prometheus_client.core import CounterMetricFamily

    for part, (name, meaning) in enumerate(_TAKINGS.items()):
        family = CounterMetricFamily(f"datapricer_{name}", f"{meaning}, as a float.", labels=["market"])
        for market, amounts in takings.items():
            family.add_metric([market], float(to_decimal(amounts[part])))
        yield family
