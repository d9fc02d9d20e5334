"""The state machine. Every change to a market starts in this file.

`apply` takes an event that is new to the market and calls the one handler of its type. That either raises
`Rejected` before it has touched anything, or returns the event's effect. An event from the journal goes to
`redo` with its stored price, so no policy is asked and no later release can change a price. Retries are not
seen here: the ledger answers them from the journal.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar, cast

from ..events import limits
from ..events.answers import Reason
from ..events.errors import Rejected, quoted, unknown
from ..events.limits import UNLIMITED_MICROS
from ..events.types import (
    TYPES,
    BuyerUpdate,
    Close,
    Dataset,
    Delist,
    Event,
    NewBuyer,
    Period,
    Purchase,
    Refund,
    Renew,
    Reprice,
    Settings,
    TopUp,
    View,
    needs_books,
)
from ..shop.holdout import Holdout
from . import selling
from .books import Books, Earlier, forgotten_price
from .buyers import in_totals
from .effects import Effect, Funded, Paid, PeriodStarted, Priced, Renewed, Updated
from .listing import Asking, asking_of, price_of_listing, reasoning_of
from .market import Market
from .offering import ListedValues, no_offers
from .repricing import Repricing, repricing_of, standing_of
from .standings import Standing

E = TypeVar("E", bound=Event)
Handler: TypeAlias = Callable[[Market, E, Earlier], Effect]

_HANDLERS: dict[str, Handler[Event]] = {}


def handles(kind: type[E]) -> Callable[[Handler[E]], Handler[E]]:
    def register(handler: Handler[E]) -> Handler[E]:
        _HANDLERS[kind.type] = cast(Handler[Event], handler)
        return handler

    return register


def apply(market: Market, event: Event, earlier: Earlier) -> Effect:
    effect = _HANDLERS[event.type](market, event, earlier)
    market.count(event)
    return effect


def redo(market: Market, event: Event, earlier: Earlier, price_micros: int) -> Effect:
    """`apply` for an event that has set this price."""
    if isinstance(event, Dataset):
        priced = sell(market, event, price_micros)
    elif isinstance(event, Reprice):
        priced = _sell_again(market, event, earlier, price_micros)
    else:
        return apply(market, event, earlier)
    market.count(event)
    return priced


@handles(NewBuyer)
def _register(market: Market, buyer: NewBuyer, _earlier: Earlier) -> Funded:
    if len(market.buyers.ids) >= limits.MAX_BUYERS:
        raise Rejected("too_large", f"a market may have at most {limits.MAX_BUYERS:,} buyers")
    budget = buyer.budget_micros
    _fund(market, "budget", in_totals(budget), in_totals(budget))
    if budget == UNLIMITED_MICROS:
        market.open_books().accounts.unlimited_buyers += 1
    row = market.buyers.add(buyer.id, budget, buyer.interests or {})
    return Funded(row, budget)


@handles(TopUp)
def _top_up(market: Market, top_up: TopUp, _earlier: Earlier) -> Funded:
    row = market.row_of(top_up.buyer)
    rise = market.buyers.rise(row, top_up.amount_micros)
    _fund(market, "amount", 0, rise)
    market.buyers.top_up(row, top_up.amount_micros)
    if market.books and market.buyers.residual(row) != UNLIMITED_MICROS:  # the rest has paid off a debt
        market.books.accounts.unfunded_micros -= top_up.amount_micros - rise
    return Funded(row, top_up.amount_micros)


@handles(BuyerUpdate)
def _update_buyer(market: Market, update: BuyerUpdate, _earlier: Earlier) -> Updated:
    buyers = market.buyers
    row = market.row_of(update.buyer)
    if update.budget_micros is not None:
        _fund(market, "budget", in_totals(update.budget_micros) - in_totals(buyers.budgets.item(row)), 0)
        if update.budget_micros == UNLIMITED_MICROS:
            market.open_books()
        buyers.budgets[row] = update.budget_micros
    if update.interests is not None:
        buyers.interests.replace(row, update.interests)
        market.work_us += len(buyers) // 5000  # it shifts part of the index
    if update.active is not None:
        buyers.active[row] = update.active
    return Updated(row)


def _fund(market: Market, where: str, budgets_micros: int, residuals_micros: int) -> None:
    counters = market.counters
    budgets = counters.budgets_micros + budgets_micros
    residuals = counters.residuals_micros + residuals_micros
    if budgets > limits.MAX_BUDGETS_MICROS or residuals > limits.MAX_BUDGETS_MICROS:
        raise Rejected("too_large", f"{where}: {limits.BUDGETS_RULE}")
    counters.budgets_micros = budgets
    counters.residuals_micros = residuals


@handles(Settings)
def _change_settings(market: Market, settings: Settings, _earlier: Earlier) -> Effect:
    counters = market.counters
    counters.policy = settings.policy or counters.policy
    counters.tick_micros = settings.tick_micros or counters.tick_micros
    if settings.seed is not None:
        counters.seed = settings.seed
    if settings.history:
        market.policies.give(settings.history)
    if settings.uncertainty is not None:
        market.policies.doubt(settings.uncertainty)
        market.rehearsal.clear()
    is_for_listings = settings.max_change_micros is not None or settings.holdout_micros is not None
    if market.books or settings.whole or is_for_listings or needs_books(settings.sales, settings.window):
        _change_books(market, market.open_books(), settings)
    return Effect()


def _change_books(market: Market, books: Books, settings: Settings) -> None:
    accounts = books.accounts
    accounts.sales = settings.sales or accounts.sales
    accounts.window = settings.window or accounts.window
    if settings.whole is not None:
        accounts.whole = settings.whole
    if settings.max_change_micros is not None:
        accounts.max_change_micros = settings.max_change_micros
    if settings.holdout_micros is not None:
        accounts.holdout_micros = settings.holdout_micros

    for_listings = market.policies.for_listings.get(settings.policy or "")
    if for_listings and books.listings.by_id:  # so that its beliefs can be read before it sets a price
        market.let_study(for_listings)
    elif settings.policy and not for_listings:
        market.return_to_list_prices()
    if books.holdout and not accounts.holdout_micros:
        books.holdout.running = False


@handles(Period)
def _start_period(market: Market, _period: Period, _earlier: Earlier) -> PeriodStarted:
    counters = market.counters
    if _had_something_for_sale(market):
        counters.lapsed_micros += counters.residuals_micros
    counters.period += 1
    counters.period_datasets = 0
    counters.residuals_micros = counters.budgets_micros
    if market.books:  # while residuals still show who could have bought
        market.teach(market.books.holds.lessons(sorted(market.books.holds.places.values())))
    market.buyers.start_period()
    if market.books:
        market.books.start_period(counters.seq)
        market.books.accounts.unlimited_buyers = int(market.buyers.are_unlimited(slice(None)).sum())
    market.policies.start_period()
    market.work_us += len(market.buyers) // 1000
    return PeriodStarted(counters.period)


@handles(Renew)
def _renew(market: Market, renew: Renew, _earlier: Earlier) -> Renewed:
    row = market.row_of(renew.buyer)
    residual, budget = market.buyers.residual(row), market.buyers.budgets.item(row)
    _fund(market, "buyer", 0, in_totals(budget) - in_totals(residual))
    if _had_something_for_sale(market):
        market.counters.lapsed_micros += in_totals(residual)
    books = market.open_books()
    books.accounts.unlimited_buyers += (budget == UNLIMITED_MICROS) - (residual == UNLIMITED_MICROS)
    books.renewals[row] = market.counters.seq
    market.buyers.renew(row)
    return Renewed(row, budget)


def _had_something_for_sale(market: Market) -> bool:
    """In this period. If not, there were no funds to win, and none lapse."""
    return bool(market.counters.period_datasets or (market.books and market.books.listings.by_id))


@handles(Purchase)
def _purchase(market: Market, purchase: Purchase, earlier: Earlier) -> Paid:
    row = market.row_of(purchase.buyer)
    books, dataset, amount = market.books, purchase.dataset, purchase.amount_micros
    place = books.holds.places.get(dataset) if books else None
    listing = books.listings.by_id.get(dataset) if books and place is None else None
    if books and place is not None:
        price = books.holds.prices[place]
    elif listing:
        price = listing.price_micros
    else:
        price = forgotten_price(earlier, market.name, dataset)
    assert books  # or no dataset's sales would have been reported

    if amount is None:
        if books.accounts.changes and _was_changed(market, books, dataset, earlier):
            cause = f"dataset {quoted(dataset)} has been repriced or delisted; say what was paid"
            raise Rejected("invalid", f"amount: is missing, and {cause}")
        if not price:
            raise Rejected("invalid", f"amount: is missing, and dataset {quoted(dataset)} has no price")
        amount = price
    if listing:
        books.listings.count_purchase(listing, row, amount)
    elif books.standings.by_dataset:
        books.standings.count_payment(dataset, purchase.buyer, amount)
    if books.holdout:
        books.holdout.count_purchase(dataset, amount)
    return book_purchase(market, row, place, amount)


def _was_changed(market: Market, books: Books, dataset: str, earlier: Earlier) -> bool:
    at_hand = market.listing_of(dataset) or books.standings.by_dataset.get(dataset)
    return at_hand.changes > 0 if at_hand else earlier.was_changed(market.name, dataset, market.counters.seq)


def book_purchase(market: Market, row: int, place: int | None, amount_micros: int) -> Paid:
    """`place` is the dataset's among the holds, if they know it."""
    books = market.books
    assert books  # or no dataset's sales would have been reported
    released_micros = 0 if place is None else books.holds.end(place, row)
    residual_change = market.buyers.pay(row, amount_micros, released_micros)
    accounts, counters = books.accounts, market.counters
    accounts.purchases += 1
    accounts.purchased_micros += amount_micros
    accounts.unfunded_micros += amount_micros + residual_change
    counters.revenue_micros += amount_micros
    counters.residuals_micros += residual_change
    return Paid(row, amount_micros)


