"""What buyers want, pay and get at given prices."""

import numpy as np

from ..kernel.compiler import Ints, Rows, compiled, helper
from .catalogue import COLUMNS, Catalogue
from .results import Allocation


@helper
def owed(price: int, value: int, budget: int) -> int:
    """A price's share of a buyer's desire. Past her budget more makes no difference, but could overflow."""
    return min(price, budget + 1) * (value >= price)


@compiled(f"void({COLUMNS}, int64[::1], int64[::1])")
def _add_desires(
    starts: Ints, buyers: Rows, values: Ints, budgets: Ints, prices: Ints, desires: Ints
) -> None:
    for j in range(len(prices)):
        for slot in range(starts[j], starts[j + 1]):
            if values[slot] < prices[j]:
                break
            desires[buyers[slot]] += owed(prices[j], values[slot], budgets[buyers[slot]])


def desires_of(catalogue: Catalogue, prices: Ints) -> Ints:
    """What each buyer would pay without a budget; exact as far as it is within her budget."""
    desires = np.zeros_like(catalogue.budgets)
    _add_desires(*catalogue.columns, prices, desires)
    return desires


def revenue_of(catalogue: Catalogue, prices: Ints) -> int:
    return int(np.minimum(desires_of(catalogue, prices), catalogue.budgets).sum())


def wanted(catalogue: Catalogue, prices: Ints) -> tuple[Ints, Rows]:
    """The slots whose value reaches the price, and their datasets."""
    datasets = np.arange(catalogue.datasets, dtype=np.int32).repeat(np.diff(catalogue.starts))
    slots = np.flatnonzero(catalogue.values >= prices[datasets])
    return slots, datasets[slots]


@compiled("void(int32[::1], int64[::1], int64[::1])")
def _pay_in_order(buyers: Rows, amounts: Ints, residuals: Ints) -> None:
    for i in range(len(buyers)):
        amounts[i] = min(amounts[i], residuals[buyers[i]])
        residuals[buyers[i]] -= amounts[i]


def allocation_of(catalogue: Catalogue, prices: Ints) -> Allocation:
    """Each buyer's fractional knapsack: most value for the price first, and of equals the earlier dataset."""
    slots, datasets = wanted(catalogue, prices)
    buyers, values = catalogue.buyers[slots], catalogue.true_values[slots]
    if len(catalogue.budgets):
        # Anyone would take a free dataset, so one that nobody values goes to the first buyer.
        spare = np.flatnonzero((prices == 0) & (np.diff(catalogue.starts) == 0)).astype(np.int32)
        buyers, datasets = np.append(buyers, np.zeros_like(spare)), np.append(datasets, spare)
        values = np.append(values, np.ones_like(spare))
    order = np.lexsort((prices[datasets] / values, buyers))
    buyers, datasets = buyers[order], datasets[order]
    asked = prices[datasets]
    paid = asked.copy()
    _pay_in_order(buyers, paid, catalogue.budgets.copy())
    # Short of the whole by a millionth is not the whole, even where floats cannot tell.
    fractions = np.where(paid == asked, 1, np.minimum(paid / np.maximum(asked, 1), np.nextafter(1, 0)))
    some = fractions > 0
    return Allocation(buyers[some], datasets[some], fractions[some], paid[some])
