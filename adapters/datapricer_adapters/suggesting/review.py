"""A review of the catalogue's prices, once the engine has the exports."""

import logging

from msgspec.json import encode

from datapricer import Decision, Listing, Totals, read_answer
from datapricer.events import listing_pricers, to_decimal
from datapricer.reviewing import Outcome, Unsent, rehearse

from ..logs.advice import in_words
from ..logs.ids import digest_of, made_id
from .findings import Suggestion
from .stock import Stock, terms_of
from .timeline import Feed

_log = logging.getLogger("datapricer")

_REPRICES_A_COMMIT = 250


def _review_id(listings: list[Listing], totals: Totals) -> str:
    """It follows from what a review goes by and does not change, so the same facts are reviewed only once."""
    facts = []
    for listing in listings:
        views = sum(each.views + each.unable for each in listing.interest or ())
        facts.append((listing.id, terms_of(listing).content(), views))
    return made_id("suggest", digest_of(repr((facts, totals.purchases, totals.refunds)))[:12])


def _events(stock: Stock, totals: Totals) -> list[bytes]:
    """Those that the state lacks: none, if it was reviewed on the same facts."""
    listings = [listing for listing in stock.listings.values() if listing.id in stock.catalogue.terms]
    review = _review_id(listings, totals)
    events: list[dict[str, object]] = []
    for listing in listings:
        id = made_id(review, listing.id)
        is_done = any(change.id == id for change in stock.changes.get(listing.id, ()))
        if not is_done and not stock.is_priced_by_hand(listing.id):
            event: dict[str, object] = {"type": "reprice", "id": id, "dataset": listing.id}
            events.append(event if listing.manual else event | {"routine": True})
    if events and not stock.chooses:
        id = made_id(review, totals.events)
        events.insert(0, {"type": "settings", "id": id, "policy": listing_pricers()[0]})
    return list(map(encode, events))


def _post(feed: Feed, events: list[bytes], name: str) -> dict[str, Decision]:
    """By listing."""
    posted = {}
    for start in range(0, len(events), _REPRICES_A_COMMIT):
        some = events[start : start + _REPRICES_A_COMMIT]
        answers = feed.send(some, [(name, 1)] * len(some))
        for answer in map(read_answer, answers.texts):
            if isinstance(answer, Decision):
                posted[str(answer.dataset)] = answer
    return posted


def _suggestion(stock: Stock, listing: Listing, outcome: Outcome | Decision | None) -> Suggestion:
    if isinstance(outcome, Outcome):
        price, reason = to_decimal(outcome.price_micros), outcome.reason
    else:
        decision = outcome or stock.changes[listing.id][-1]
        price, reason = decision.price or listing.price, decision.reason
    interest = listing.interest or ()
    return Suggestion(
        dataset=listing.id,
        title=stock.catalogue.terms[listing.id][-1].title,
        price=price,
        present_price=listing.price,
        list_price=listing.list_price,
        views=sum(each.views for each in interest),
        sales=sum(each.sales for each in interest),
        # A price that only buyers are known to have seen says nothing of how many declined it.
        prices_seen=sum(each.views > each.sales for each in interest),
        reason=reason,
    )


class Review:
    """It is tried on a copy of the market, so that what is shown is what would be posted."""

    def __init__(self, feed: Feed, stock: Stock, unsent: list[Unsent], *, apply: bool) -> None:
        catalogue = stock.catalogue
        if delisted := list(filter(stock.is_delisted, catalogue.terms)):
            _log.warning("leaving out what is delisted in the state: %s", in_words(delisted))
        events = _events(stock, feed.totals())
        rehearsal = feed.loop.run(rehearse(feed.engine, feed.market, events, unsent))
        posted = _post(feed, events, catalogue.name) if apply else {}

        self.is_repeated = not events
        self.posted = len(posted) if apply else None
        self.totals = rehearsal.totals
        # Another process may have written since the rehearsal, so a posted price goes first.
        self.suggestions = [
            _suggestion(stock, listing, posted.get(listing.id) or rehearsal.outcomes.get(listing.id))
            for listing in rehearsal.listings
            if listing.id in catalogue.terms
        ]
