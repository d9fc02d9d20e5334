"""A dataset and its buyers as they were when it arrived, apart from the market, and what that explains."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import NamedTuple, Self

import numpy as np

from ..events.answers import Decision
from ..events.money import from_decimal, to_decimal
from ..kernel.compiler import Ints
from ..kernel.curve import all_gains, payments_at, ranked_prices
from ..kernel.offers import Offers
from ..policies.base import Policy
from .buyers import Buyers
from .views import Alternative, Explanation, Payment

_NEARBY = [share for step in range(1, 10) for share in (10 - step, 10 + step)]  # in tenths of a price
_CURVE_STEPS, _CURVE_CORNERS = 60, 150

Outlook = tuple[int, int, int]  # a price, its gain and its buyers


class Scene(NamedTuple):
    """The offers' rows count from 0, and `rows` has the market's. Of `buyers`, only the ids are read."""

    policy: Policy
    offers: Offers
    rows: Ints
    buyers: Buyers
    prices: tuple[int, int, int]  # as in an `Arrival`
    tick_micros: int
    reported: bool

    @classmethod
    def of(
        cls,
        policy: Policy,
        offers: Offers,
        rows: Ints,
        buyers: Buyers,
        prices: tuple[int, int, int],
        tick_micros: int,
        reported: bool,
        also: Iterable[str] = (),
    ) -> Self:
        """A copy of all that may change. The buyers in `also` are in it even if they make no offer."""
        table = np.stack((rows, *offers))[:, offers.values > 0]
        others = np.setdiff1d(np.array([buyers.rows[id] for id in also if id in buyers.rows], int), table[0])
        table = np.hstack((table, [others, others, 0 * others, buyers.available[others]]))
        rows, known_as, values, residuals = np.ascontiguousarray(table[:, table[0].argsort()])
        own = Offers(np.arange(len(rows)), values, residuals)
        return cls(
            policy.of_excerpt(policy.excerpt(known_as)), own, rows, buyers, prices, tick_micros, reported
        )

    def place_of(self, buyer: str) -> int | None:
        place = int(self.rows.searchsorted(row := self.buyers.rows.get(buyer, -1)))
        return place if self.rows[place : place + 1].tolist() == [row] else None

    def _outlooks(self, prices: list[int]) -> list[Outlook]:
        if not self.policy.takes_estimates:
            columns = all_gains(self.offers, np.array(prices, np.int64))
            return list(zip(*(column.tolist() for column in columns), strict=True))
        expected = ((price, *self.policy.expect(self.offers, price)) for price in prices)
        return [(price, int(payments.sum()), round(chances.sum())) for price, chances, payments in expected]

    def _allowed(self, prices: Iterable[int]) -> list[int]:
        lowest, highest, tick = self.prices
        near = dict.fromkeys(min(max(price // tick * tick, lowest), highest) for price in prices)
        return list(near) if self.offers.values.any() else []

    def runners_up(self, price: int, most: int) -> tuple[Alternative, ...]:
        """Where values are estimates, they are the allowed prices that are nearest in steps of a tenth."""
        if not self.policy.takes_estimates:
            others = [other for other in ranked_prices(self.offers, most + 1) if other[0] != price]
            return _alternatives(others[:most])
        near = [other for other in self._allowed(price * share // 10 for share in _NEARBY) if other != price]
        return _alternatives(sorted(self._outlooks(near[:most]), key=lambda other: (-other[1], other[0])))

    def curve(self, price: int) -> tuple[Alternative, ...]:
        """Enough of the allowed prices to draw their gains, in rising order, with `price` among them."""
        values, residuals = self.offers[1:]
        # Of many values, the few highest would squeeze the rest into a corner.
        top = max(int(np.quantile(values, 0.995, method="higher")) if len(values) else 0, price)
        end = top * (15 if self.policy.takes_estimates else 11) // 10 + self.prices[2]
        prices = [end * step // _CURVE_STEPS for step in range(_CURVE_STEPS + 1)]
        if not self.policy.takes_estimates:  # the gain falls just past a value, and bends at a residual
            prices += [price + self.prices[2]]
            for corners in (values, values + self.prices[2], residuals[residuals < values]):
                distinct = np.unique(corners[corners <= end])
                prices += distinct[:: len(distinct) // _CURVE_CORNERS + 1].tolist()
        allowed = self._allowed(prices)
        return _alternatives(self._outlooks(sorted({*allowed, price} - {0}) if allowed else []))

    def payments(
        self, price: int, bought: Mapping[str, int], most: int | None, *, payers_first: bool = False
    ) -> tuple[Payment, ...]:
        """The largest, whether made or expected. `bought` is what each buyer has reportedly paid."""
        (_, values, before), estimated = self.offers, self.policy.takes_estimates
        charged, (chances, due) = payments_at(self.offers, price), self.policy.expect(self.offers, price)
        lead = 2**62 * payers_first  # more than any amount
        stakes = due if self.reported else np.maximum(due, charged) + lead * (charged > 0)
        listed = np.flatnonzero(values if estimated else due)
        largest = listed[np.argsort(-stakes[listed], kind="stable")[:most]]
        ids = map(self.buyers.ids.__getitem__, self.rows[largest].tolist())
        # A buyer who came after the dataset has no place.
        places = {id: self.place_of(id) for id in bought} | dict(zip(ids, largest.tolist(), strict=True))

        def payment(id: str) -> Payment:
            at = places[id]
            own, value, left, hold = (0 if at is None else c.item(at) for c in (charged, values, before, due))
            paid = to_decimal(bought.get(id, 0) if self.reported else own)
            expected = to_decimal(hold) if self.reported or estimated else None
            chance = round(0.0 if at is None else chances.item(at), 4) if estimated else None
            return Payment(id, paid, to_decimal(value), to_decimal(left), expected, chance)

        def rank(id: str) -> tuple[int, int, str]:
            at = places[id]
            stake, place = (0, len(values)) if at is None else (stakes.item(at), at)
            return -max(bought.get(id, 0) + lead * (id in bought), stake), place, id

        return tuple(map(payment, sorted(places, key=rank)[:most]))


def _alternatives(outlooks: list[Outlook]) -> tuple[Alternative, ...]:
    return tuple(Alternative(to_decimal(price), to_decimal(gain), buyers) for price, gain, buyers in outlooks)


class Sale(NamedTuple):
    """A dataset that has been priced, and what each buyer has reportedly paid for it."""

    decision: Decision
    scene: Scene
    bought: Mapping[str, int]

    @property
    def price_micros(self) -> int:
        return from_decimal(self.decision.price) if self.decision.price else 0

    def explanation(
        self, payments: int | None, runners_up: int, *, payers_first: bool = False
    ) -> Explanation:
        scene, price, paid = self.scene, self.price_micros, self.bought.values()
        sales: tuple[int | None, int | None, Decimal | None] = None, None, None
        if scene.reported:
            expected = round(scene.policy.expect(scene.offers, price)[0].sum())
            sales = expected, sum(map(bool, paid)), to_decimal(sum(paid))
        return Explanation(
            self.decision,
            to_decimal(scene.tick_micros),
            scene.payments(price, self.bought, payments, payers_first=payers_first),
            scene.runners_up(price, runners_up),
            *sales,
        )
