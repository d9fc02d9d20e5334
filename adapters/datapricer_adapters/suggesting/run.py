"""A shop's exports through an engine, and then a review of its prices."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from itertools import chain

import orjson

from datapricer import Decision, Engine, Listing, Rejection, read_answer
from datapricer.events import UNLIMITED, is_market, listing_pricers, to_decimal
from datapricer.reviewing import Outcome, changes_of, rehearse

from ..logs.advice import in_words
from ..logs.catalogue import Catalogue
from ..logs.dates import DAY_S, date_at
from ..logs.errors import LogError
from ..logs.ids import made_id
from ..logs.options import Columns, Options
from ..logs.output import Path
from ..logs.reader import Reader
from ..logs.tables import Table
from ..logs.views import ViewTable, cells_in
from ..loop import Loop
from ..replaying.pricers import KnownToEngine
from ..replaying.summary import Problem
from ..text import money, plural
from .findings import Basis, Suggestion, Suggestions, Unlisted
from .orders import KnownToShop, Orders
from .stock import Stock, review_id
from .timeline import Feed, Rank
from .visits import Visits

_log = logging.getLogger("datapricer")

_ALL_LISTINGS = 10**6
_REPRICES_A_COMMIT = 250
_NAMES_SHOWN = 5
_MANY_AT_OTHER_PRICES = 0.25  # a share of the new orders that discounts seldom explain


class Exports:
    """All are read, and any doubt about them is raised, before a state is opened."""

    def __init__(
        self,
        options: Options,
        columns: Columns,
        *,
        catalogue: Path,
        views: Path | None = None,
        orders: Path | None = None,
        buyers: Path | None = None,
        market: str | None = None,
    ) -> None:
        if market is not None and not is_market(market):
            raise ValueError("--market must be 1 to 64 ASCII letters, digits, _ or -")
        options = replace(options, budget=UNLIMITED)
        reader = self.reader = Reader(options.of_table(None, columns))
        self.buyers = reader.add(buyers=buyers)
        listings = reader.read_export(catalogue, options.of_table("catalogue", columns), Table)
        self.views = (
            reader.read_export(views, options.of_table("views", columns), ViewTable) if views else None
        )
        self.orders = (
            reader.read_export(orders, options.of_table("orders", columns), Table) if orders else None
        )
        reader.settle_exports()
        if self.views:
            self.views.dates.settle(options.dates)
        if self.orders:
            self.orders.dates.settle(options.dates)
        self.catalogue = Catalogue(listings, reader.currencies, market)
        if not self.catalogue.terms:
            first = "".join(f"; line {line}: {each.message}" for line, each in self.catalogue.rejections[:1])
            raise LogError(f"{self.catalogue.name}: has no listing that can be read{first}")
        has_history = any(len(history) > 1 for history in self.catalogue.terms.values())
        if has_history and self.views and not self.views.has_times:
            cause = (
                "has no times, which would say at what price each view was; so only the latest prices count"
            )
            _log.warning("%s: %s", self.views.name, cause)
            self.catalogue.forget_history()


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(record.getMessage())


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Of the warnings, for the report."""
    notes = _Notes()
    _log.addHandler(notes)
    try:
        yield notes.texts
    finally:
        _log.removeHandler(notes)


def _basis(listing: Listing, outcome: Outcome | None, *, has_varied: bool, is_by_hand: bool) -> Basis:
    if not outcome:
        return "by hand" if is_by_hand else "posted"
    if outcome.reason == "holdout":
        return "held out"
    if not outcome.reasoning or outcome.reasoning.missing:
        return "kept"
    if has_varied:
        return "trial" if outcome.reasoning.trial else "estimate"
    return "kept" if to_decimal(outcome.price_micros) == listing.price else "trial"


def _prices_seen(listing: Listing) -> int:
    """Where only buyers are known to have seen a price, it says nothing of how many declined it."""
    return sum(each.views > each.sales for each in listing.interest or ())


