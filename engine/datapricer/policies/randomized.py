"""Of k candidate prices, one drawn with odds of gain ** (k - 1), after Iwata, Tanigawa and Yoshida."""

import hashlib
from typing import TYPE_CHECKING

import numpy as np

from ..kernel.curve import all_gains
from ..kernel.offers import Offers

if TYPE_CHECKING:
    from ..events.runs import Dataset
    from ..market.market import Market


def choose(offers: Offers, market: "Market", dataset: "Dataset") -> int:
    prices, gains, _ = all_gains(offers)
    if not len(prices):
        return 0
    # From the name, not from a generator's state, so that no restart or retry can shift it.
    name = f"{market.seed(dataset)} {dataset.market} {dataset.type} {dataset.id}".encode()
    draw = (int.from_bytes(hashlib.sha256(name).digest()[:8]) >> 11) / 2**53
    odds = np.exp((len(prices) - 1) * np.log(gains / gains.max())).cumsum()
    return int(prices[min(odds.searchsorted(draw * odds[-1], "right"), len(prices) - 1)])
