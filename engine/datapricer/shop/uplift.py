"""The gain on list prices, from listings that were drawn at random to be priced or held out.

Each listing gets a *baseline*: a forecast of its revenue from what was known when it joined, by one rule for
both sides. The gain is the ratio of the two sides' revenues per unit of baseline. The draw makes that fair
with any baseline, and a good one makes it precise. The interval is a jackknife's over listings, on the log
scale, with Student's t.
"""

import math
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..kernel.compiler import Floats
from .views import Uplift

_LEAST_SALES, _LEAST_SELLING = 20, 4  # on each side: purchases, and listings with revenue
_WIDEST_MARGIN = math.log(10)  # beyond it, what matters is in listings that have hardly sold
_FITTED_LISTINGS = 5000
_FITTING_STEPS = 40
_NORMAL_95 = 1.644854

Column = TypeVar("Column", float, Floats)


class Members(NamedTuple, Generic[Column]):
    """One listing, or a column for all."""

    held_out: Column
    joined_seq: Column  # 0 until it has
    earlier_sales: Column  # of all members, when it joined
    list_price: Column
    past_revenue: Column
    past_views: Column
    revenue: Column  # since it joined, less refunds
    sales: Column


class _Side(NamedTuple):
    log_ratio: float  # of revenue to baseline
    variance: float
    freedom: float  # the variance's degrees of it


def uplift_of(members: Members[Floats]) -> Uplift:
    is_held = members.held_out > 0
    counts = {"priced": int((~is_held).sum()), "held_out": int(is_held.sum())}
    revenue = np.maximum(members.revenue, 0)
    for side in (is_held, ~is_held):
        if members.sales[side].sum() < _LEAST_SALES or np.count_nonzero(revenue[side]) < _LEAST_SELLING:
            return Uplift(None, None, None, **counts)

    # A wild list price sells nothing, and would swamp its side's baseline.
    has_sold = revenue > 0
    highest_paid = (revenue[has_sold] / members.sales[has_sold]).max()
    list_price = np.minimum(members.list_price, highest_paid)

    baselines = _baselines(members, list_price, revenue)
    held = _side(revenue[is_held], baselines[is_held])
    priced = _side(revenue[~is_held], baselines[~is_held])
    # The few held-out listings may by luck vary little, but their sales come one by one, at list prices.
    usual_price = np.average(list_price[is_held], weights=baselines[is_held])
    held = held._replace(variance=max(held.variance, float(usual_price / revenue[is_held].sum())))
    # At list prices, the others would have varied as the held-out ones do, even if they now vary less.
    size_ratio = float(baselines[is_held].sum() / baselines[~is_held].sum())
    priced = priced._replace(variance=max(priced.variance, held.variance * size_ratio))
    log_gain = priced.log_ratio - held.log_ratio
    variance = held.variance + priced.variance
    held_share = held.variance / variance
    freedom = 1 / (held_share**2 / held.freedom + (1 - held_share) ** 2 / priced.freedom)  # Welch's
    margin = _student_95(freedom) * math.sqrt(variance)
    if margin > _WIDEST_MARGIN:
        return Uplift(None, None, None, **counts)
    return Uplift(
        estimate=_as_share(log_gain),
        low=_as_share(log_gain - margin),
        high=_as_share(log_gain + margin),
        **counts,
    )


def _as_share(log_gain: float) -> float:
    return round(math.expm1(log_gain), 4) + 0.0  # which is never -0.0


def _baselines(members: Members[Floats], list_price: Floats, revenue: Floats) -> Floats:
    """A sum of four forecasts, with the weights of a Poisson regression that does not know the sides."""
    # A crawler's views would swamp a side too.
    past_views = np.minimum(members.past_views, np.quantile(members.past_views, 0.95))
    is_new = members.past_views == 0
    forecasts = np.stack(
        [members.past_revenue, list_price * past_views, list_price * ~is_new, list_price * is_new]
    )
    forecasts *= 1 - members.earlier_sales / (members.sales.sum() + 1)  # its share of the time

    forecasts = forecasts[forecasts.any(axis=1)]
    forecasts /= forecasts.mean(axis=1, keepdims=True)

    # Each step of EM gives a forecast the share of the revenue that it explains, and a little in any case.
    step = len(revenue) // _FITTED_LISTINGS + 1
    some_forecasts, some_revenue = forecasts[:, ::step], revenue[::step] / revenue.mean()
    totals = some_forecasts.sum(axis=1) + 1
    weights = np.ones(len(forecasts))
    for _ in range(_FITTING_STEPS):
        explained = weights * (some_forecasts @ (some_revenue / (weights @ some_forecasts)))
        weights = (explained + 0.01) / totals
    baselines: Floats = weights @ forecasts
    return baselines


def _side(revenue: Floats, baselines: Floats) -> _Side:
    def log_totals_without_each(column: Floats) -> Floats:
        total = column.sum()
        logs: Floats = np.log(np.maximum(total - column, total * 1e-3))
        return logs

    count = len(revenue)
    without_each = log_totals_without_each(revenue) - log_totals_without_each(baselines)
    squares = (without_each - without_each.mean()) ** 2
    # Where a few listings make most of the variance, it is no surer than a variance of so few.
    effective_count = squares.sum() ** 2 / ((squares**2).sum() + 1e-300)
    return _Side(
        log_ratio=math.log(revenue.sum() / baselines.sum()),
        variance=float(squares.sum()) * (count - 1) / count,
        freedom=min(max(3 * float(effective_count), 2), count - 1),
    )


def _student_95(freedom: float) -> float:
    """The 95th percentile of Student's t, by its series in 1 / freedom. It is within 2% from 2 on."""
    z = _NORMAL_95
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + first / freedom + second / freedom**2 + third / freedom**3
