"""One market and one period, as the solvers take it. All amounts are micros."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..events.limits import MAX_BUDGETS_MICROS, UNLIMITED_MICROS
from ..events.money import round_up
from ..kernel.compiler import Ints, Rows, compiled, helper
from ..kernel.intrinsics import without_gil

# The leading parameters of a compiled solver, which `Catalogue.columns` fills.
COLUMNS = "int64[::1], int32[::1], int64[::1], int64[::1]"

_SPAN_VALUES = 2**17


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Dataset j has the slots from `starts[j]` to `starts[j + 1]`, highest value first.

    So those who buy at a price are a prefix of its slots. A price of 0 earns nothing.
    """

    starts: Ints
    buyers: Rows
    values: Ints  # capped and on the tick, and never under the floor
    budgets: Ints
    true_values: Ints  # before the cap and the tick
    floors: Ints  # on the tick
    ticks: Ints

    @property
    def columns(self) -> tuple[Ints, Rows, Ints, Ints]:
        return self.starts, self.buyers, self.values, self.budgets

    @property
    def datasets(self) -> int:
        return len(self.starts) - 1

    def spans(self) -> Iterator[tuple[int, int]]:
        """Runs of datasets short enough that a clock or Ctrl-C between two is heeded in time."""
        cuts = self.starts.searchsorted(np.arange(_SPAN_VALUES, len(self.values), _SPAN_VALUES))
        return pairwise(sorted({0, *cuts.tolist(), self.datasets}))

    def checked(self) -> "Catalogue":
        """Itself, if no sum of payments or desires can overflow."""
        buyers, values, budgets = self.buyers, self.values, self.budgets
        if sum(budgets.tolist()) > MAX_BUDGETS_MICROS:
            raise ValueError("the budgets add up to more than 9 x 10^12")
        # A buyer's desire counts each price up to just over her budget, and must fit 64 bits.
        if (
            len(values)
            and np.bincount(buyers, np.minimum(values, budgets[buyers])).max() > MAX_BUDGETS_MICROS * 1.001
        ):
            raise ValueError("one buyer's values, each cut to her budget, add up to more than 9 x 10^12")
        return self

    def grain(self) -> int:
        """The best revenue is a multiple of this, being a sum of values and budgets."""
        return int(np.gcd(np.gcd.reduce(self.values), np.gcd.reduce(self.budgets))) or 1


@helper
def is_price(values: Ints, slot: int, stop: int) -> bool:
    """Of a dataset's equal values, the last stands for the price."""
    return bool(slot == stop - 1 or values[np.uint64(slot + 1)] != values[np.uint64(slot)])


@helper
def _sort(
    starts: Ints, buyers: Rows, true_values: Ints, values: Ints, floors: Ints, caps: Ints, ticks: Ints
) -> int:
    """Sort each dataset's slots, fill in `values`, and close up those under the floor."""
    kept, start = 0, 0
    for j in range(len(starts) - 1):
        stop = starts[j + 1]
        own_buyers, own_values = buyers[start:stop].copy(), true_values[start:stop].copy()
        for slot in np.argsort(-own_values, kind="mergesort"):
            value = min(own_values[slot], caps[j]) // ticks[j] * ticks[j]
            if value >= max(floors[j], 1):
                buyers[kept], true_values[kept], values[kept] = own_buyers[slot], own_values[slot], value
                kept += 1
        start, starts[j + 1] = stop, kept
    return kept


@compiled("int64(int64[::1], int32[::1], int64[::1], int64[::1], int64[::1], int64[::1], int64[::1])")
def _arrange(
    starts: Ints, buyers: Rows, true_values: Ints, values: Ints, floors: Ints, caps: Ints, ticks: Ints
) -> int:
    # A policy may build catalogues beside a running event loop.
    return without_gil(len(values), _sort, (starts, buyers, true_values, values, floors, caps, ticks))


def _limited(budgets: Ints, buyers: Rows, values: Ints) -> Ints:
    """An unlimited budget is as good as one that covers all her values. If that is too much, it stays."""
    is_unlimited = budgets == UNLIMITED_MICROS
    if not is_unlimited.any():
        return budgets
    totals = np.zeros(len(budgets), np.int64)
    np.add.at(totals, buyers, values)
    fits = np.bincount(buyers, values, len(budgets)) < MAX_BUDGETS_MICROS
    return np.where(is_unlimited & fits, totals, budgets)


def build(
    starts: Ints, buyers: Rows, true_values: Ints, budgets: Ints, floors: Ints, caps: Ints, ticks: Ints
) -> Catalogue:
    """Takes over the arrays, whose slots may be in any order within a dataset."""
    values = np.empty_like(true_values)
    floors = round_up(floors, ticks)
    kept = _arrange(starts, buyers, true_values, values, floors, caps, ticks)
    buyers, true_values, values = buyers[:kept], true_values[:kept], values[:kept]
    if np.array_equal(values, true_values):
        true_values = values
    return Catalogue(starts, buyers, values, _limited(budgets, buyers, values), true_values, floors, ticks)
