"""The suggested prices, and what can and cannot be said for them."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from datapricer import Totals

from ..replaying.summary import Summary
from ..text import plural
from .trials import purchases_needed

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
_STEP_ENDS = 0, 0.1, 0.25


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
    reason: str  # as a decision has it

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
    purchases_a_day: float | None
    summary: Summary  # of the events that were sent
    has_state: bool
    is_repeated: bool  # whether the state was reviewed on the same facts before
    posted: int | None  # None unless that was asked for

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
    def trial_purchases(self) -> int | None:
        changes = [each.change for each in self.suggestions]
        return purchases_needed(changes, [each.sales for each in self.suggestions])

    @property
    def trial_days(self) -> int | None:
        if not self.trial_purchases or not self.purchases_a_day:
            return None
        return math.ceil(self.trial_purchases / self.purchases_a_day)

    def steps(self) -> list[Step]:
        """The listings by how far their prices move, from the lowest step to the highest."""
        groups: dict[str, list[Suggestion]] = {name: [] for name in _STEPS}
        unchanged = _STEPS.index("unchanged")
        for each in self.suggestions:
            size = bisect_left(_STEP_ENDS, round(abs(each.change), 9))
            groups[_STEPS[unchanged + size if each.change > 0 else unchanged - size]].append(each)
        return [Step(name, len(own), sum(each.sales for each in own)) for name, own in groups.items() if own]

    def headline(self) -> str:
        if not self.changes:
            return "No price change is suggested"
        up = sum(each.change > 0 for each in self.changes)
        down = len(self.changes) - up
        return f"Try changing {plural(len(self.changes), 'price')}: {up:,} up and {down:,} down"

    def evidence(self) -> str:
        beliefs = self.totals.shop_beliefs
        if self.is_repeated:
            return "Nothing is new since the prices were last posted, so they stand."
        if not beliefs or beliefs.missing == "views":
            return (
                "With no views, orders cannot show who looked and did not buy. So the list prices are kept."
            )
        if not self.totals.purchases:
            return (
                "No order was booked, so these suggestions are only guesses. Check that the orders are given."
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
        purchases, days = self.trial_purchases, self.trial_days
        if not self.changes:
            return ""
        if not purchases:
            return "Too little has sold to say how long the trials should run."
        needed = f"The trials should run for about {purchases:,} purchases"
        if not days:
            return f"{needed}. With dates on the orders, that could be given in weeks."
        if days > _YEAR_DAYS:
            years = f"{days / _YEAR_DAYS:,.1f} years"
            return f"{needed}, which at your pace takes {years}. A shop that sells so little learns slowly."
        return f"{needed}, which at your pace takes {plural(math.ceil(days / 7), 'week')}."
