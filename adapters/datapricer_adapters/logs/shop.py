"""A seeded, generated shop: list prices, views and orders, and no valuations. Every name in it is made up.

Its visitors answer its list prices, which is what the default policy posts for a listing.
"""

import math
import random
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any, TypeAlias

from datapricer.events import UNLIMITED

from .names import TOPICS, Names, rounded

Event: TypeAlias = dict[str, Any]

_START = datetime(2026, 1, 1, tzinfo=UTC)
_DAYS, _RENEWAL_DAYS = 365, 91
_VIEWS = 30  # of a listing in a year
_LISTINGS_A_SELLER = 25
# Shares: of the listings that are there on the first day, the buyers with no limit, the views with no buyer,
# and the orders that are refunded.
_AT_FIRST, _UNLIMITED, _ANONYMOUS, _REFUNDED = 0.6, 0.2, 0.1, 0.03
_NEW_PRICES, _WITHDRAWALS = 0.3, 0.05  # for a listing in a year


@dataclass
class _Buyer:
    id: str
    wealth: float
    budget: float  # for a quarter
    left: float
    renewal_day: int
    owns: set[str] = field(default_factory=set)


@dataclass
class _Listing:
    id: str
    worth: float
    appeal: float  # the share of its viewers who want it at all
    price: float


class Shop:
    def __init__(self, seed: int, views_a_year: int = _VIEWS) -> None:
        self._views_a_year = views_a_year
        self._listings: list[_Listing] = []
        self._rng = random.Random(f"shop {seed}")
        self._names = Names(self._rng)
        self._buyers: list[_Buyer] = []
        self._on_sale: list[_Listing] = []
        self._sellers: dict[str, float] = {}  # each with the factor by which its list prices are off
        self._numbers = Counter[str]()

    def _event(self, kind: str, **fields: object) -> Event:
        self._numbers[kind] += 1
        return {"type": kind, "id": f"{kind}-{self._numbers[kind]}", **fields}

    def _times(self, expected: float) -> range:
        return range(math.floor(expected + self._rng.random()))

    def register(self, usual_budget: float) -> Event:
        rng = self._rng
        id, wealth = self._names.buyer(self._names.trade()), rng.lognormvariate(0, 0.5)
        budget = math.ceil(usual_budget * wealth * rng.lognormvariate(0, 0.7))
        is_unlimited = rng.random() < _UNLIMITED
        limit = math.inf if is_unlimited else budget
        self._buyers.append(_Buyer(id, wealth, limit, limit, renewal_day=rng.randrange(_RENEWAL_DAYS)))
        return {"type": "buyer", "id": id, "budget": UNLIMITED if is_unlimited else budget}

    def add_listing(self, sellers: int, markup: float = 1) -> Event:
        rng = self._rng
        topic, seller = rng.choice(TOPICS), f"seller-{rng.randrange(sellers) + 1}"
        if seller not in self._sellers:
            self._sellers[seller] = rng.lognormvariate(0, 0.4)
        worth = 100 * rng.lognormvariate(0, 0.7)
        price = rounded(markup * worth * self._sellers[seller] * rng.lognormvariate(0, 0.2), 2)
        listing = _Listing(self._names.dataset(topic), worth, appeal=rng.uniform(0.05, 0.6), price=price)
        self._listings.append(listing)
        self._on_sale.append(listing)
        return {"id": listing.id, "list_price": price, "tags": [seller, topic]}

    def show(self, prices: Mapping[str, float]) -> None:
        """From now on just these listings are on sale, at these prices."""
        self._on_sale = [listing for listing in self._listings if listing.id in prices]
        for listing in self._on_sale:
            listing.price = prices[listing.id]

    def renewals(self, day: int) -> Iterator[Event]:
        for buyer in self._buyers:
            if day and day % _RENEWAL_DAYS == buyer.renewal_day and buyer.budget < math.inf:
                buyer.left = buyer.budget
                yield self._event("renew", buyer=buyer.id)

    def changes(self) -> Iterator[Event]:
        """A day's new list prices and withdrawals."""
        rng, on_sale = self._rng, self._on_sale
        for _ in self._times(len(on_sale) * _NEW_PRICES / _DAYS):
            listing = rng.choice(on_sale)
            listing.price = rounded(listing.price * rng.choice([0.7, 0.85, 1.2, 1.4]), 2)
            yield self._event("reprice", dataset=listing.id, list_price=listing.price)
        for _ in self._times(len(on_sale) * _WITHDRAWALS / _DAYS):
            yield self._event("delist", dataset=on_sale.pop(rng.randrange(len(on_sale))).id)

    def visits(self) -> Iterator[Event]:
        """A day's."""
        for _ in self._times(len(self._on_sale) * self._views_a_year / _DAYS):
            yield from self._visit(self._rng.choice(self._on_sale))

    def _visit(self, listing: _Listing) -> Iterator[Event]:
        rng = self._rng
        if rng.random() < _ANONYMOUS:
            yield self._event("view", dataset=listing.id)
            return
        buyer = rng.choice(self._buyers)
        yield self._event("view", dataset=listing.id, buyer=buyer.id)
        value = listing.worth * buyer.wealth * rng.lognormvariate(0, 0.4)
        wants_it = rng.random() < listing.appeal and listing.id not in buyer.owns
        if not wants_it or min(value, buyer.left) < listing.price:
            return
        purchase = self._event("purchase", dataset=listing.id, buyer=buyer.id, amount=listing.price)
        yield purchase
        if rng.random() < _REFUNDED:
            yield self._event("refund", purchase=purchase["id"])
        else:
            buyer.left -= listing.price
            buyer.owns.add(listing.id)


def dated(events: list[Event], start: datetime) -> Iterator[Event]:
    """Evenly, over a day from then."""
    for number, event in enumerate(events):
        time = start + timedelta(number / len(events))
        yield event | {"time": f"{time:%Y-%m-%dT%H:%M:%SZ}"}


def generate_shop(buyers: int, listings: int, seed: int) -> Iterator[Event]:
    """A year. Most listings are there from the start, and each budget renews quarterly on its own day."""
    shop = Shop(seed)
    yield {"type": "settings", "id": "live", "sales": "reported", "whole": True}
    usual_budget = 200 + 7 * _VIEWS * listings / buyers
    for _ in range(buyers):
        yield shop.register(usual_budget)

    listed, sellers = 0, listings // _LISTINGS_A_SELLER + 1
    for day in range(_DAYS):
        due = (
            math.ceil(listings * (_AT_FIRST + (1 - _AT_FIRST) * day / _DAYS)) if day < _DAYS - 1 else listings
        )
        events = [shop.add_listing(sellers) for _ in range(due - listed)]
        listed = due
        events += [*shop.renewals(day), *shop.changes(), *shop.visits()]
        yield from dated(events, _START + timedelta(day))