@handles(Refund)
def _refund(market: Market, refund: Refund, earlier: Earlier) -> Paid:
    books, order = market.books, None
    if books:
        order = books.orders.get(refund.purchase)
        order = order or earlier.order_of(market.name, refund.purchase, market.counters.seq)
    if not books or not order:
        raise unknown("unknown_purchase", "purchase", refund.purchase, market.name)
    room_micros = limits.MAX_BUDGETS_MICROS - market.counters.residuals_micros
    amount, residual_change = books.refund(refund, order, room_micros)
    books.accounts.unfunded_micros += residual_change - amount
    market.counters.revenue_micros -= amount
    market.counters.residuals_micros += residual_change
    return Paid(market.buyers.rows[order.buyer], -amount, lapsed=books.has_lapsed(order))


@handles(View)
def _view(market: Market, view: View, earlier: Earlier) -> Effect:
    row = None if view.buyer is None else market.row_of(view.buyer)
    books = market.books
    listing = books.listings.by_id.get(view.dataset) if books else None
    if not books or not listing:
        _check_is_reported(market, view.dataset, earlier)
    else:
        least_micros = listing.price_micros if books.accounts.whole else 1
        can_pay = row is None or market.buyers.can_pay(row, least_micros)
        books.listings.count_view(listing, row, can_pay=can_pay)
    return Effect()


