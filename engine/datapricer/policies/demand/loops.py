"""The model for one listing, compiled. In NumPy, a price took a hundred calls on tiny arrays.

`own_parts` is `model.posterior` for a single listing, on a finer grid.
"""

import math
from typing import TypeAlias

import numpy as np

from ...kernel.compiler import Flags, Floats, Ints, compiled, helper
from .model import WIDEST_LOG_PRICE, Grid
from .spells import ANONYMOUS, MOST_VIEWS_FACTOR, NAMED, PRICE, SALES, SEQ, WIDTH

GRID = Grid.of(31)
_POINTS, _LOG_WEIGHTS = GRID

Curve: TypeAlias = tuple[float, float, float, float, float]
"""A listing's list price, mean level and mean log appeal, and its shop's slope and spread of levels."""
_CURVE = "UniTuple(float64, 5)"
_INTS, _FLOATS = "int64[::1]", "float64[::1]"


@helper
def _log_price(price: float, list_price: float) -> float:
    return min(max(math.log(price / list_price), -WIDEST_LOG_PRICE), WIDEST_LOG_PRICE)


@compiled(
    f"Tuple(({_FLOATS}, {_FLOATS}, float64, float64))"
    f"({_INTS}, {_CURVE}, Tuple(({_INTS}, {_FLOATS}, {_FLOATS})), UniTuple(float64, 3), boolean)"
)
def own_parts(
    spells: Ints,
    curve: Curve,
    eras: tuple[Ints, Floats, Floats],
    counting: tuple[float, float, float],
    named_only: bool,
) -> tuple[Floats, Floats, float, float]:
    """By point of the grid, the chance of that own level and the rate of the own appeal's distribution.

    Then that distribution's shape, and the variance of the own level.
    """
    list_price, level, log_appeal, slope, level_spread = curve
    era_seqs, era_levels, era_appeals = eras
    prior_shape, usual_rate, weight = counting
    own_factors = np.exp(-slope * level_spread * _POINTS)
    log_chances = _LOG_WEIGHTS.copy()
    rates = np.full(len(_POINTS), prior_shape)
    shape = prior_shape
    for start in range(0, len(spells), WIDTH):
        era = np.searchsorted(era_seqs, spells[start + SEQ], "right") - 1
        sales = spells[start + SALES]
        views = spells[start + NAMED] + (0 if named_only else spells[start + ANONYMOUS])
        believable_views = min(max(views, sales), (sales + 1) * MOST_VIEWS_FACTOR / usual_rate)
        wanting = weight * believable_views * math.exp(log_appeal + era_appeals[era])
        gap = _log_price(spells[start + PRICE], list_price) - level - era_levels[era]
        odds = math.exp(slope * gap) / (slope - 1)
        shape += weight * sales
        for point in range(len(_POINTS)):
            willing = 1 / (1 + odds * own_factors[point])
            rates[point] += wanting * willing
            if sales:
                log_chances[point] += weight * sales * math.log(willing)

    log_chances -= shape * np.log(rates)
    chances = np.exp(log_chances - log_chances.max())
    chances /= chances.sum()
    mean_point = (chances * _POINTS).sum()
    variance = level_spread**2 * (chances * (_POINTS - mean_point) ** 2).sum()
    return chances, rates, shape, variance


@compiled(f"{_FLOATS}({_FLOATS}, {_CURVE}, {_FLOATS}, float64)")
def sales_at(prices: Floats, curve: Curve, own_appeals: Floats, caution: float) -> Floats:
    """For each view, times exp(-caution x log price squared). `own_appeals` are weighted by their chances."""
    list_price, level, log_appeal, slope, level_spread = curve
    own_factors = np.exp(-slope * level_spread * _POINTS)
    sales = np.zeros(len(prices))
    for place in range(len(prices)):
        log_price = _log_price(prices[place], list_price)
        odds = math.exp(slope * (log_price - level)) / (slope - 1)
        for point in range(len(_POINTS)):
            sales[place] += own_appeals[point] / (1 + odds * own_factors[point])
        sales[place] *= math.exp(log_appeal - caution * log_price**2)
    return sales


@compiled(f"{_FLOATS}({_FLOATS}, {_INTS}, Tuple(({_INTS}, {_INTS}, {_INTS}, boolean[::1])), boolean)")
def payments_at(prices: Floats, rows: Ints, means: tuple[Ints, Ints, Ints, Flags], whole: bool) -> Floats:
    """What the active buyers in these rows would pay on average, if willing. The prices must rise.

    It counts one more who can pay any price, so that none is 0.
    """
    available, held, short, active = means
    able = 1
    # By the first price that they cannot pay: how many those are, and all that they have.
    dropping, left = np.zeros(len(prices)), np.zeros(len(prices))
    for row in rows:
        if active[row]:
            able += 1
            residual = float(available[row] + (held[row] - short[row]))
            if residual < prices[-1]:
                place = np.searchsorted(prices, residual, "right")
                dropping[place] += 1
                left[place] += residual
    paid = prices * (able - dropping.cumsum())
    if not whole:
        paid += left.cumsum()
    payments: Floats = paid / able
    return payments