@dataclass
class Suggesting:
    exports: Exports
    state: Path | None
    apply: bool
    tell: Callable[[Problem], None]
    advance: Callable[[str], None]  # it takes a few words on how far the work has come

    def run(self, notes: list[str]) -> Suggestions:
        self._market = self.exports.catalogue.market
        with ExitStack() as stack:
            self._loop = stack.enter_context(closing(Loop()))
            self._engine = Engine(self.state, spill=True)
            stack.callback(lambda: self._loop.run(self._engine.close()))
            self._loop.run(self._engine.open())
            self._feed = Feed(
                self._engine, self._loop, self._market, place=self.exports.reader.place, tell=self.tell
            )
            self._begin()
            stock = self._stock()
            orders, visits = self._add_exports(stock)
            return self._review(self._stock(), orders, visits, notes)

    def _begin(self) -> None:
        totals = self._loop.run(self._engine.totals(market=self._market))
        if totals.sales != "reported" and totals.datasets:
            raise LogError(
                f"--state: market {self._market!r} assumes its sales, and orders cannot be booked there; "
                "give the shop a market of its own with --market"
            )
        if not totals.datasets and not (totals.sales == "reported" and totals.whole):
            id = made_id("suggest", "begin", totals.events)
            self._loop.run(
                self._engine.change_settings(id, sales="reported", whole=True, market=self._market)
            )
        for line, rejection in self.exports.catalogue.rejections:
            self._feed.reject(self.exports.catalogue.name, line, rejection)
        for source in self.exports.buyers:
            for name, chunk in self.exports.reader.read(source, KnownToEngine(self._engine, self._loop)):
                messages, places = [], []
                for line, event in zip(chunk.lines, chunk.events, strict=True):
                    if isinstance(event, Rejection):
                        self._feed.reject(name, line, event)
                    else:
                        messages.append(event)
                        places.append((name, line))
                self._feed.send(messages, places)

    def _stock(self) -> Stock:
        engine, market, catalogue = self._engine, self._market, self.exports.catalogue
        listings = self._loop.run(engine.listings(limit=_ALL_LISTINGS, market=market))
        return Stock(
            catalogue,
            listings={listing.id: listing for listing in listings},
            changes=self._loop.run(changes_of(engine, market, list(catalogue.terms))),
            chooses=self._loop.run(engine.totals(market=market)).policy in listing_pricers(),
        )

    def _add_exports(self, stock: Stock) -> tuple[Orders, Visits]:
        exports, reader, feed = self.exports, self.exports.reader, self._feed
        orders, visits = Orders(stock), Visits(stock, feed)
        names: dict[int, str] = {Rank.LISTING: exports.catalogue.name}
        if exports.orders:
            self.advance("reading the orders")
            viewers = chain.from_iterable(map(cells_in, exports.views.buyers if exports.views else ()))
            known = KnownToShop(self._engine, self._loop, stock, list(filter(None, viewers)))
            orders.read(exports.orders, reader.currencies, known, feed)
            names |= dict.fromkeys((Rank.PURCHASE, Rank.REFUND), exports.orders.name)
        if exports.views:
            self.advance("reading the views")
            registered = self._loop.run(self._engine.buyer_ids(market=self._market))
            as_counts = not self.state and not exports.buyers
            visits.read(exports.views, reader.spool, orders.bought, registered, as_counts=as_counts)
            names[Rank.VIEW] = exports.views.name
        self._warn_of_orders(orders)
        sent = 0
        for more in feed.send_in_order([stock.updates(), visits.due, orders.due], names):
            sent += more
            self.advance(plural(sent, "event"))
        return orders, visits

    def _warn_of_orders(self, orders: Orders) -> None:
        if orders.at_other_prices > _MANY_AT_OTHER_PRICES * orders.new:
            shown = (
                "the catalogue has, or that was last posted"
                if self.state
                else "the catalogue has for that time"
            )
            _log.warning(
                "%s of %s paid another price than %s. Unless those are discounts, the views count at wrong "
                "prices; give the catalogue a dated row for each change of price",
                f"{orders.at_other_prices:,}",
                plural(orders.new, "new purchase" if self.state else "purchase"),
                shown,
            )
        if self.state and any("@" in buyer for _, buyer in orders.bought):
            _log.warning(
                "the buyers are e-mail addresses, and a state can never forget one; prefer customer ids"
            )

    def _unlisted(self, orders: Orders, visits: Visits) -> Unlisted:
        names = [name for name, _ in (visits.unlisted + orders.unlisted).most_common()]
        unlisted = Unlisted(
            visits.unlisted.total(), orders.unlisted.total(), to_decimal(orders.unlisted_micros), names
        )
        if names:
            _log.warning(
                "leaving out %s and %s (%s) of %s not in the catalogue, such as %s",
                plural(unlisted.views, "view"),
                plural(unlisted.orders, "order line"),
                money(unlisted.amount),
                plural(len(names), "dataset"),
                in_words(names[:_NAMES_SHOWN]),
            )
        return unlisted

    def _review_events(self, stock: Stock, listings: list[Listing]) -> list[bytes]:
        """Those that the state lacks: none, if it was reviewed on the same facts."""
        totals = self._loop.run(self._engine.totals(market=self._market))
        review = review_id(listings, totals.purchases, totals.refunds)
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
        return list(map(orjson.dumps, events))

    def _post(self, events: list[bytes]) -> dict[str, Decision]:
        """By listing."""
        posted = {}
        for start in range(0, len(events), _REPRICES_A_COMMIT):
            some = events[start : start + _REPRICES_A_COMMIT]
            answers = self._feed.send(some, [(self.exports.catalogue.name, 1)] * len(some))
            for answer in map(read_answer, answers.texts):
                if isinstance(answer, Decision):
                    posted[str(answer.dataset)] = answer
        return posted

    def _review(self, stock: Stock, orders: Orders, visits: Visits, notes: list[str]) -> Suggestions:
        self.advance("working out the prices")
        catalogue = stock.catalogue
        if delisted := list(filter(stock.is_delisted, catalogue.terms)):
            _log.warning("leaving out what is delisted in the state: %s", in_words(delisted))
        events = self._review_events(
            stock, [each for each in stock.listings.values() if each.id in catalogue.terms]
        )
        rehearsal = self._loop.run(rehearse(self._engine, self._market, events, visits.unsent))
        posted = self._post(events) if self.apply else {}

        listings = [listing for listing in rehearsal.listings if listing.id in catalogue.terms]
        has_varied = any(_prices_seen(listing) > 1 for listing in listings)
        suggestions = []
        for listing in listings:
            outcome, interest = rehearsal.outcomes.get(listing.id), listing.interest or ()
            price = to_decimal(outcome.price_micros) if outcome else listing.price
            if listing.id in posted:  # another process may have written since the rehearsal
                price = posted[listing.id].price or price
            suggestion = Suggestion(
                dataset=listing.id,
                title=catalogue.terms[listing.id][-1].title,
                price=price,
                present_price=listing.price,
                list_price=listing.list_price,
                views=sum(each.views for each in interest),
                sales=sum(each.sales for each in interest),
                prices_seen=_prices_seen(listing),
                basis=_basis(
                    listing, outcome, has_varied=has_varied, is_by_hand=stock.is_priced_by_hand(listing.id)
                ),
                limit=outcome.reasoning.limit if outcome and outcome.reasoning else None,
            )
            suggestions.append(suggestion)

        first_s, last_s = min(orders.first_s, visits.first_s), max(orders.last_s, visits.last_s)
        days = (last_s - first_s) / DAY_S
        return Suggestions(
            suggestions=suggestions,
            totals=rehearsal.totals,
            views=visits.count,
            unlisted=self._unlisted(orders, visits),
            period=(date_at(first_s - first_s % DAY_S), date_at(last_s - last_s % DAY_S))
            if days >= 0
            else None,
            orders_a_day=orders.dated / max((orders.last_s - orders.first_s) / DAY_S, 1)
            if orders.dated
            else None,
            summary=self._feed.summary,
            has_state=bool(self.state),
            posted=len(posted) if self.apply else None,
            notes=notes,
        )
