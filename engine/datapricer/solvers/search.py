"""Pricing one dataset at a time against all the others: the greedy, and local search."""

import time

import numpy as np

from ..kernel.compiler import Ints, Rows, compiled
from ..kernel.search import best_price
from .catalogue import COLUMNS, Catalogue
from .demand import desires_of, owed


@compiled(f"int64({COLUMNS}, int64[::1], int64[::1], int64, int64)")
def _reprice(
    starts: Ints,
    buyers: Rows,
    values: Ints,
    budgets: Ints,
    prices: Ints,
    desires: Ints,
    first: int,
    last: int,
) -> int:
    """Give each dataset the price that earns most from what the others leave. Returns how many moved."""
    moved, left = 0, np.empty(np.diff(starts[first : last + 1]).max(), np.int64)
    for j in range(first, last):
        start, stop, old, earned = starts[j], starts[j + 1], prices[j], 0
        for slot in range(start, stop):
            buyer = buyers[slot]
            share = owed(old, values[slot], budgets[buyer])
            left[slot - start] = residual = max(budgets[buyer] - (desires[buyer] - share), 0)
            earned += min(share, residual)
        price, gain = best_price(values[start:stop], left[: stop - start])
        if gain > earned:
            prices[j], moved = price, moved + 1
            for slot in range(start, stop):
                budget = budgets[buyers[slot]]
                desires[buyers[slot]] += owed(price, values[slot], budget) - owed(old, values[slot], budget)
    return moved


def greedy(catalogue: Catalogue) -> Ints:
    """The online greedy's prices, but 0 where it would find every budget spent."""
    prices, desires = np.zeros(catalogue.datasets, np.int64), np.zeros_like(catalogue.budgets)
    for span in catalogue.spans():
        _reprice(*catalogue.columns, prices, desires, *span)
    return prices


def improve(catalogue: Catalogue, prices: Ints, deadline_s: float, few: int = 0) -> None:
    """In place, until a round moves only `few` prices. Wherever it is stopped, `prices` are no worse."""
    desires, moved = desires_of(catalogue, prices), few + 1
    while moved > few:
        moved = 0
        for span in catalogue.spans():
            if time.monotonic() >= deadline_s:
                return
            moved += _reprice(*catalogue.columns, prices, desires, *span)
