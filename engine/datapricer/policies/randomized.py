"""Of k candidate prices, one drawn with odds of gain ** (k - 1), after Iwata, Tanigawa and Yoshida."""

import numpy as np

from ..kernel.curve import all_gains
from ..kernel.offers import Offers
from ..shop.draws import draw
from .base import Arrival, Policy


class Randomized(Policy):
    def choose(self, offers: Offers, arrival: Arrival) -> int:
        prices, gains, _ = all_gains(offers)
        if not len(prices):
            return 0
        drawn = draw(arrival.seed, arrival.market, "dataset", arrival.id)
        shares = gains.astype(float) / float(gains.max())
        odds = np.exp((len(prices) - 1) * np.log(shares)).cumsum()
        return int(prices[min(odds.searchsorted(drawn * odds[-1], "right"), len(prices) - 1)])


POLICY = Randomized
