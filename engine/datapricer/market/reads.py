"""What can be asked of a market. Nothing here changes its state."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..events.answers import Reason
from ..events.limits import MAX_AMOUNT_MICROS, UNLIMITED_MICROS
from ..events.money import to_decimal
from ..events.types import Dataset, Reprice
from ..kernel.compiler import Ints
from ..kernel.curve import exact_sum, payments_at
from ..policies.base import Policy
from ..shop.listings import OnSale
from ..shop.views import Listing, ShopBeliefs, Uplift
from .books import Accounts, Books, Earlier
from .listing import asking_of, price_of_listing, reasoning_of
from .market import Market
from .offering import choose, listed_values, no_offers, offered, paying, present, true_offers
from .repricing import Repricing, repricing_of
from .scenes import Scene
from .selling import check_holds
from .views import LONG_SILENCE, Beliefs, Buyer, Quote, Totals


class Supposed(NamedTuple):
    """A price that would come next."""

    dataset: Dataset  # as it would be offered
    books: Books | None  # if its sales would be reported
    repricing: Repricing | None = None

    def owners(self) -> Collection[str]:
        return self.repricing.owners() if self.repricing else ()


def suppose(market: Market, event: Dataset | Reprice, earlier: Earlier) -> Supposed:
    """Raises `Rejected` as the event itself would."""
    if isinstance(event, Reprice):
        repricing = repricing_of(market, event, earlier)
        supposed = Supposed(repricing.as_offered(market), market.books, repricing)
        if market.books and not market.listing_of(event.dataset):
            market.books.standings.keep(repricing.before)  # it may be slow to read, and quoted again
    else:
        supposed = Supposed(event, market.books_for(event) if event.list_price_micros else market.reporting())
    if market.books and not supposed.dataset.list_price_micros:
        check_holds(market, market.books)
    return supposed


@contextmanager
def _as_it_would_be(market: Market, supposed: Supposed) -> Iterator[Policy]:
    """The market and a copy of the policy, once the datasets that are due had closed and taught it."""
    dataset, books, repricing = supposed
    policy = market.policies.by_name[market.policy_of(dataset)]
    place = market.place_of(dataset.id) if repricing else None
    if books and policy.takes_estimates:
        due = books.holds.lessons(books.holds.due(books.accounts.window, place))
        policy = market.rehearsal.taught(policy, due, occasion=(market.counters.seq, place))
    with books.holds.as_if_due_closed(books.accounts.window, place) if books else nullcontext():
        yield policy


def quote(market: Market, supposed: Supposed) -> Quote:
    dataset, books, repricing = supposed
    reason: Reason
    revenue_micros = payers = 0
    expected_micros: int | None = 0
    if dataset.list_price_micros:
        price, reason = price_of_listing(dataset, repricing, asking_of(market, dataset, repricing))
    else:
        with _as_it_would_be(market, supposed) as policy:
            offers, arrival = present(
                market, dataset, listed_values(market, dataset), policy, supposed.owners()
            )
            price, reason = choose(policy, offers, arrival)
            if repricing:
                price, reason = repricing.outcome(price, reason)
            offers = paying(policy, offers, arrival, price)
            charged = payments_at(offers, price)
            _, expected = policy.expect(offers, price)
        expected_micros = exact_sum(expected) if books or policy.takes_estimates else None
        if not books:
            revenue_micros, payers = exact_sum(charged), int(np.count_nonzero(charged))
    return Quote(
        market=market.name,
        price=to_decimal(price) if price else None,
        revenue=to_decimal(revenue_micros),
        buyers=payers,
        reason=reason,
        policy=market.policy_of(dataset),
        expected_revenue=None if expected_micros is None else to_decimal(expected_micros),
    )


def scene(market: Market, supposed: Supposed | None, price_micros: int) -> Scene:
    """In which it gets that price. None stands for a delisting."""
    if supposed is None:
        return Scene(no_offers(market), market.counters.policy, reported=True)
    if supposed.dataset.list_price_micros:
        reasoning = reasoning_of(asking_of(market, supposed.dataset, supposed.repricing), price_micros)
        return Scene(no_offers(market, reasoning), market.policy_of(supposed.dataset), reported=True)
    dataset, owners = supposed.dataset, supposed.owners()
    with _as_it_would_be(market, supposed) as policy:
        true = true_offers(market, dataset, policy, owners)
        offers, arrival = present(market, dataset, listed_values(market, dataset), policy, owners)
        return Scene(
            offered=offered(market, dataset, policy, offers, arrival, true),
            policy=market.policy_of(dataset),
            reported=bool(supposed.books),
            available=_available(market),
        )


def _available(market: Market) -> Ints:
    rows = slice(len(market.buyers))
    return np.where(market.buyers.are_unlimited(rows), UNLIMITED_MICROS, market.buyers.available[rows])


def listing(market: Market, id: str) -> Listing | None:
    on_sale = market.listing_of(id)
    return _listing(market, on_sale) if on_sale else None


def listings(market: Market, after: str, most: int) -> list[Listing]:
    return (
        [_listing(market, each) for each in market.books.listings.page(after, most)] if market.books else []
    )


def _listing(market: Market, listing: OnSale) -> Listing:
    floor, cap = listing.min_price_micros, listing.max_price_micros
    return Listing(
        market=market.name,
        id=listing.id,
        seq=listing.seq,
        price=to_decimal(listing.price_micros),
        manual=listing.manual,
        list_price=to_decimal(listing.list_price_micros),
        tags=listing.tags,
        min_price=to_decimal(floor) if floor else None,
        max_price=to_decimal(cap) if cap < MAX_AMOUNT_MICROS else None,
        interest=listing.interest(),
    )


def beliefs(market: Market) -> Beliefs | None:
    figures = market.policies.beliefs(market.counters.policy)
    return Beliefs(**figures) if figures else None


def shop_beliefs(market: Market) -> ShopBeliefs | None:
    listening = market.policies.listening()
    return listening[0].shop_beliefs() if listening else None


def uplift(market: Market, *, roughly: bool = False) -> Uplift | None:
    return market.books.holdout.uplift(roughly=roughly) if market.books and market.books.holdout else None


def warnings(market: Market) -> dict[str, str]:
    """By their causes. It is quick enough to ask after every commit."""
    books = market.books
    if not books:
        return {}
    found: dict[str, str | None] = {}
    if market.policies.silence() >= LONG_SILENCE and (believed := beliefs(market)):
        found["silence"] = believed.warning
    for policy in market.policies.listening():
        if missing := policy.missing():
            found[missing] = policy.shop_beliefs().warning
    if books.holdout and books.holdout.running:
        found["loss"] = books.holdout.uplift(roughly=True).warning
    return {cause: warning for cause, warning in found.items() if warning}


def unless_unlimited(micros: int) -> Decimal | None:
    return None if micros == UNLIMITED_MICROS else to_decimal(micros)


def buyer(market: Market, id: str) -> Buyer:
    buyers, row = market.buyers, market.row_of(id)
    return Buyer(
        market=market.name,
        id=id,
        budget=unless_unlimited(buyers.budgets.item(row)),
        residual=unless_unlimited(buyers.residual(row)),
        active=bool(buyers.active[row]),
        spent=to_decimal(buyers.spent(row)),
        held=to_decimal(buyers.held.item(row) if market.books else 0),
    )


class Budgets(NamedTuple):
    """Of the buyers who are active and have a limit."""

    buyers: int
    out_of_budget: int
    left: Decimal
    inactive: int  # the buyers who are not, whether they have a limit or not


def budgets(market: Market) -> Budgets:
    rows = slice(len(market.buyers))
    active = market.buyers.active[rows]
    residuals = market.buyers.residuals(rows)[active & ~market.buyers.are_unlimited(rows)]
    return Budgets(
        buyers=len(residuals),
        out_of_budget=int(np.count_nonzero(residuals == 0)),
        left=to_decimal(exact_sum(residuals)),
        inactive=int(np.count_nonzero(~active)),
    )


def totals(market: Market, *, roughly: bool = False) -> Totals:
    """If only `roughly`, its uplift may be an earlier one, which spares going through all listings."""
    counters, buyers = market.counters, market.buyers
    accounts = market.books.accounts if market.books else Accounts()
    funded = counters.revenue_micros - accounts.unfunded_micros
    return Totals(
        market=market.name,
        events=counters.seq,
        datasets=counters.datasets,
        revenue=to_decimal(counters.revenue_micros),
        funds=to_decimal(funded + counters.lapsed_micros + counters.residuals_micros),
        residual=to_decimal(counters.residuals_micros),
        buyers=len(buyers),
        buyers_out_of_budget=len(buyers) - int(np.count_nonzero(buyers.residuals(slice(None)))),
        period=counters.period,
        policy=counters.policy,
        tick=to_decimal(counters.tick_micros),
        seed=counters.seed,
        sales=accounts.sales,
        window=accounts.window,
        expected_revenue=to_decimal(accounts.expected_micros),
        purchases=accounts.purchases,
        purchased=to_decimal(accounts.purchased_micros),
        refunds=accounts.refunds,
        refunded=to_decimal(accounts.refunded_micros),
        open_datasets=len(market.books.holds) if market.books else 0,
        held=to_decimal(exact_sum(buyers.held)),
        beliefs=beliefs(market),
        whole=accounts.whole,
        listings=len(market.books.listings.by_id) if market.books else 0,
        unlimited_buyers=accounts.unlimited_buyers,
        max_change=to_decimal(accounts.max_change_micros),
        holdout=to_decimal(accounts.holdout_micros),
        shop_beliefs=shop_beliefs(market),
        uplift=uplift(market, roughly=roughly),
    )
