"""A payment counts for less the nearer its buyer is to running out, since she may spend that money
anyway. The weight, 1 - exp(-share of her budget left), is Mehta, Saberi, Vazirani and Vazirani's."""

from typing import ClassVar

import numpy as np

from ..kernel.compiler import Floats, Ints, Kernels, compiled
from ..kernel.intrinsics import acquire_gil, release_gil
from ..kernel.offers import Offers
from ..kernel.selling import Rule, ints, rule
from ..kernel.weighted import best_weighted_price
from .base import Arrival, Policy


@compiled("void(int64[::1], int64[::1], int64[::1], float64[::1])")
def weigh(rows: Ints, residuals: Ints, funds: Ints, weights: Floats) -> None:
    gil = release_gil(len(rows))
    for i in range(len(rows)):
        weights[i] = min(residuals[i] / max(funds[np.uint64(rows[i])], 1), 1.0)
    for i in range(len(rows)):
        # The series, good to 1e-8: unlike a library's exp, it is the same on every machine, and vectorises.
        share, series = weights[i], 1.0
        for term in range(10, 1, -1):
            series = 1 - share * series * (1 / term)
        weights[i] = share * series
    acquire_gil(gil)


@rule
def _rule(count: int, rows: int, values: int, residuals: int, buyers: int, funds: int) -> int:
    weights = np.empty(count)
    weigh(ints(rows, count), ints(residuals, count), ints(funds, buyers), weights)
    return best_weighted_price(ints(values, count), ints(residuals, count), weights)


class Balance(Policy):
    rule: ClassVar[Rule | None] = _rule
    kernels: ClassVar[Kernels] = _rule, weigh, best_weighted_price

    def weights(self, offers: Offers, arrival: Arrival) -> Floats:
        weights = np.empty(len(offers.rows))
        weigh(offers.rows, offers.residuals, arrival.funds, weights)
        return weights

    def choose(self, offers: Offers, arrival: Arrival) -> int:
        return best_weighted_price(offers.values, offers.residuals, self.weights(offers, arrival))


POLICY = Balance
