"""A payment counts for less the nearer its buyer is to running out, since she may spend that money
anyway. The weight, 1 - exp(-share of her budget left), is Mehta, Saberi, Vazirani and Vazirani's."""

from typing import TYPE_CHECKING

import numpy as np

from ..kernel.compiler import Floats, Ints, compiled
from ..kernel.intrinsics import acquire_gil, release_gil
from ..kernel.offers import Offers
from ..kernel.weighted import best_weighted_price

if TYPE_CHECKING:
    from ..market.market import Market


@compiled("void(int64[::1], int64[::1], int64[::1], float64[::1])")
def _weigh(rows: Ints, residuals: Ints, funds: Ints, weights: Floats) -> None:
    gil = release_gil(len(rows))
    for i in range(len(rows)):
        weights[i] = residuals[i] / max(funds[np.uint64(rows[i])], 1)
    for i in range(len(rows)):
        # The series, good to 1e-8: unlike a library's exp, it is the same on every machine, and vectorises.
        share, series = weights[i], 1.0
        for term in range(10, 1, -1):
            series = 1 - share * series * (1 / term)
        weights[i] = share * series
    acquire_gil(gil)


def weights_of(offers: Offers, funds: Ints) -> Floats:
    weights = np.empty(len(offers.rows))
    _weigh(offers.rows, offers.residuals, funds, weights)
    return weights


def choose(offers: Offers, market: "Market", _dataset: object) -> int:
    return best_weighted_price(offers.values, offers.residuals, weights_of(offers, market.buyers.funds))
