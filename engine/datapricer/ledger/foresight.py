"""What a batch's events will ask of the journal, so that it can be asked once for them all.

It may want too much or too little. Whatever it misses is read when an event asks.
"""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from msgspec import Struct, field

from ..events.answers import Rejection
from ..events.parsing import Parsed
from ..events.types import Dataset, Purchase, Reprice
from ..journal import Names
from ..market.market import Market

Key: TypeAlias = tuple[str, str]  # a market and an id


class Wanted(Struct):
    purchases: set[Key] = field(default_factory=set)
    # The others are datasets.
    prices: set[Key] = field(default_factory=set)  # for their first prices
    datasets: set[Key] = field(default_factory=set)  # for their fields
    changes: set[Key] = field(default_factory=set)  # for their reprices and delistings
    purchasers: set[Key] = field(default_factory=set)  # for their purchases


def wanted_by(events: Iterable[Parsed], markets: Mapping[str, Market], coming: Names) -> Wanted:
    wanted = Wanted()
    for event in events:
        if isinstance(event, Rejection) or not event.about:
            continue
        market = markets.get(event.market)
        books = market.books if market else None
        if not books:
            continue
        subject = event.subject()
        key = event.market, subject
        if event.about == Purchase.type:
            if subject not in books.orders:
                wanted.purchases.add(key)
            continue
        if subject in books.listings.by_id:
            continue

        if subject not in books.holds.places:
            wanted.prices.add(key)
        if subject in books.standings.by_dataset:
            continue
        if event.sets_price:
            wanted.datasets.add(key)
            wanted.changes.add(key)
            if isinstance(event, Reprice):
                wanted.purchasers.add(key)
        elif books.accounts.changes and isinstance(event, Purchase) and event.amount_micros is None:
            wanted.changes.add(key)

    not_stored = {Dataset.type: [wanted.prices, wanted.datasets], Purchase.type: [wanted.purchases]}
    for (name, kind), ids in coming.items():
        for keys in filter(None, not_stored.get(kind, ())):
            keys.difference_update((name, id) for id in ids)
    return wanted
