"""The continuous greedy, which earns 1 - 1/e of the best revenue in expectation.

Let a dataset have several prices at once, each paid by those who value it so highly. Revenue is
then a monotone submodular function of the set of (dataset, price) pairs, and one price a dataset
is a partition matroid. Each step raises, for every dataset, the chance of the price that adds most
to a random set drawn from the chances so far. Those chances are then the odds of the final draw.
"""

import time

import numpy as np
from numpy.typing import NDArray

from ..events.limits import MAX_BUDGETS_MICROS
from ..kernel.compiler import Flags, Floats, Ints, Rows, compiled
from .catalogue import COLUMNS, Catalogue, is_price
from .demand import revenue_of

_WORK = 10**8  # values swept, unless the least steps and samples need more
_STEPS, _SAMPLES = (20, 100), (1, 16)
_DRAWS = 8


@compiled(f"void({COLUMNS}, boolean[::1], int64[::1])")
def _spend(starts: Ints, buyers: Rows, values: Ints, budgets: Ints, chosen: Flags, residuals: Ints) -> None:
    residuals[:] = budgets
    for j in range(len(starts) - 1):
        owed = 0
        for slot in range(starts[j + 1] - 1, starts[j] - 1, -1):
            if chosen[slot]:
                owed = min(owed, MAX_BUDGETS_MICROS - values[slot]) + values[slot]
            residuals[buyers[slot]] = max(residuals[buyers[slot]] - owed, 0)


def residuals_after(catalogue: Catalogue, chosen: Flags) -> Ints:
    """What buyers keep when every chosen slot's value is a price. The extension is what they do not."""
    residuals = np.empty_like(catalogue.budgets)
    _spend(*catalogue.columns, chosen, residuals)
    return residuals


@compiled(f"void({COLUMNS}, boolean[::1], float64[::1], int64, int64)")
def add_gains(
    starts: Ints,
    buyers: Rows,
    values: Ints,
    residuals: Ints,
    chosen: Flags,
    gains: Floats,
    first: int,
    last: int,
) -> None:
    """Add to `gains` what each price not chosen would bring, in one sweep down each dataset's values.

    Going down, a buyer comes in paying her whole residual, and pays the price once that is lower.
    """
    most = np.diff(starts[first : last + 1]).max() + 1
    turning, turned = np.empty(most, np.int64), np.empty(most, np.int64)  # by slot: buyers, their residuals
    for j in range(first, last):
        start, count = starts[j], starts[j + 1] - starts[j]
        turning[: count + 1], turned[: count + 1] = 0, 0
        rising = values[start : start + count][::-1]
        short, paying = 0, 0
        for k in range(count):
            price, residual = values[start + k], residuals[buyers[start + k]]
            if residual:
                at = k if residual >= price else count - np.searchsorted(rising, residual, "right")
                turning[at] += 1
                turned[at] += residual
            short += residual - turned[k]
            paying += turning[k]
            if not chosen[start + k] and is_price(values, start + k, start + count):
                gains[start + k] += short + price * paying


@compiled("void(int64[::1], int64[::1], float64[::1], uint8[::1])")
def _step(starts: Ints, values: Ints, gains: Floats, counts: NDArray[np.uint8]) -> None:
    for j in range(len(starts) - 1):
        best = starts[j + 1] - 1
        for slot in range(best - 1, starts[j] - 1, -1):
            if gains[slot] > gains[best]:
                best = slot
        if best >= starts[j]:
            counts[best] += 1


class ContinuousGreedy:
    def __init__(self, catalogue: Catalogue, rng: np.random.Generator) -> None:
        self._catalogue, self._rng = catalogue, rng
        self._counts = np.zeros(len(catalogue.values), np.uint8)  # steps in which each slot was the best

    def climb(self, deadline_s: float) -> None:
        catalogue, size = self._catalogue, len(self._counts)
        steps = int(np.clip(_WORK // (_SAMPLES[1] * size), *_STEPS))
        samples = int(np.clip(_WORK // (steps * size), *_SAMPLES))
        for step in range(steps):
            gains, live = np.zeros(size), np.flatnonzero(self._counts)
            for _ in range(samples if step else 1):
                chosen = np.zeros(size, np.bool_)
                chosen[live] = self._rng.integers(steps, size=len(live)) < self._counts[live]
                residuals = residuals_after(catalogue, chosen)
                for span in catalogue.spans():
                    if time.monotonic() >= deadline_s:
                        return
                    add_gains(*catalogue.columns[:3], residuals, chosen, gains, *span)
            _step(catalogue.starts, catalogue.values, gains, self._counts)

    def prices(self) -> Ints:
        """The best of a few draws of one price a dataset. Each alone has the guarantee, in expectation."""
        catalogue = self._catalogue
        live = np.flatnonzero(self._counts)
        ends = np.append(0, self._counts[live].cumsum(dtype=np.int64))
        bounds = ends[live.searchsorted(catalogue.starts)]
        some = np.diff(bounds) > 0

        def draw() -> Ints:
            tickets = self._rng.integers(bounds[:-1][some], bounds[1:][some])
            prices = np.zeros(catalogue.datasets, np.int64)
            prices[some] = catalogue.values[live[ends.searchsorted(tickets, "right") - 1]]
            return prices

        return max((draw() for _ in range(_DRAWS)), key=lambda prices: revenue_of(catalogue, prices))
