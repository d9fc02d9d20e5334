"""How long suggested prices must run, to show how sales answer price."""

import math
from collections.abc import Sequence
from statistics import NormalDist

_NORMAL_95 = NormalDist().inv_cdf(0.95)
# A trial should show how far sales fall for each 1% of price, to within so many per cent, nine times in ten.
_WANTED_MARGIN = 0.5
_LEAST_VARIANCE = 1e-6


def purchases_needed(changes: Sequence[float], sales: Sequence[int]) -> int | None:
    """For listings whose prices change by these shares, and that have sold so much. None if none would do.

    The slope of log sales on log price has a variance of 1 / (the steps' variance x the purchases). The sales
    before, which they are held against, are taken to add as much again.
    """
    all_sales = sum(sales)
    if not all_sales:
        return None
    pairs = [(math.log1p(change), sold / all_sales) for change, sold in zip(changes, sales, strict=True)]
    mean = sum(step * share for step, share in pairs)
    variance = sum((step - mean) ** 2 * share for step, share in pairs)
    if variance < _LEAST_VARIANCE:
        return None
    purchases = 2 * (_NORMAL_95 / _WANTED_MARGIN) ** 2 / variance
    return round(float(f"{purchases:.2g}"))
