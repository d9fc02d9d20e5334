"""Simulated shops, for tests and benchmarks. Every visitor has a true value, which no pricer is told.

A shop first sells at its list prices for some months, and a pricer then takes over. A visitor buys if the
price is within her value and her budget. A quarter of the orders are reported in the next month.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

LATE = 0.25


class Visit(NamedTuple):
    listing: int
    buyer: int
    value: float
    is_late: bool


class Outcome(NamedTuple):
    visit: Visit
    price: float
    bought: bool


@dataclass
class Shop:
    list_prices: np.ndarray
    months: list[list[Visit]]
    past: int  # the months before the pricer takes over, when budgets are renewed
    budgets: np.ndarray
    first_months: np.ndarray  # by listing
    tags: list[list[str]]

    def sell(self, month, prices, left):
        """It takes the payments off `left`."""
        outcomes = []
        for visit in self.months[month]:
            price = prices[visit.listing]
            bought = price <= visit.value and price <= left[visit.buyer]
            if bought:
                left[visit.buyer] -= price
            outcomes.append(Outcome(visit, price, bought))
        return outcomes

    def revenues_at(self, prices):
        """By listing, after the past."""
        revenues, prices, left = np.zeros(len(prices)), prices.tolist(), self.budgets.tolist()
        for month in range(self.past, len(self.months)):
            add_sales(revenues, self.sell(month, prices, left))
        return revenues


def add_sales(revenues, outcomes):
    for outcome in outcomes:
        if outcome.bought:
            revenues[outcome.visit.listing] += outcome.price


def by_month(rng, count, months, listings, buyers, values):
    """Visits, from their columns."""
    visits = [[] for _ in range(count)]
    late = rng.random(len(months)) < LATE
    rows = list(zip(months.tolist(), listings.tolist(), buyers.tolist(), values.tolist(), late, strict=True))
    for place in rng.permutation(len(rows)):
        month, *visit = rows[place]
        visits[month].append(Visit(*visit))
    return visits


def best_factor(noise):
    """The best price for values that are lognormal with median 1."""
    prices = np.geomspace(0.3, 3, 200)
    return max(prices, key=lambda price: price * math.erfc(math.log(price) / noise / math.sqrt(2)))


def generated(
    seed=0,
    *,
    listings=100,
    views=5,  # of the average listing in a month
    appeal=(0.1, 0.8),  # the range of the share of a listing's visitors who want it at all
    bias=1,  # of all list prices; 1 is right
    scatter=0,  # of single list prices, on the log scale
    by_seller=0,  # the same, of each seller's
    noise=0.5,  # of the visitors' values
    change=1,  # of all values, two months after the past
    past=6,
    live=6,
    newcomers=0.2,  # the share of listings that come after the past
):
    rng = np.random.default_rng(seed)
    worths = rng.lognormal(math.log(100), 0.8, listings)
    sellers = rng.integers(0, listings // 25 + 2, listings)
    errors = bias * rng.lognormal(0, scatter, listings) * rng.lognormal(0, by_seller, listings + 2)[sellers]
    is_new = rng.random(listings) < newcomers
    first_months = np.where(is_new, rng.integers(past, past + live, listings), 0)

    popularity = rng.gamma(2, 0.5, listings)
    counts = rng.poisson(views * popularity * (past + live - first_months))
    seen = np.arange(listings).repeat(counts)
    buyer_count = max(counts.max(), 200)
    buyers = (np.arange(len(seen)) + rng.integers(0, buyer_count, listings)[seen]) % buyer_count  # each once
    months = rng.integers(first_months[seen], past + live)
    wants = rng.random(len(seen)) < rng.uniform(*appeal, listings)[seen]
    values = wants * worths[seen] * rng.lognormal(0, noise, len(seen))
    values[months >= past + 2] *= change
    return Shop(
        list_prices=(worths * best_factor(noise) * errors).round(2),
        months=by_month(rng, past + live, months, seen, buyers, values),
        past=past,
        budgets=np.full(buyer_count, math.inf),
        first_months=first_months,
        tags=[[f"seller-{seller}"] for seller in sellers],
    )


def as_they_are(month, events):
    return events


@dataclass
class Keeper:
    """It runs a shop on an engine, with a review of all prices each month."""

    shop: Shop
    engine: object
    settings: dict = field(default_factory=dict)
    tagged: bool = False
    reported: object = as_they_are  # gets a month, counted from the end of the past, and its views and orders

    def __post_init__(self):
        self.sent, self.answers = [], []
        self.prices = self.shop.list_prices.tolist()
        self.history = []  # the prices of each month after the past
        self.reasons = {}  # by listing
        self.revenues = np.zeros(len(self.prices))  # by listing, after the past
        self._month, self._late, self._left = 0, [], self.shop.budgets.tolist()

    async def send(self, events):
        answers = await self.engine.submit_many(events)
        assert [answer for answer in answers if answer.type == "rejected"] == []
        self.sent += events
        self.answers += answers
        return answers

    async def run(self, live_months=None):
        """Up to so many months after the past, or to the end."""
        shop = self.shop
        last = len(shop.months) if live_months is None else shop.past + live_months
        for month in range(self._month, last):
            await self._begin(month)
            await self._review(month)
            outcomes = shop.sell(month, self.prices, self._left)
            await self.send(self.reported(month - shop.past, self._reports(outcomes)))
            if month >= shop.past:
                add_sales(self.revenues, outcomes)
                self.history.append(np.array(self.prices))
        self._month = last
        return self

    def multiple(self):
        """Of what the list prices earn."""
        return self.revenues.sum() / self.shop.revenues_at(self.shop.list_prices).sum()

    async def _begin(self, month):
        events = []
        if month == 0:
            events.append({"type": "settings", "id": "watch", "sales": "reported", "whole": True})
            for id, budget in enumerate(self.shop.budgets.tolist()):
                events.append(
                    {"type": "buyer", "id": id, "budget": budget if budget < math.inf else "unlimited"}
                )
        if month == self.shop.past:
            events += self._late
            events.append({"type": "period", "id": "live"})
            events.append({"type": "settings", "id": "live", "policy": "demand", **self.settings})
            self._late, self._left = [], self.shop.budgets.tolist()
        await self.send(events)

    async def _review(self, month):
        shop, events = self.shop, []
        for id, first_month in enumerate(shop.first_months.tolist()):
            if first_month == month:
                tags = shop.tags[id] if self.tagged else None
                events.append({"id": id, "list_price": shop.list_prices.item(id), "tags": tags})
            elif first_month < month and month >= shop.past:
                events.append({"type": "reprice", "id": f"{id} in {month}", "dataset": id})
        for answer in await self.send(events):
            id = int(answer.dataset or answer.id)
            self.prices[id], self.reasons[id] = float(answer.price), answer.reason

    def _reports(self, outcomes):
        events, self._late = self._late, []
        for visit, price, bought in outcomes:
            view = {"type": "view", "id": f"{visit.buyer} at {visit.listing}"}
            view |= {"buyer": visit.buyer, "dataset": visit.listing}
            events.append(view)
            if bought:
                (self._late if visit.is_late else events).append(view | {"type": "purchase", "amount": price})
        return events
