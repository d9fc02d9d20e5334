"""One listing's price: what each allowed price is expected to earn, and which is worth a trial."""

import math
from array import array

import numpy as np

from ...events.money import MICROS, to_decimal
from ...kernel.compiler import Floats, Ints
from ...shop.draws import draw
from ...shop.views import Limit, Prospect
from ..base import ListingArrival
from .model import NORMAL_95, WIDEST_LOG_PRICE, Grid, count_weight, posterior, willing
from .spells import believable_views, columns_of
from .study import Fit

_GRID = Grid.of(31)
_PRIOR_CHANCES = np.exp(_GRID.log_weights) / np.exp(_GRID.log_weights).sum()

# A trial's step in log price, for each unit of doubt about the shop's level and about the listing's own.
_STEP_FOR_SHOP, _STEP_FOR_OWN = 0.8, 0.3
_SHORTEST_STEP, _LONGEST_STEP = 0.04, 0.2  # some is always needed, to notice a change
_SALES_TO_LEARN = 40  # the sales that a trial takes to tell as much as one sale at twice the price would
_DEAREST_TRIAL = 0.15  # the share of the expected revenue that a trial may give up

_OWN_VIEWERS = 128  # at most, in the sample of those who might come
_SHOWN_FACTORS = 0.7, 0.85, 1.2, 1.4


