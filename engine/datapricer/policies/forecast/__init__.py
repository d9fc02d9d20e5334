"""Weights from the upper bound on what an earlier period says is still to come.

The bound's weight on a buyer is what a unit of her payment now is worth: near 0 if later datasets
will take all her budget anyway. The balance weights are mixed in, as the past may mislead.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...kernel.offers import Offers
from ...kernel.weighted import best_weighted_price
from .. import balance

if TYPE_CHECKING:
    from ...events.runs import Dataset
    from ...market.market import Market

_TRUST = 0.7
_FULL = 1 - math.exp(-1)  # the balance weight of an untouched budget


def choose(offers: Offers, market: "Market", dataset: "Dataset") -> int:
    weights = balance.weights_of(offers, market.buyers.funds)
    if plan := market.plan(dataset):
        # The last of a plan's weights is NaN, and stands for every buyer who came after it.
        planned = plan.weights.take(offers.rows, mode="clip") * _FULL
        weights = np.where(np.isnan(planned), weights, _TRUST * planned + (1 - _TRUST) * weights)
    return best_weighted_price(offers.values, offers.residuals, weights)
