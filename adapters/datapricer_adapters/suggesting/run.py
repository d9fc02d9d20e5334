"""A shop's exports through an engine, and then a review of its prices."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import date
from itertools import chain

from datapricer import Engine, Rejection
from datapricer.events import listing_pricers, to_decimal
from datapricer.reviewing import changes_of

from ..logs.advice import in_words
from ..logs.catalogue import Catalogue
from ..logs.dates import DAY_S, date_at
from ..logs.errors import LogError
from ..logs.ids import made_id
from ..logs.output import Path
from ..logs.views import cells_in
from ..loop import Loop
from ..replaying.pricers import KnownToEngine
from ..replaying.summary import Problem
from ..text import money, plural
from .exports import Exports
from .findings import Suggestions, Unlisted
from .orders import KnownToShop, Orders
from .review import Review
from .stock import Stock
from .timeline import Feed, Rank
from .visits import Visits

_log = logging.getLogger("datapricer")

_ALL_LISTINGS = 10**6
_NAMES_SHOWN = 5


def _report_sales(feed: Feed) -> None:
    """A new market is set up as a shop. One that has datasets keeps its settings."""
    totals = feed.totals()
    if totals.datasets and totals.sales != "reported":
        raise LogError(
            f"--state: market {feed.market!r} assumes its sales, and orders cannot be booked there; "
            "give the shop a market of its own with --market"
        )
    if not totals.datasets and not (totals.sales == "reported" and totals.whole):
        id = made_id("suggest", "begin", totals.events)
        feed.loop.run(feed.engine.change_settings(id, sales="reported", whole=True, market=feed.market))


def _add_buyers(feed: Feed, exports: Exports) -> None:
    for source in exports.buyers:
        for name, chunk in exports.reader.read(source, KnownToEngine(feed.engine, feed.loop)):
            messages, places = [], []
            for line, event in zip(chunk.lines, chunk.events, strict=True):
                if isinstance(event, Rejection):
                    feed.reject(name, line, event)
                else:
                    messages.append(event)
                    places.append((name, line))
            feed.send(messages, places)


def _stock(feed: Feed, catalogue: Catalogue) -> Stock:
    listings = feed.loop.run(feed.engine.listings(limit=_ALL_LISTINGS, market=feed.market))
    return Stock(
        catalogue,
        listings={listing.id: listing for listing in listings},
        changes=feed.loop.run(changes_of(feed.engine, feed.market, list(catalogue.terms))),
        chooses=feed.totals().policy in listing_pricers(),
    )


def _add_exports(
    feed: Feed, exports: Exports, advance: Callable[[str], None], *, has_state: bool
) -> tuple[Orders, Visits]:
    reader, stock = exports.reader, _stock(feed, exports.catalogue)
    orders, visits = Orders(stock), Visits(stock, feed)
    names: dict[int, str] = {Rank.LISTING: exports.catalogue.name}
    if exports.orders:
        advance("reading the orders")
        viewers = chain.from_iterable(map(cells_in, exports.views.buyers if exports.views else ()))
        known = KnownToShop(feed.engine, feed.loop, stock, list(filter(None, viewers)))
        orders.read(exports.orders, reader.currencies, known, feed)
        orders.warn(has_state=has_state)
        names[Rank.PURCHASE] = names[Rank.REFUND] = exports.orders.name
    if exports.views:
        advance("reading the views")
        if has_state and not exports.views.has_times:
            _log.warning(
                "%s: has no times, so the state takes it for all views since the beginning, and adds only "
                "those beyond an earlier export's; give it a column of dates",
                exports.views.name,
            )
        as_counts = not has_state and not exports.buyers
        visits.read(exports.views, reader.spool, orders.bought, as_counts=as_counts)
        names[Rank.VIEW] = exports.views.name
    sent = 0
    for more in feed.send_in_order([stock.updates(), visits.due, orders.due], names):
        sent += more
        advance(plural(sent, "event"))
    return orders, visits


def _unlisted(orders: Orders, visits: Visits) -> Unlisted:
    names = [name for name, _ in (visits.unlisted + orders.unlisted).most_common()]
    unlisted = Unlisted(
        views=visits.unlisted.total(),
        orders=orders.unlisted.total(),
        amount=to_decimal(orders.unlisted_micros),
        datasets=names,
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


def _period(orders: Orders, visits: Visits) -> tuple[date, date] | None:
    first_s = min(orders.first_s, visits.first_s)
    last_s = max(orders.last_s, visits.last_s)
    if first_s > last_s:
        return None
    return date_at(first_s - first_s % DAY_S), date_at(last_s - last_s % DAY_S)


def suggest_prices(
    exports: Exports,
    *,
    state: Path | None,
    apply: bool,
    tell: Callable[[Problem], None],
    advance: Callable[[str], None],
) -> Suggestions:
    """`advance` takes a few words on how far the work has come."""
    catalogue = exports.catalogue
    with ExitStack() as stack:
        loop = stack.enter_context(closing(Loop()))
        engine = Engine(state, spill=True)
        stack.callback(lambda: loop.run(engine.close()))
        loop.run(engine.open())
        feed = Feed(engine, loop, catalogue.market, place=exports.reader.place, tell=tell)

        _report_sales(feed)
        for line, rejection in catalogue.rejections:
            feed.reject(catalogue.name, line, rejection)
        _add_buyers(feed, exports)
        orders, visits = _add_exports(feed, exports, advance, has_state=bool(state))
        advance("working out the prices")
        review = Review(feed, _stock(feed, catalogue), visits.unsent, apply=apply)
    return Suggestions(
        suggestions=review.suggestions,
        totals=review.totals,
        views=visits.count,
        unlisted=_unlisted(orders, visits),
        period=_period(orders, visits),
        purchases_a_day=orders.purchases_a_day(),
        summary=feed.summary,
        has_state=bool(state),
        is_repeated=review.is_repeated,
        posted=review.posted,
    )
