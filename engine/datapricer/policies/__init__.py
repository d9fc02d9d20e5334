"""The policies by name. Each returns a dataset's price, or 0 if nobody who values it can pay.

A policy changes nothing, so that a quote can ask it and recovery need not.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..kernel.offers import Offers
from . import balance, forecast, greedy, monopoly, randomized

if TYPE_CHECKING:
    from ..events.runs import Dataset
    from ..market.market import Market

POLICIES: dict[str, Callable[[Offers, "Market", "Dataset"], int]] = {
    "greedy": greedy.choose,
    "randomized": randomized.choose,
    "balance": balance.choose,
    "forecast": forecast.choose,
    "monopoly": monopoly.choose,
}
