"""One listing's price: what each allowed price is expected to earn, and which is worth a trial."""

import math
from array import array

import numpy as np

from ...events.money import MICROS, to_decimal
from ...kernel.compiler import Floats
from ...shop.draws import draw
from ...shop.views import Limit, Prospect
from ..base import ListingArrival
from . import loops
from .fit import Fit
from .model import NORMAL_95, WIDEST_LOG_PRICE, count_weight, willing

# A trial's step in log price, for each unit of doubt about the shop's level and about the listing's own.
_STEP_FOR_SHOP, _STEP_FOR_OWN = 0.8, 0.3
_SHORTEST_STEP, _LONGEST_STEP = 0.04, 0.2  # some is always needed, to notice a change
_SALES_TO_LEARN = 25  # 1 / the square of a usual step: so many sales give a unit of information on the slope
_TAG_LISTINGS = 25  # that a tag is taken to have
_SHARE_OF_RANGE = 0.3  # of the allowed prices, at most
_DEAREST_TRIAL = 0.15  # the share of the expected revenue that a trial may give up

_MOST_CAUTION = 0.6  # so that prices can still come down to what viewers have
_OWN_VIEWERS = 128  # at most, in the sample of those who might come
_SHOWN_FACTORS = 0.7, 0.85, 1.2, 1.4


class Outlook:
    """What the fit and a listing's own spells say of it."""

    def __init__(self, fit: Fit, spells: "array[int]", arrival: ListingArrival, fitted_micros: int) -> None:
        """`fitted_micros` is the list price that the fit knew."""
        self._fit, self._arrival = fit, arrival
        parameters = fit.parameters
        self._dearness = fit.dearness.of(fitted_micros)
        level = parameters.level + parameters.level_tilt * self._dearness
        log_appeal = parameters.log_appeal + parameters.appeal_tilt * self._dearness
        self._tags_variance = 0.0
        for name in arrival.tags:
            if tag := fit.tags.get(name):
                level += tag.level
                log_appeal += tag.appeal
                self._tags_variance += tag.level_variance
        # As far as a new list price goes the way of the fit's advice, it has taken that advice.
        edit = math.log(arrival.list_price_micros / fitted_micros)
        level -= min(max(edit, min(level, 0)), max(level, 0))
        list_price = float(arrival.list_price_micros)
        self._curve = list_price, level, log_appeal, parameters.slope, parameters.level_spread

        counting = parameters.appeal_shape, fit.rate, count_weight(fit.rate)
        own = loops.own_parts(np.array(spells), self._curve, fit.era_arrays, counting, fit.named_only)
        self._chances, self._rates, self._shape, self._own_variance = own
        self._own_sales = (self._shape - parameters.appeal_shape) / count_weight(fit.rate)

        self._prices = np.array(arrival.allowed.prices_micros, float)
        self._revenues = self._revenues_at(self._prices)
        self._best = int(self._revenues.argmax())

    def _revenues_at(self, prices_micros: Floats) -> Floats:
        """For each view, in micros. The prices must rise."""
        arrival = self._arrival
        own_appeals = self._chances * self._shape / self._rates
        sales = loops.sales_at(prices_micros, self._curve, own_appeals, self._caution())
        # Those who will come are taken to have as much left as those who came have now.
        viewers = self._fit.viewer_array
        if arrival.listing:
            step = len(arrival.listing.sightings) // _OWN_VIEWERS + 1
            viewers = np.concatenate((viewers, arrival.listing.viewer_rows(0, step)))
        return sales * loops.payments_at(prices_micros, viewers, arrival.means, arrival.whole)

    def _caution(self) -> float:
        """Where budgets run out, part of what a change of price wins is only taken from other listings.

        Log revenue falls by about steepness / 2 x the squared distance from its peak. A like term around the
        list price gives up that share of each change which belongs to viewers who run out. They could not pay
        at about half of their views.
        """
        share = min(2 * self._fit.unable_share, _MOST_CAUTION)
        return share / (1 - share) * (self._fit.parameters.slope - 1) / 2

    @property
    def best_micros(self) -> int:
        return self._arrival.allowed.prices_micros[self._best]

    def choose(self) -> int:
        """The best price, moved up or down for a trial."""
        arrival = self._arrival
        # Each two prices of a listing have one of each, so that neither side falls on better times by chance.
        pair, is_second = divmod(arrival.changes, 2)
        goes_up = (draw(arrival.seed, arrival.market, f"trial {pair}", arrival.id) < 0.5) != is_second
        # Or where the allowed prices are few, each step towards the best would be undone by the next trial.
        room = _SHARE_OF_RANGE * math.log(self._prices[-1] / self._prices[0])
        step = min(self._trial_step(), room) * (1 if goes_up else -1)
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

        usual_sales = fit.sales / (fit.listings + 1)
        # A listing's own trials pay over its whole life, so they are given longer.
        own_sales = 4 * (self._own_sales + usual_sales)
        for_shop = _STEP_FOR_SHOP**2 * liftable(self._shop_variance(), fit.sales + 10)
        for_own = _STEP_FOR_OWN**2 * liftable(self._own_variance, own_sales)
        for_tags = _STEP_FOR_SHOP**2 * liftable(self._tags_variance, _TAG_LISTINGS * usual_sales)
        return min(max(math.sqrt(for_shop + for_tags + for_own), _SHORTEST_STEP), _LONGEST_STEP)

    def limit_at(self, price_micros: int) -> Limit | None:
        """The one that held a price, if it is at an end of those allowed."""
        allowed = self._arrival.allowed
        is_lowest = price_micros == allowed.prices_micros[0]
        is_highest = price_micros == allowed.prices_micros[-1]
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
        list_price, level, *_ = self._curve
        log_prices = np.clip(np.log(prices / list_price), -WIDEST_LOG_PRICE, WIDEST_LOG_PRICE)
        shares = willing(log_prices - level, self._fit.parameters, loops.GRID) / self._rates
        means = shares @ self._chances
        squares = shares**2 @ self._chances * (1 + 1 / self._shape)
        variances = np.log(squares / means**2)
        # The doubt about the shop's level tilts the curve around the prices that have been tried.
        tried = self._arrival.listing.price_micros if self._arrival.listing else list_price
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
