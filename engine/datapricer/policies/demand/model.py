"""The model of a shop, which fitting and pricing share.

    a spell's sales ~ Poisson(views x appeal x willing(log(price / list price) - level))

A listing's *appeal* is the share of its viewers who want it at all. Its *level* is the log of its best price
over its list price, so 0 means that the list price is right. `willing` is a logistic curve, placed so that
price x willing peaks at that best price. Appeal and level each have a mean, which follows from the shop, the
listing's tags and how dear it is, and a part of the listing's own:

    own appeal ~ Gamma, with mean 1        own level ~ Normal, with mean 0

The own appeal integrates out exactly, and the own level is summed over a grid. Everything is in logs and
relative to list prices, so nothing depends on the currency.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ...kernel.compiler import Floats, Ints

WIDEST_LOG_PRICE = 3.0  # a price further from its list price is taken as so far, and no exponential overflows
NORMAL_95 = 1.644854


class Parameters(NamedTuple):
    """A whole shop's, as it is now."""

    level: float
    level_tilt: float  # for each unit of dearness; list prices that stand out tend to be too far out
    log_appeal: float
    appeal_tilt: float
    log_steepness: float  # of the curve's slope less 1, since with a slope under 1 no price would be best
    log_level_spread: float  # of the own levels
    log_appeal_spread: float

    @property
    def slope(self) -> float:
        return 1 + math.exp(self.log_steepness)

    @property
    def level_spread(self) -> float:
        return math.exp(self.log_level_spread)

    @property
    def appeal_shape(self) -> float:
        """Of the Gamma distribution."""
        return math.exp(-2 * self.log_appeal_spread)


class Dearness(Struct, array_like=True):
    """How far a list price stands above the shop's usual one, in standard deviations of their logs."""

    centre: float
    scale: float

    @classmethod
    def among(cls, list_prices_micros: list[int]) -> "Dearness":
        """By quantiles, which a wild list price does not move."""
        low, centre, high = np.quantile(np.log(np.array(list_prices_micros, float)), [0.16, 0.5, 0.84])
        return cls(centre=float(centre), scale=max(float(high - low) / 2, 0.5))

    def of(self, list_price_micros: int) -> float:
        deviations = (math.log(list_price_micros) - self.centre) / self.scale
        return min(max(deviations, -2.5), 2.5)


class Grid(NamedTuple):
    """The own levels that are tried, in standard deviations."""

    points: Floats
    log_weights: Floats

    @classmethod
    def of(cls, count: int) -> "Grid":
        points = np.linspace(-3.1, 3.1, count)
        return cls(points, -(points**2) / 2)


class Posterior(NamedTuple):
    """What listings' spells say of their own parts. Each array has a column for each point of the grid."""

    willing: Floats  # by spell
    chances: Floats  # by listing: of that own level
    # By listing: given that own level, the own appeal is Gamma with this shape (one column) and rate.
    shapes: Floats
    rates: Floats


def willing(gaps: Floats, parameters: Parameters, grid: Grid) -> Floats:
    """Of those who want a listing, the share who pay. A gap is a log price less the listing's mean level."""
    slope = parameters.slope
    odds_at_mean = np.exp(slope * gaps) / (slope - 1)
    own_factors = np.exp(-slope * parameters.level_spread * grid.points)
    shares: Floats = 1 / (1 + odds_at_mean[:, None] * own_factors)
    return shares


def posterior(
    gaps: Floats, wanting: Floats, sales: Floats, firsts: Ints, parameters: Parameters, grid: Grid
) -> Posterior:
    """The arrays are by spell, and `firsts` has each listing's first. `wanting` is views x mean appeal."""
    shares = willing(gaps, parameters, grid)
    prior_shape = parameters.appeal_shape
    shapes = prior_shape + np.add.reduceat(sales, firsts)[:, None]
    rates = prior_shape + np.add.reduceat(wanting[:, None] * shares, firsts)
    log_chances = np.add.reduceat(sales[:, None] * np.log(shares), firsts)
    log_chances += grid.log_weights - shapes * np.log(rates)
    chances = np.exp(log_chances - log_chances.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    return Posterior(shares, chances, shapes, rates)


def count_weight(rate: float) -> float:
    """A viewer buys once or not at all, so at a high rate of sales, counts are surer than Poisson's."""
    return 1 / (1 - min(rate, 0.5))
