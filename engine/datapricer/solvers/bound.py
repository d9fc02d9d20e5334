"""An upper bound on any prices' revenue, and the search for its least value.

min(budget, desire) is at most (1 - w) * budget + w * desire for any w from 0 to 1. With such a
weight for each buyer the datasets no longer interact, so the best revenue is at most

    sum of (1 - w[i]) * budget[i]  +  sum over j of max over p of p * (sum of w[i] with v[i][j] >= p).

This is the Lagrangian dual of the linear relaxation, and its least value is that program's optimum.
It is convex in the weights but has corners, so the search follows a smoothed copy that sharpens.
"""

import math
import time
from fractions import Fraction

import numpy as np

from ..kernel.compiler import Floats, Ints, Rows, compiled
from ..kernel.intrinsics import acquire_gil, release_gil
from .catalogue import Catalogue, is_price

_u = np.uint64

_WEIGHT_BITS = 29  # sums of up to 2**24 such weights are exact in a float
_STEPS, _SMALL_WORK = 200, 10**7
_SOFTNESS, _PACE = (0.01, 0.0003), (0.4, 0.008)  # at the first step and at the last
_NEGLIGIBLE = 12.0  # a share of e**-12 is left out


@compiled(
    "void(int64[::1], int32[::1], int64[::1], float64[::1], float64, float64[::1], float64[::1], int64[::1])",
    allocates=False,
)
def _sweep(
    starts: Ints,
    buyers: Rows,
    values: Ints,
    pairs: Floats,
    softness: float,
    scratch: Floats,
    maxima: Floats,
    prices: Ints,
) -> None:
    """Each dataset's best weighted earnings and their price; and each buyer's desire if prices
    were drawn by a softmax of the earnings, as sharp as `softness` times their maximum.

    `pairs` has each buyer's weight and then her desire, so that one fetch from memory brings both.
    """
    gil = release_gil(len(values))
    for j in range(len(maxima)):
        start, count = starts[j], starts[j + 1] - starts[j]
        total, best, price = 0.0, 0.0, 0
        for k in range(count):
            total += pairs[_u(2 * buyers[_u(start + k)])]
            scratch[_u(k)] = earned = values[_u(start + k)] * total
            if earned > best:
                best, price = earned, values[_u(start + k)]
        maxima[j], prices[j] = best, price
        if softness == 0 or count == 0:
            continue
        sharpness, mass, reach = 1 / (softness * best) if best else 0.0, 0.0, 0
        for k in range(count):
            gap = (best - scratch[_u(k)]) * sharpness
            scratch[_u(k)] = 0.0
            if gap < _NEGLIGIBLE and is_price(values, start + k, start + count):
                share = math.exp(-gap)
                scratch[_u(k)], mass, reach = share * values[_u(start + k)], mass + share, k
        expected = 0.0
        for k in range(reach, -1, -1):
            expected += scratch[_u(k)] / mass
            pairs[_u(2 * buyers[_u(start + k)] + 1)] += expected
    acquire_gil(gil)


class Bound:
    """The least bound found so far. `value` holds from the start, and `descend` lowers it."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._budgets = catalogue.budgets.astype(np.float64)
        self._scratch = np.empty(np.diff(catalogue.starts).max(initial=0))
        self._maxima, self._prices = np.empty(catalogue.datasets), np.empty(catalogue.datasets, np.int64)
        self._wants = np.bincount(catalogue.buyers, catalogue.values, len(self._budgets))
        # Weight 1 suits a buyer who cannot run out, and 0 one who is sure to.
        starts = np.ones_like(self._budgets), (self._wants <= self._budgets).astype(np.float64)
        self._least, self.weights = min(((self._evaluate(w)[0], w) for w in starts), key=lambda pair: pair[0])

    def _evaluate(self, weights: Floats, softness: float = 0.0) -> tuple[float, Floats]:
        """The bound, roughly, and the smoothed copy's gradient."""
        pairs = np.zeros(2 * len(weights))
        pairs[::2], desires = weights, pairs[1::2]
        _sweep(*self._catalogue.columns[:3], pairs, softness, self._scratch, self._maxima, self._prices)
        return float(((1 - weights) * self._budgets).sum() + self._maxima.sum()), desires - self._budgets

    def prices(self, weights: Floats) -> Ints:
        """The best for these weights: a good place for a search to start."""
        self._evaluate(weights)
        return self._prices.copy()

    def value(self) -> int:
        """The bound, with every rounding error on the safe side."""
        units = np.rint(self.weights * 2**_WEIGHT_BITS).astype(np.int64)
        self._evaluate(units / 2**_WEIGHT_BITS)
        pairs = zip((2**_WEIGHT_BITS - units).tolist(), self._catalogue.budgets.tolist(), strict=True)
        kept = Fraction(sum(unit * budget for unit, budget in pairs), 2**_WEIGHT_BITS)
        # A maximum has been rounded twice and their sum once, each time by at most 2**-53 of it.
        earned = Fraction(math.fsum(self._maxima.tolist())) * (1 + Fraction(1, 2**51))
        return min(math.floor(kept + earned), int(self._catalogue.budgets.sum()))

    def descend(self, deadline_s: float, steps: int | None = None) -> Floats:
        """Projected Adam, which moves buyers of all sizes at one pace. Short of time, it cools faster.

        Returns the last weights, which on a smoothed copy are steadier than the least bound's.
        """
        steps = steps or max(_STEPS, min(5 * _STEPS, _SMALL_WORK // (len(self._catalogue.values) + 1)))
        weights = np.where(self._wants <= self._budgets, 1.0, 0.5)
        drift, spread, start_s = np.zeros_like(weights), np.zeros_like(weights), time.monotonic()
        for step in range(1, steps + 1):
            if (now_s := time.monotonic()) >= deadline_s:
                break
            done = max(step / steps, (now_s - start_s) / (deadline_s - start_s))
            value, gradient = self._evaluate(weights, _between(_SOFTNESS, done))
            if value < self._least:
                self._least, self.weights = value, weights
            drift += 0.2 * (gradient - drift)
            spread += 0.05 * (gradient**2 - spread)
            move = drift / (1 - 0.8**step) / (np.sqrt(spread / (1 - 0.95**step)) + 1e-9)
            # Small weights take small steps, since it is their ratios that decide prices.
            weights = np.clip(weights - _between(_PACE, done) * (weights + 0.15) * move, 0, 1)
        return weights


def _between(ends: tuple[float, float], done: float) -> float:
    return ends[0] * math.pow(ends[1] / ends[0], done)
