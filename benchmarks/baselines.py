"""What a competent NumPy user would write. Nothing here checks its input."""

import numpy as np

from datapricer.pricing.compiler import Ints


def sorted_best_price(values: Ints, residuals: Ints) -> tuple[int, int]:
    """Every candidate's gain from two sorts and prefix sums. Residuals must be positive."""
    stakes = np.minimum(values, residuals)
    order = values.argsort()
    prices, by_value = values[order], stakes[order]
    stakes.sort()
    paid = np.zeros(len(stakes) + 1, np.int64)
    stakes.cumsum(out=paid[1:])
    short = stakes.searchsorted(prices)
    # Among equal values only the first gain is right, but it is also the largest.
    gains = paid[short] + prices * (len(stakes) - short) - (by_value.cumsum() - by_value)
    best = gains.argmax()
    return int(prices[best]), int(gains[best])