@handles(Close)
def _close(market: Market, close: Close, earlier: Earlier) -> Effect:
    place = market.place_of(close.dataset)
    if place is None:
        _check_is_reported(market, close.dataset, earlier)
    else:
        market.close_place(place)
    return Effect()


def _check_is_reported(market: Market, dataset: str, earlier: Earlier) -> None:
    if market.place_of(dataset) is None and not market.listing_of(dataset):
        forgotten_price(earlier, market.name, dataset)


@handles(Dataset)
def _price(market: Market, dataset: Dataset, _earlier: Earlier) -> Priced:
    return sell(market, dataset)


def sell(
    market: Market, dataset: Dataset, price_micros: int | None = None, told: ListedValues | None = None
) -> Priced:
    """A new dataset, as `selling.sell` takes it. It is not yet `count`ed."""
    if dataset.list_price_micros:
        priced = _list(market, market.books_for(dataset), dataset, None, price_micros)
        market.counters.datasets += 1
        return priced
    books = market.books and market.reporting()
    if market.books and market.books.accounts.unlimited_buyers:
        selling.check_holds(market, market.books)
    priced = selling.sell(market, dataset, books, price_micros, told)
    market.count_sales(1, priced.revenue_micros)
    return priced


def _list(
    market: Market, books: Books, listing: Dataset, repricing: Repricing | None, stored_micros: int | None
) -> Priced:
    """A new listing, or with `repricing` one that has had a price."""
    asking = asking_of(market, listing, repricing)
    if asking:
        market.let_study(asking.policy)
        _join_holdout(books, asking)
    price, reason = price_of_listing(listing, repricing, asking, stored_micros)
    if books.listings.listeners and not asking and reason != "manual":
        market.return_to_list_prices()
    priced = _without_offers(market.policy_of(listing), price, reason)
    if market.keeps_offers:
        priced.offered = no_offers(market, reasoning_of(asking, price))
    changes = repricing.before.changes + 1 if repricing else 0
    books.listings.post(
        listing, price, seq=market.counters.seq + 1, changes=changes, manual=reason == "manual"
    )
    return priced