class Outlook:
    """What the fit and a listing's own spells say of it."""

    def __init__(self, fit: Fit, spells: "array[int] | None", arrival: ListingArrival) -> None:
        self._fit, self._arrival = fit, arrival
        parameters = fit.parameters
        self._dearness = fit.dearness.of(arrival.list_price_micros)
        self._level = parameters.level + parameters.level_tilt * self._dearness
        self._log_appeal = parameters.log_appeal + parameters.appeal_tilt * self._dearness
        for name in arrival.tags:
            if tag := fit.tags.get(name):
                self._level += tag.level
                self._log_appeal += tag.appeal

        # By point of the grid: the chance of that own level, and the own appeal's Gamma distribution there.
        self._chances = _PRIOR_CHANCES
        self._shape = parameters.appeal_shape
        self._rates: Floats | float = parameters.appeal_shape
        self._sales = 0.0
        if spells:
            self._learn_from(spells)

        self._prices = np.array(arrival.allowed.prices_micros, float)
        self._revenues = self._revenues_at(self._prices)
        self._best = int(self._revenues.argmax())

    def _learn_from(self, spells: "array[int]") -> None:
        fit = self._fit
        columns = columns_of([spells], [self._arrival.list_price_micros])
        eras = [fit.era_of(seq) for seq in columns.seqs.tolist()]
        levels = np.array([self._level + fit.era_levels[era] for era in eras])
        appeals = np.array([math.exp(self._log_appeal + fit.era_appeals[era]) for era in eras])
        weight = count_weight(fit.rate)
        wanting = weight * believable_views(columns, fit.rate) * appeals
        gaps = columns.log_prices - levels
        own = posterior(gaps, wanting, weight * columns.sales, columns.firsts, fit.parameters, _GRID)
        self._chances, self._shape, self._rates = own.chances[0], own.shapes.item(), own.rates[0]
        self._sales = (self._shape - fit.parameters.appeal_shape) / weight

    def _log_prices(self, prices_micros: Floats) -> Floats:
        log_prices = np.log(prices_micros / self._arrival.list_price_micros)
        return np.minimum(np.maximum(log_prices, -WIDEST_LOG_PRICE), WIDEST_LOG_PRICE)

    def _willing(self, prices_micros: Floats) -> Floats:
        return willing(self._log_prices(prices_micros) - self._level, self._fit.parameters, _GRID)

    def _revenues_at(self, prices_micros: Floats) -> Floats:
        """For each view, in micros."""
        appeals = self._chances * (math.exp(self._log_appeal) * self._shape) / self._rates
        revenues: Floats = (self._willing(prices_micros) @ appeals) * self._payments(prices_micros)
        if self._fit.unable_share:
            revenues *= self._net_shares(prices_micros)
        return revenues

    def _net_shares(self, prices_micros: Floats) -> Floats:
        """Where budgets run out, part of what a change of price wins is only taken from other listings.

        Log revenue falls by about steepness / 2 x the square of the distance from its peak. This adds such a
        term around the list price, which gives up the same share of each change as there are viewers in that
        state.
        """
        share = min(self._fit.unable_share, 0.5)
        steepness = self._fit.parameters.slope - 1
        shares: Floats = np.exp(-share / (1 - share) * steepness / 2 * self._log_prices(prices_micros) ** 2)
        return shares

    def _payments(self, prices_micros: Floats) -> Floats:
        """What a willing viewer pays on average, going by what earlier viewers have left now."""
        arrival = self._arrival
        rows: Ints = np.array(self._fit.viewer_rows, np.int64)
        if arrival.listing:
            step = len(arrival.listing.sightings) // _OWN_VIEWERS + 1
            rows = np.concatenate((rows, arrival.listing.viewer_rows(0, step)))
        residuals = np.sort(arrival.residuals_of(rows))
        if not len(residuals) or residuals[0] >= prices_micros[-1]:
            return prices_micros
        short = residuals.searchsorted(prices_micros)
        paid = prices_micros * (len(residuals) + 1 - short)  # with one more who can pay, so that none is 0
        if not arrival.whole:
            paid += np.concatenate(([0], residuals.cumsum(dtype=float)))[short]
        payments: Floats = paid / (len(residuals) + 1)
        return payments

    @property
    def best_micros(self) -> int:
        return self._arrival.allowed.prices_micros[self._best]

    def choose(self) -> int:
        """The best price, moved up or down for a trial."""
        arrival = self._arrival
        # Each two prices of a listing have one of each, so that neither side falls on better times by chance.
        pair, is_second = divmod(arrival.changes, 2)
        goes_up = (draw(arrival.seed, arrival.market, f"trial {pair}", arrival.id) < 0.5) != is_second
        step = self._trial_step() if goes_up else -self._trial_step()
        distances = np.abs(self._prices - self._prices[self._best] * math.exp(step))
        distances[self._revenues < (1 - _DEAREST_TRIAL) * self._revenues[self._best]] = math.inf
        return arrival.allowed.prices_micros[int(distances.argmin())]

    def _shop_variance(self) -> float:
        return self._fit.level_variance + self._fit.tilt_variance * self._dearness**2

    def _trial_step(self) -> float:
        """A wrong price and a trial both lose about the square of their distance from the best.

        So the step follows the doubt, but only that part of it which as many sales again could lift.
        """
        fit = self._fit
        steepness = fit.parameters.slope - 1

        def liftable(variance: float, sales: float) -> float:
            information = steepness**2 * sales / _SALES_TO_LEARN
            return variance * information * variance / (1 + information * variance)

        own_mean = self._chances @ _GRID.points
        own_variance = fit.parameters.level_spread**2 * (self._chances @ _GRID.points**2 - own_mean**2)
        for_shop = _STEP_FOR_SHOP**2 * liftable(self._shop_variance(), fit.sales + 10)
        for_own = _STEP_FOR_OWN**2 * liftable(
            own_variance, 4 * (self._sales + fit.sales / (fit.listings + 1))
        )
        return min(max(math.sqrt(for_shop + for_own), _SHORTEST_STEP), _LONGEST_STEP)

    def limit_at(self, price_micros: int) -> Limit | None:
        """The one that held a price, if it is at an end of those allowed."""
        allowed = self._arrival.allowed
        is_lowest, is_highest = (
            price_micros == allowed.prices_micros[0],
            price_micros == allowed.prices_micros[-1],
        )
        if is_lowest and is_highest:
            below, above = self._revenues_at(price_micros * np.array([0.99, 1.01]))
            is_lowest = below > above
        if is_lowest:
            return allowed.lowest_by
        return allowed.highest_by if is_highest else None

    def prospects(self, price_micros: int) -> tuple[Prospect, ...]:
        """At that price, at the best, and at some around them, whether they are allowed or not."""
        nearby = {round(float(f"{self.best_micros * factor:.2g}")) for factor in _SHOWN_FACTORS}
        shown = sorted({price_micros, self.best_micros, *nearby} - {0})
        prices = np.array(shown, float)
        revenues = self._revenues_at(prices) * 100 / MICROS

        # The doubt about the listing's own parts, from the first two moments of appeal x willing.
        shares = self._willing(prices) / self._rates
        means = shares @ self._chances
        squares = shares**2 @ self._chances * (1 + 1 / self._shape)
        variances = np.log(squares / means**2)
        # The doubt about the shop's level tilts the curve around the prices that have been tried.
        tried = self._arrival.previous_micros or self._arrival.list_price_micros
        variances += self._shop_variance() * ((self._fit.parameters.slope - 1) * np.log(prices / tried)) ** 2
        variances += 1 / (self._fit.sales + 1)

        deviations = np.sqrt(np.minimum(variances, 4))
        lows = revenues * np.exp(-NORMAL_95 * deviations - deviations**2 / 2)
        highs = revenues * np.exp(NORMAL_95 * deviations - deviations**2 / 2)
        return tuple(
            Prospect(to_decimal(price), revenue=_rough(revenue), low=_rough(low), high=_rough(high))
            for price, revenue, low, high in zip(shown, revenues, lows, highs, strict=True)
        )


def _rough(amount: float) -> float:
    return float(f"{amount:.4g}")
