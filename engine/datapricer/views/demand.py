"""What a dataset's buyers would have paid at any price."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..events.money import to_decimal
from ..kernel.compiler import Floats, Ints
from ..kernel.curve import affordable, all_gains, exact_sum, payments_at, ranked_prices
from ..kernel.offers import Offers
from ..market.scenes import Scene
from ..market.views import Alternative
from ..policies.collection import policy_class

_NEARBY_TENTHS = [tenths for step in range(1, 10) for tenths in (10 - step, 10 + step)]  # of a price
_CURVE_STEPS = 60
_CURVE_CORNERS = 150  # of each kind


class Dues(NamedTuple):
    """At one price, for each offer."""

    charged: Ints  # if its value is taken as it stands
    expected: Ints
    chances: Floats  # of buying


class _Outlook(NamedTuple):
    price_micros: int
    gain_micros: int
    buyers: int

    def alternative(self) -> Alternative:
        return Alternative(to_decimal(self.price_micros), to_decimal(self.gain_micros), self.buyers)


class Demand:
    """A scene's offers that have a value, in the order of their buyers' `rows`."""

    def __init__(self, scene: Scene) -> None:
        given = scene.offered.offers
        self._whole = scene.offered.whole
        [valued] = given.values.nonzero()
        order = valued[given.rows[valued].argsort()]
        self.rows: Ints = given.rows[order]
        # A policy that is made from an excerpt knows each buyer by her place in that excerpt.
        self.offers = Offers(order, given.values[order], given.residuals[order])
        self._policy = policy_class(scene.policy)().of_excerpt(scene.offered.excerpt)
        self.estimated = self._policy.takes_estimates
        self._lowest, self._highest, self._step = scene.offered.prices

    def place_of(self, row: int) -> int | None:
        """Among the offers."""
        place = int(self.rows.searchsorted(row))
        return place if place < len(self.rows) and self.rows[place] == row else None

    def dues(self, price: int) -> Dues:
        offers = affordable(self.offers, price) if self._whole else self.offers
        chances, expected = self._policy.expect(offers, price)
        return Dues(charged=payments_at(offers, price), expected=expected, chances=chances)

    def _outlooks(self, prices: list[int]) -> list[_Outlook]:
        if not self.estimated:
            _, gains, buyers = all_gains(self.offers, np.array(prices, np.int64))
            return list(map(_Outlook, prices, gains.tolist(), buyers.tolist()))
        outlooks = []
        for price in prices:
            dues = self.dues(price)
            outlooks.append(_Outlook(price, exact_sum(dues.expected), round(dues.chances.sum())))
        return outlooks

    def _allowed(self, prices: Iterable[int]) -> list[int]:
        """The nearest that the dataset could have got, each once."""
        if not len(self.rows):
            return []
        rounded = (price // self._step * self._step for price in prices)
        return list(dict.fromkeys(min(max(price, self._lowest), self._highest) for price in rounded))

    def runners_up(self, price: int, most: int) -> tuple[Alternative, ...]:
        """Where values are estimates, they are the allowed prices that are nearest in steps of a tenth."""
        if self.estimated:
            nearby = self._allowed(price * tenths // 10 for tenths in _NEARBY_TENTHS)
            others = self._outlooks([other for other in nearby if other != price][:most])
            others.sort(key=lambda other: (-other.gain_micros, other.price_micros))
        else:
            best = map(_Outlook._make, ranked_prices(self.offers, most + 1))
            others = [other for other in best if other.price_micros != price][:most]
        return tuple(other.alternative() for other in others)

    def curve(self, price: int) -> tuple[Alternative, ...]:
        """Enough of the allowed prices to draw their gains, in rising order, with `price` among them."""
        if not len(self.rows):
            return ()
        _, values, residuals = self.offers
        # Of many values, the few highest would squeeze the rest into a corner.
        top = max(int(np.quantile(values, 0.995, method="higher")), price)
        tenths_past_top = 15 if self.estimated else 11
        end = top * tenths_past_top // 10 + self._step
        prices = [end * step // _CURVE_STEPS for step in range(_CURVE_STEPS + 1)]
        if not self.estimated:  # the gain falls just past a value, and bends at a residual
            prices.append(price + self._step)
            for corners in (values, values + self._step, residuals[residuals < values]):
                distinct = np.unique(corners[corners <= end])
                prices += distinct[:: len(distinct) // _CURVE_CORNERS + 1].tolist()
        drawn = sorted({*self._allowed(prices), price} - {0})
        return tuple(outlook.alternative() for outlook in self._outlooks(drawn))