def _join_holdout(books: Books, asking: Asking) -> None:
    share, arrival = books.accounts.holdout_micros, asking.arrival
    if not share:
        return
    holdout = books.holdout = books.holdout or Holdout()
    holdout.run_on(share, arrival.seed)
    holdout.join(
        arrival.id, arrival.listing, arrival.list_price_micros, held=asking.held_out, seq=arrival.seq
    )


def _without_offers(policy: str, price_micros: int, reason: Reason) -> Priced:
    return Priced(policy, price_micros, reason, 0, 0, 0, reported=True, estimated=False)


@handles(Reprice)
def _reprice(market: Market, reprice: Reprice, earlier: Earlier) -> Priced:
    return _sell_again(market, reprice, earlier, None)


def _sell_again(market: Market, reprice: Reprice, earlier: Earlier, price_micros: int | None) -> Priced:
    repricing = repricing_of(market, reprice, earlier)
    books = market.books
    assert books
    if repricing.dataset.list_price_micros:
        priced = _list(market, books, repricing.dataset, repricing, price_micros)
        books.standings.drop(reprice.dataset)
    else:
        priced = _offer_again(market, books, repricing, price_micros)
    priced.previous_micros = repricing.before.price_micros
    books.accounts.changes += 1
    return priced


def _offer_again(market: Market, books: Books, repricing: Repricing, price_micros: int | None) -> Priced:
    before, dataset = repricing.before, repricing.dataset
    if books.accounts.unlimited_buyers:
        selling.check_holds(market, books)
    _take_off_sale(market, books, dataset.id)
    given = repricing.manual_micros or price_micros
    priced = selling.sell(market, repricing.as_offered(market), books, given, owners=repricing.owners())
    priced.price_micros, priced.reason = repricing.outcome(priced.price_micros, priced.reason)
    books.holds.prices[books.holds.places[dataset.id]] = priced.price_micros
    books.standings.keep(Standing(dataset, priced.price_micros, before.changes + 1, before.paid))
    market.counters.period_datasets += 1
    return priced


@handles(Delist)
def _delist(market: Market, delist: Delist, earlier: Earlier) -> Priced:
    before = standing_of(market, delist.dataset, earlier)
    books = market.books
    assert books
    _take_off_sale(market, books, delist.dataset)
    books.standings.keep(Standing(before.dataset, 0, before.changes + 1, before.paid))
    books.accounts.changes += 1
    priced = _without_offers(market.counters.policy, 0, "delisted")
    if market.keeps_offers:
        priced.offered = no_offers(market)
    priced.previous_micros = before.price_micros
    return priced


def _take_off_sale(market: Market, books: Books, dataset: str) -> None:
    books.listings.remove(dataset)
    place = books.holds.places.get(dataset)
    if place is not None:
        books.accounts.expected_micros -= books.holds.total(place)  # or each reprice would expect it again
        market.close_place(place)


if _HANDLERS.keys() != TYPES.keys():
    raise TypeError(f"there is no handler for the type {', '.join(TYPES.keys() - _HANDLERS.keys())}")
