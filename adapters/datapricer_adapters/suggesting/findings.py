"""The suggested prices, and what can and cannot be said for them."""

import math
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from datapricer import Totals

from ..replaying.summary import Summary
from ..text import plural

# Why it has that price. An `estimate` is the one that is expected to earn most, and a `trial` any other.
Basis: TypeAlias = Literal["trial", "estimate", "kept", "held out", "by hand", "posted"]

_NORMAL_95 = 1.645
# A trial should show how far sales fall for each 1% of price, to within so many per cent.
_WANTED_MARGIN = 0.5
_YEAR_DAYS = 365
_STEPS = (
    "over 25% lower",
    "10 to 25% lower",
    "up to 10% lower",
    "unchanged",
    "up to 10% higher",
    "10 to 25% higher",
    "over 25% higher",
)


@dataclass(frozen=True, slots=True)
class Suggestion:
    dataset: str
    title: str
    price: Decimal
    present_price: Decimal
    list_price: Decimal
    views: int
    sales: int
    prices_seen: int
    basis: Basis
    limit: str | None

    @property
    def change(self) -> float:
        return float(self.price / self.present_price) - 1


class Step(NamedTuple):
    name: str
    listings: int
    sales: int


@dataclass(frozen=True)
class Unlisted:
    """What the views and the orders name, and the catalogue lacks."""

    views: int
    orders: int
    amount: Decimal
    datasets: list[str]  # the most named first


@dataclass(frozen=True)
class Suggestions:
    suggestions: list[Suggestion]  # by id
    totals: Totals
    views: int
    unlisted: Unlisted
    period: tuple[date, date] | None
    orders_a_day: float | None
    summary: Summary  # of the events that were sent
    has_state: bool
    posted: int | None  # None unless that was asked for
    notes: list[str]

    @cached_property
    def changes(self) -> list[Suggestion]:
        """By the money at stake: the change in price times the sales so far, and then times the views."""

        def stake(each: Suggestion) -> tuple[Decimal, Decimal]:
            step = abs(each.price - each.present_price)
            return step * each.sales, step * each.views

        changed = [each for each in self.suggestions if each.price != each.present_price]
        return sorted(changed, key=stake, reverse=True)

    @cached_property
    def varied(self) -> int:
        """The listings that were seen at more than one price."""
        return sum(each.prices_seen > 1 for each in self.suggestions)

    @cached_property
    def trial_orders(self) -> int | None:
        """How many the suggested prices need, to show how sales answer price. None if they cannot.

        The slope of log sales on log price has a standard error of 1 / (spread x the root of the orders),
        where spread is the steps' standard deviation. The sales before, which they are held against, are
        taken to add as much variance again.
        """
        weights = [each.sales for each in self.suggestions]
        steps = [math.log1p(each.change) for each in self.suggestions]
        if not any(weights):
            return None
        mean = sum(map(math.prod, zip(weights, steps, strict=True))) / sum(weights)
        variance = sum(
            weight * (step - mean) ** 2 for weight, step in zip(weights, steps, strict=True)
        ) / sum(weights)
        if variance < 1e-6:
            return None
        return round(float(f"{2 * (_NORMAL_95 / _WANTED_MARGIN) ** 2 / variance:.2g}"))

    @property
    def trial_days(self) -> int | None:
        return (
            math.ceil(self.trial_orders / self.orders_a_day)
            if self.trial_orders and self.orders_a_day
            else None
        )

    def steps(self) -> list[Step]:
        """The listings by how far their prices move, from the lowest step to the highest."""
        groups: dict[str, list[Suggestion]] = {name: [] for name in _STEPS}
        for each in self.suggestions:
            size = (
                0
                if not each.change
                else 1
                if abs(each.change) <= 0.1
                else 2
                if abs(each.change) <= 0.25
                else 3
            )
            groups[_STEPS[3 + (size if each.change > 0 else -size)]].append(each)
        return [Step(name, len(own), sum(each.sales for each in own)) for name, own in groups.items() if own]

    def headline(self) -> str:
        if not self.changes:
            return "No price change is suggested"
        up = sum(each.change > 0 for each in self.changes)
        verb = "Change" if self.varied else "Try changing"
        return f"{verb} {plural(len(self.changes), 'price')}: {up:,} up and {len(self.changes) - up:,} down"

    def evidence(self) -> str:
        beliefs = self.totals.shop_beliefs
        if any(each.basis == "posted" for each in self.suggestions) and not self.changes:
            return "Nothing is new since the prices were last posted, so they stand."
        if not beliefs or beliefs.missing == "views":
            return (
                "With no views, orders cannot show who looked and did not buy. So the list prices are kept."
            )
        if beliefs.warning:
            return f"The reports look incomplete: {beliefs.warning}."
        if not self.varied:
            return (
                "Every listing has had one price, and at one price a listing that is too dear looks like one "
                "that few want. So these suggestions are trials: they are there to find out."
            )
        seen = (
            f"{self.varied:,} of {plural(len(self.suggestions), 'listing')} had views at more than one price."
        )
        return f"{seen} {beliefs} Most suggestions are trials, a little off the price that seems best."

    def gain(self) -> str:
        if uplift := self.totals.uplift:
            return f"The gain so far, against the listings that are held out: {uplift}"
        if not self.changes:
            return ""
        return "No gain is claimed. Only listings that are held out at their list prices can measure one."

    def duration(self) -> str:
        orders, days = self.trial_orders, self.trial_days
        if not self.changes:
            return ""
        if not orders:
            return "Too little has sold to say how long the trials should run."
        needed = f"The trials should run for about {orders:,} orders"
        if not days:
            return f"{needed}. With dates on the orders, that could be given in weeks."
        if days > _YEAR_DAYS:
            years = f"{days / _YEAR_DAYS:,.1f} years"
            return f"{needed}, which at your pace takes {years}. A shop that sells so little learns slowly."
        return f"{needed}, which at your pace takes {plural(math.ceil(days / 7), 'week')}."
