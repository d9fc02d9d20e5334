"""Of k candidate prices, one drawn with odds of gain ** (k - 1), after Iwata, Tanigawa and Yoshida."""

import hashlib

import numpy as np

from ..kernel.curve import all_gains
from ..kernel.offers import Offers
from .base import Arrival, Policy


class Randomized(Policy):
    def choose(self, offers: Offers, arrival: Arrival) -> int:
        prices, gains, _ = all_gains(offers)
        if not len(prices):
            return 0
        # From the name, not from a generator's state, so that no restart or retry can shift it.
        name = f"{arrival.seed} {arrival.market} dataset {arrival.id}".encode()
        draw = (int.from_bytes(hashlib.sha256(name).digest()[:8]) >> 11) / 2**53
        shares = gains.astype(float) / float(gains.max())
        odds = np.exp((len(prices) - 1) * np.log(shares)).cumsum()
        return int(prices[min(odds.searchsorted(draw * odds[-1], "right"), len(prices) - 1)])


POLICY = Randomized
