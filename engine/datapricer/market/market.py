"""The state machine. Every change to a market starts in this file.

`apply` takes an event that is new to the market and calls the one handler of its type. That either raises
`Rejected` before it has touched anything, or returns the event's effect. An event from the journal goes to
`redo` with its stored price, so no policy is asked and no later release can change a price. Retries are not
seen here: the ledger answers them from the journal.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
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
from ..kernel.offers import Workspace
from ..policies.base import Lesson
from ..policies.collection import Policies
from ..policies.registry import DEFAULT_POLICY
from . import selling
from .books import REMEDY, Books, Earlier, forgotten_price
from .buyers import Buyers, in_totals
from .effects import Effect, Funded, Paid, PeriodStarted, Priced, Renewed
from .offering import Listed, listed_price, no_offers
from .rehearsal import Rehearsal
from .repricing import Repricing, repricing_of, standing_of
from .standings import Standing

EVENT_US, _LESSON_US, _REDONE_BYTES_A_US = 8, 50, 80

E = TypeVar("E", bound=Event)
Handler: TypeAlias = Callable[["Market", E, Earlier], Effect]

_HANDLERS: dict[str, Handler[Event]] = {}


def handles(kind: type[E]) -> Callable[[Handler[E]], Handler[E]]:
    def register(handler: Handler[E]) -> Handler[E]:
        _HANDLERS[kind.type] = cast(Handler[Event], handler)
        return handler

    return register


@dataclass(slots=True)
class Counters:
    """All of a market's state but its buyers, its books and its policies' memories."""

    seq: int = 0
    datasets: int = 0
    period: int = 1
    period_datasets: int = 0
    policy: str = DEFAULT_POLICY
    tick_micros: int = 1
    seed: int = 0
    revenue_micros: int = 0
    budgets_micros: int = 0
    residuals_micros: int = 0
    lapsed_micros: int = 0  # left unspent when periods ended


class Market:
    def __init__(self, name: str, workspace: Workspace) -> None:
        self.name = name
        self.buyers = Buyers()
        self.counters = Counters()
        self.books: Books | None = None  # from the first setting that needs them
        self.policies = Policies()
        self.rehearsal = Rehearsal()
        self.work_us = 0  # roughly what redoing the events since the last snapshot would take
        self.workspace = workspace  # that of the thread which is using it
        self.keeps_offers = False  # in each dataset's effect, which makes pricing slower

    def apply(self, event: Event, earlier: Earlier) -> Effect:
        effect = _HANDLERS[event.type](self, event, earlier)
        self.counters.seq += 1
        self.work_us += EVENT_US + len(event.text) // _REDONE_BYTES_A_US
        return effect

    def redo(self, event: Event, earlier: Earlier, price_micros: int) -> Effect:
        """`apply` for an event that has set this price."""
        if isinstance(event, Dataset):
            priced = self.sell(event, price_micros)
        elif isinstance(event, Reprice):
            priced = self._sell_again(event, earlier, price_micros)
        else:
            return self.apply(event, earlier)
        self.count(event)
        return priced

    def count(self, event: Event, times: int = 1) -> None:
        """Give a seq to an event that has not gone through `apply`, or to so many like it."""
        self.counters.seq += times
        self.work_us += times * (EVENT_US + len(event.text) // _REDONE_BYTES_A_US)

    @handles(NewBuyer)
    def _register(self, buyer: NewBuyer, _earlier: Earlier) -> Funded:
        if len(self.buyers.ids) >= limits.MAX_BUYERS:
            raise Rejected("too_large", f"a market may have at most {limits.MAX_BUYERS:,} buyers")
        budget = buyer.budget_micros
        self._fund("budget", in_totals(budget), in_totals(budget))
        if budget == UNLIMITED_MICROS:
            self.open_books().accounts.unlimited_buyers += 1
        row = self.buyers.add(buyer.id, budget, buyer.interests or {})
        return Funded(row, budget)

    @handles(TopUp)
    def _top_up(self, top_up: TopUp, _earlier: Earlier) -> Funded:
        row = self.row_of(top_up.buyer)
        rise = self.buyers.rise(row, top_up.amount_micros)
        self._fund("amount", 0, rise)
        self.buyers.top_up(row, top_up.amount_micros)
        if self.books and self.buyers.residual(row) != UNLIMITED_MICROS:  # the rest has paid off a debt
            self.books.accounts.unfunded_micros -= top_up.amount_micros - rise
        return Funded(row, top_up.amount_micros)

    @handles(BuyerUpdate)
    def _update_buyer(self, update: BuyerUpdate, _earlier: Earlier) -> Effect:
        buyers = self.buyers
        row = self.row_of(update.buyer)
        if update.budget_micros is not None:
            self._fund("budget", in_totals(update.budget_micros) - in_totals(buyers.budgets.item(row)), 0)
            if update.budget_micros == UNLIMITED_MICROS:
                self.open_books()
            buyers.budgets[row] = update.budget_micros
        if update.interests is not None:
            buyers.interests.replace(row, update.interests)
            self.work_us += len(buyers) // 5000  # it shifts part of the index
        if update.active is not None:
            buyers.active[row] = update.active
        return Effect()

    def _fund(self, where: str, budgets_micros: int, residuals_micros: int) -> None:
        counters = self.counters
        budgets = counters.budgets_micros + budgets_micros
        residuals = counters.residuals_micros + residuals_micros
        if budgets > limits.MAX_BUDGETS_MICROS or residuals > limits.MAX_BUDGETS_MICROS:
            raise Rejected("too_large", f"{where}: {limits.BUDGETS_RULE}")
        counters.budgets_micros = budgets
        counters.residuals_micros = residuals

    @handles(Settings)
    def _change_settings(self, settings: Settings, _earlier: Earlier) -> Effect:
        counters = self.counters
        counters.policy = settings.policy or counters.policy
        counters.tick_micros = settings.tick_micros or counters.tick_micros
        if settings.seed is not None:
            counters.seed = settings.seed
        if settings.history:
            self.policies.give(settings.history)
        if settings.uncertainty is not None:
            self.policies.doubt(settings.uncertainty)
            self.rehearsal.clear()
        if self.books or settings.whole or needs_books(settings.sales, settings.window):
            accounts = self.open_books().accounts
            accounts.sales = settings.sales or accounts.sales
            accounts.window = settings.window or accounts.window
            if settings.whole is not None:
                accounts.whole = settings.whole
        return Effect()

    def open_books(self) -> Books:
        if not self.books:
            self.buyers.allow_holds()
            self.books = Books(self.buyers)
        return self.books

    @handles(Period)
    def _start_period(self, _period: Period, _earlier: Earlier) -> PeriodStarted:
        counters = self.counters
        if self._had_something_for_sale():
            counters.lapsed_micros += counters.residuals_micros
        counters.period += 1
        counters.period_datasets = 0
        counters.residuals_micros = counters.budgets_micros
        if self.books:  # while residuals still show who could have bought
            self.teach(self.books.holds.lessons(sorted(self.books.holds.places.values())))
        self.buyers.start_period()
        if self.books:
            self.books.start_period(counters.seq)
            self.books.accounts.unlimited_buyers = int(self.buyers.are_unlimited(slice(None)).sum())
        self.policies.start_period()
        self.work_us += len(self.buyers) // 1000
        return PeriodStarted(counters.period)

    @handles(Renew)
    def _renew(self, renew: Renew, _earlier: Earlier) -> Renewed:
        row = self.row_of(renew.buyer)
        residual, budget = self.buyers.residual(row), self.buyers.budgets.item(row)
        self._fund("buyer", 0, in_totals(budget) - in_totals(residual))
        if self._had_something_for_sale():
            self.counters.lapsed_micros += in_totals(residual)
        books = self.open_books()
        books.accounts.unlimited_buyers += (budget == UNLIMITED_MICROS) - (residual == UNLIMITED_MICROS)
        books.renewals[row] = self.counters.seq
        self.buyers.renew(row)
        return Renewed(row, budget)

    def _had_something_for_sale(self) -> bool:
        """In this period. If not, there were no funds to win, and none lapse."""
        return bool(self.counters.period_datasets or (self.books and self.books.listings.by_id))

    @handles(Purchase)
    def _purchase(self, purchase: Purchase, earlier: Earlier) -> Paid:
        row = self.row_of(purchase.buyer)
        books, dataset, amount = self.books, purchase.dataset, purchase.amount_micros
        place = books.holds.places.get(dataset) if books else None
        listing = books.listings.by_id.get(dataset) if books and place is None else None
        if books and place is not None:
            price = books.holds.prices[place]
        elif listing:
            price = listing.price_micros
        else:
            price = forgotten_price(earlier, self.name, dataset)
        assert books  # or no dataset's sales would have been reported

        if amount is None:
            if books.accounts.changes and self._was_changed(books, dataset, earlier):
                cause = f"dataset {quoted(dataset)} has been repriced or delisted; say what was paid"
                raise Rejected("invalid", f"amount: is missing, and {cause}")
            if not price:
                raise Rejected("invalid", f"amount: is missing, and dataset {quoted(dataset)} has no price")
            amount = price
        if listing:
            books.listings.count_purchase(listing, row, amount)
        elif books.standings.by_dataset:
            books.standings.count_payment(dataset, purchase.buyer, amount)
        return self.book_purchase(row, place, amount)

    def _was_changed(self, books: Books, dataset: str, earlier: Earlier) -> bool:
        at_hand = books.listings.by_id.get(dataset) or books.standings.by_dataset.get(dataset)
        return at_hand.changes > 0 if at_hand else earlier.was_changed(self.name, dataset, self.counters.seq)

    def book_purchase(self, row: int, place: int | None, amount_micros: int) -> Paid:
        """`place` is the dataset's among the holds, if they know it."""
        books = self.books
        assert books  # or no dataset's sales would have been reported
        released_micros = 0 if place is None else books.holds.end(place, row)
        residual_change = self.buyers.pay(row, amount_micros, released_micros)
        accounts, counters = books.accounts, self.counters
        accounts.purchases += 1
        accounts.purchased_micros += amount_micros
        accounts.unfunded_micros += amount_micros + residual_change
        counters.revenue_micros += amount_micros
        counters.residuals_micros += residual_change
        return Paid(row, amount_micros)

    @handles(Refund)
    def _refund(self, refund: Refund, earlier: Earlier) -> Paid:
        books, order = self.books, None
        if books:
            order = books.orders.get(refund.purchase)
            order = order or earlier.order_of(self.name, refund.purchase, self.counters.seq)
        if not books or not order:
            raise unknown("unknown_purchase", "purchase", refund.purchase, self.name)
        room_micros = limits.MAX_BUDGETS_MICROS - self.counters.residuals_micros
        amount, residual_change = books.refund(refund, order, room_micros)
        books.accounts.unfunded_micros += residual_change - amount
        self.counters.revenue_micros -= amount
        self.counters.residuals_micros += residual_change
        return Paid(self.buyers.rows[order.buyer], -amount)

    @handles(View)
    def _view(self, view: View, earlier: Earlier) -> Effect:
        row = None if view.buyer is None else self.row_of(view.buyer)
        books = self.books
        listing = books.listings.by_id.get(view.dataset) if books else None
        if not books or not listing:
            self._check_is_reported(view.dataset, earlier)
        elif row is None:
            listing.tallies[listing.slot].anonymous += 1
        else:
            least_micros = listing.price_micros if books.accounts.whole else 1
            books.listings.count_view(listing, row, can_pay=self.buyers.can_pay(row, least_micros))
        return Effect()

    @handles(Close)
    def _close(self, close: Close, earlier: Earlier) -> Effect:
        place = self.place_of(close.dataset)
        if place is None:
            self._check_is_reported(close.dataset, earlier)
        else:
            self.close_place(place)
        return Effect()

    def _check_is_reported(self, dataset: str, earlier: Earlier) -> None:
        books = self.books
        if not books or not (dataset in books.holds.places or dataset in books.listings.by_id):
            forgotten_price(earlier, self.name, dataset)

    def close_place(self, place: int) -> None:
        assert self.books
        holds = self.books.holds
        if holds.estimated:
            self.teach(holds.lessons([place]))
        holds.close(place)

    def teach(self, lessons: Iterable[Lesson]) -> None:
        for lesson in lessons:
            self.policies.teach(lesson)
            self.rehearsal.clear()
            self.work_us += _LESSON_US + len(lesson.rows) // 40

    @handles(Dataset)
    def _price(self, dataset: Dataset, _earlier: Earlier) -> Priced:
        return self.sell(dataset)

    def sell(self, dataset: Dataset, price_micros: int | None = None, told: Listed | None = None) -> Priced:
        """A new dataset, as `selling.sell` takes it. It is not yet `count`ed."""
        if dataset.list_price_micros:
            return self._list(dataset, price_micros)
        books = self.books and self.reporting()
        if self.books and self.books.accounts.unlimited_buyers:
            selling.check_holds(self, self.books)
        priced = selling.sell(self, dataset, books, price_micros, told)
        self.count_sales(1, priced.revenue_micros)
        return priced

    def _list(self, listing: Dataset, price_micros: int | None) -> Priced:
        books = self.books_for(listing)
        price = price_micros or listed_price(listing)
        books.listings.post(listing, price, seq=self.counters.seq + 1, changes=0, manual=False)
        self.counters.datasets += 1
        return self._without_offers(self.policy_of(listing), price, "listed")

    def _without_offers(self, policy: str, price_micros: int, reason: Reason) -> Priced:
        priced = Priced(policy, price_micros, reason, 0, 0, 0, reported=True, estimated=False)
        if self.keeps_offers:
            priced.offered = no_offers(self)
        return priced

    @handles(Reprice)
    def _reprice(self, reprice: Reprice, earlier: Earlier) -> Priced:
        return self._sell_again(reprice, earlier, None)

    def _sell_again(self, reprice: Reprice, earlier: Earlier, price_micros: int | None) -> Priced:
        repricing = repricing_of(self, reprice, earlier)
        books = self.books
        assert books
        if repricing.dataset.list_price_micros:
            priced = self._list_again(books, repricing, price_micros)
        else:
            priced = self._offer_again(books, repricing, price_micros)
        priced.previous_micros = repricing.before.price_micros
        books.accounts.changes += 1
        return priced

    def _list_again(self, books: Books, repricing: Repricing, price_micros: int | None) -> Priced:
        listing = repricing.dataset
        price, reason = repricing.outcome(price_micros or listed_price(listing), "listed")
        changes = repricing.before.changes + 1
        books.listings.post(
            listing, price, seq=self.counters.seq + 1, changes=changes, manual=reason == "manual"
        )
        books.standings.drop(listing.id)
        return self._without_offers(self.policy_of(listing), price, reason)

    def _offer_again(self, books: Books, repricing: Repricing, price_micros: int | None) -> Priced:
        before, dataset = repricing.before, repricing.dataset
        if books.accounts.unlimited_buyers:
            selling.check_holds(self, books)
        self._take_off_sale(books, dataset.id)
        given = repricing.manual_micros or price_micros
        priced = selling.sell(self, repricing.as_offered(self), books, given, owners=repricing.owners())
        priced.price_micros, priced.reason = repricing.outcome(priced.price_micros, priced.reason)
        books.holds.prices[books.holds.places[dataset.id]] = priced.price_micros
        books.standings.keep(Standing(dataset, priced.price_micros, before.changes + 1, before.paid))
        self.counters.period_datasets += 1
        return priced

    @handles(Delist)
    def _delist(self, delist: Delist, earlier: Earlier) -> Priced:
        before = standing_of(self, delist.dataset, earlier)
        books = self.books
        assert books
        self._take_off_sale(books, delist.dataset)
        books.standings.keep(Standing(before.dataset, 0, before.changes + 1, before.paid))
        books.accounts.changes += 1
        priced = self._without_offers(self.counters.policy, 0, "delisted")
        priced.previous_micros = before.price_micros
        return priced

    def _take_off_sale(self, books: Books, dataset: str) -> None:
        books.listings.remove(dataset)
        if dataset in books.holds.places:
            self.close_place(books.holds.places[dataset])

    def count_sales(self, datasets: int, revenue_micros: int) -> None:
        counters = self.counters
        counters.datasets += datasets
        counters.period_datasets += datasets
        counters.revenue_micros += revenue_micros
        counters.residuals_micros -= revenue_micros

    # From here on nothing changes the market.

    def books_for(self, listing: Dataset) -> Books:
        """Raises `Rejected` unless it can be listed."""
        books = self.reporting()
        if not books:
            raise Rejected("invalid", f"list_price: a listing's sales must be reported; {REMEDY}")
        books.listings.check_room(listing.id)
        return books

    def reporting(self) -> Books | None:
        """The books, if the next dataset's sales will be reported."""
        return self.books if self.books and self.books.accounts.sales == "reported" else None

    def takings(self) -> tuple[int, int]:
        """All that was ever charged or paid, and all that was refunded."""
        refunded = self.books.accounts.refunded_micros if self.books else 0
        return self.counters.revenue_micros + refunded, refunded

    def row_of(self, buyer: str) -> int:
        row = self.buyers.rows.get(buyer)
        if row is None:
            raise unknown("unknown_buyer", "buyer", buyer, self.name)
        return row

    def place_of(self, dataset: str) -> int | None:
        """Among the holds, if they know it."""
        return self.books.holds.places.get(dataset) if self.books else None

    def policy_of(self, dataset: Dataset) -> str:
        return dataset.priced_with.policy or self.counters.policy

    def tick_of(self, dataset: Dataset) -> int:
        return dataset.priced_with.tick_micros or self.counters.tick_micros


if _HANDLERS.keys() != TYPES.keys():
    raise TypeError(f"Market has no handler for the type {', '.join(TYPES.keys() - _HANDLERS.keys())}")
