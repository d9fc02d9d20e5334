"""The state machine. Every change to a market starts in this file.

`apply` takes an event that is new to the market and calls the one handler of its type. That either raises
`Rejected` before it has touched anything, or returns the event's effect. A dataset from the journal goes to
`sell` with its stored price, so no policy is asked and no later release can change a price. Retries are not
seen here: the ledger answers them from the journal.
"""

import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar, cast

from ..events import limits
from ..events.answers import REASONS, Reason
from ..events.checks import Values
from ..events.errors import Rejected, quoted, unknown
from ..events.money import FINEST_TICK_MICROS, round_up
from ..events.types import (
    TYPES,
    BuyerUpdate,
    Close,
    Dataset,
    Event,
    NewBuyer,
    Period,
    Purchase,
    Refund,
    Settings,
    TopUp,
    needs_books,
)
from ..events.values import values_to_micros
from ..kernel.compiler import Ints
from ..kernel.offers import Offers, Workspace, settle_on_two_cores
from ..kernel.search import FEW_BUYERS
from ..kernel.selling import UNPRICED, UNROUNDED, sell_few
from ..policies.base import Arrival, Lesson, Policy, Prices
from ..policies.collection import Policies
from ..policies.registry import DEFAULT_POLICY
from .books import Books, Earlier, forgotten_price
from .buyers import Buyers
from .effects import Effect, Funded, Offered, Paid, PeriodStarted, Priced
from .rehearsal import Rehearsal

EVENT_US, _LESSON_US, _REDONE_BYTES_A_US = 8, 50, 80

# By the number of buyers: their rows, and then their values as floats or as micros.
_PACK_FLOATS = [struct.Struct(f"{count}q{count}d").pack_into for count in range(FEW_BUYERS + 1)]
_PACK_MICROS = [struct.Struct(f"{count}q{count}q").pack_into for count in range(FEW_BUYERS + 1)]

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


class Listed(NamedTuple):
    """Some buyers' values for a dataset."""

    rows: Ints
    micros: Ints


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

    def count(self, event: Event, times: int = 1) -> None:
        """Give a seq to an event that has not gone through `apply`, or to so many like it."""
        self.counters.seq += times
        self.work_us += times * (EVENT_US + len(event.text) // _REDONE_BYTES_A_US)

    @handles(NewBuyer)
    def _register(self, buyer: NewBuyer, _earlier: Earlier) -> Funded:
        if len(self.buyers.ids) >= limits.MAX_BUYERS:
            raise Rejected("too_large", f"a market may have at most {limits.MAX_BUYERS:,} buyers")
        budget = buyer.budget_micros
        self._fund("budget", budget, budget)
        row = self.buyers.add(buyer.id, budget, buyer.interests or {})
        return Funded(row, budget)

    @handles(TopUp)
    def _top_up(self, top_up: TopUp, _earlier: Earlier) -> Funded:
        row = self.row_of(top_up.buyer)
        rise = self.buyers.rise(row, top_up.amount_micros)
        self._fund("amount", 0, rise)
        self.buyers.top_up(row, top_up.amount_micros)
        if self.books:  # the rest has paid off a debt
            self.books.accounts.unfunded_micros -= top_up.amount_micros - rise
        return Funded(row, top_up.amount_micros)

    @handles(BuyerUpdate)
    def _update_buyer(self, update: BuyerUpdate, _earlier: Earlier) -> Effect:
        buyers = self.buyers
        row = self.row_of(update.buyer)
        if update.budget_micros is not None:
            self._fund("budget", update.budget_micros - buyers.budgets.item(row), 0)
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
        if self.books or needs_books(settings.sales, settings.window):
            accounts = self.open_books().accounts
            accounts.sales = settings.sales or accounts.sales
            accounts.window = settings.window or accounts.window
        return Effect()

    def open_books(self) -> Books:
        if not self.books:
            self.buyers.allow_holds()
            self.books = Books(self.buyers)
        return self.books

    @handles(Period)
    def _start_period(self, _period: Period, _earlier: Earlier) -> PeriodStarted:
        counters = self.counters
        if counters.period_datasets:  # a period with nothing for sale had no funds to win
            counters.lapsed_micros += counters.residuals_micros
        counters.period += 1
        counters.period_datasets = 0
        counters.residuals_micros = counters.budgets_micros
        if self.books:  # while residuals still show who could have bought
            self._teach(self.books.holds.lessons(self.books.holds.places.values()))
        self.buyers.start_period()
        if self.books:
            self.books.start_period(counters.seq)
        self.policies.start_period()
        self.work_us += len(self.buyers) // 1000
        return PeriodStarted(counters.period)

    @handles(Purchase)
    def _purchase(self, purchase: Purchase, earlier: Earlier) -> Paid:
        row = self.row_of(purchase.buyer)
        books = self.books
        place = books.holds.places.get(purchase.dataset) if books else None
        if books and place is not None:
            price = books.holds.prices[place]
        else:
            price = forgotten_price(earlier, self.name, purchase.dataset)
        amount = purchase.amount_micros
        if amount is None and not price:
            raise Rejected(
                "invalid", f"amount: is missing, and dataset {quoted(purchase.dataset)} has no price"
            )
        return self.book_purchase(row, place, price if amount is None else amount)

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

    @handles(Close)
    def _close(self, close: Close, earlier: Earlier) -> Effect:
        place = self.place_of(close.dataset)
        if place is None:
            forgotten_price(earlier, self.name, close.dataset)  # it is closed already, or is none to close
        else:
            self.close_place(place)
        return Effect()

    def close_place(self, place: int) -> None:
        assert self.books
        holds = self.books.holds
        if holds.estimated:
            self._teach(holds.lessons([place]))
        holds.close(place)

    def _teach(self, lessons: Iterable[Lesson]) -> None:
        for lesson in lessons:
            self.policies.teach(lesson)
            self.rehearsal.clear()
            self.work_us += _LESSON_US + len(lesson.rows) // 40

    @handles(Dataset)
    def _price(self, dataset: Dataset, _earlier: Earlier) -> Priced:
        return self.sell(dataset)

    def sell(self, dataset: Dataset, price_micros: int | None = None, told: Listed | None = None) -> Priced:
        """Price a dataset, unless it has its price, and charge or hold the payments. It is not yet `count`ed.

        A simulation may have the policy `told` other values than the dataset's own.
        """
        name = dataset.priced_with.policy or self.counters.policy
        policy = self.policies.by_name[name]
        values, priced = dataset.values, None
        if told is None and values is not None and self.sells_in_one_call(values, policy):
            priced = self._sell_in_one_call(dataset, values, name, policy, price_micros, False)
        if priced is None:
            priced = self._sell_in_steps(dataset, told or self.listed_by(dataset), name, policy, price_micros)
        self.count_sales(1, priced.revenue_micros)
        if self.books and priced.reported:
            self.books.accounts.expected_micros += priced.expected_micros
        return priced

    def count_sales(self, datasets: int, revenue_micros: int) -> None:
        counters = self.counters
        counters.datasets += datasets
        counters.period_datasets += datasets
        counters.revenue_micros += revenue_micros
        counters.residuals_micros -= revenue_micros

    def _sell_in_steps(
        self, dataset: Dataset, listed: Listed | None, name: str, policy: Policy, price: int | None
    ) -> Priced:
        books = self.reporting()
        if books:
            self._teach(books.holds.lessons(books.holds.oldest(books.accounts.window)))
            books.holds.close_oldest(books.accounts.window)
        offers, arrival = self.present(dataset, listed, policy)
        reason: Reason = "priced"
        if price is None:
            price, reason = choose(policy, offers, arrival)
        priced = Priced(name, price, reason, 0, 0, 0, bool(books), policy.takes_estimates)
        if self.keeps_offers:
            priced.offered = self.offered(dataset, offers, arrival, policy)
        policy.observe(offers, arrival)
        in_order = listed is None  # by topic, the offers' rows rise
        if policy.takes_estimates:
            _, payments = policy.expect(offers, price)
            priced.expected_micros = int(payments.sum())
            if books:
                books.holds.open_expected(dataset.id, offers, payments, price, in_order=in_order)
        elif books:
            priced.expected_micros = books.holds.open(dataset.id, offers, price, in_order=in_order)
        if not books:
            priced.revenue_micros, priced.payers = settle_on_two_cores(offers, price, self.buyers.available)
        self.work_us += 3 * EVENT_US + len(offers.rows) // 80
        return priced

    def _sell_in_one_call(
        self,
        dataset: Dataset,
        values: Values,
        name: str,
        policy: Policy,
        price: int | None,
        rounded: bool,
    ) -> Priced | None:
        """`_sell_in_steps` as compiled code, which is the hot path. None if that cannot do it after all."""
        buyers, workspace, count = self.buyers, self.workspace, len(values)
        try:
            rows = buyers.few_rows_of(values)
        except KeyError:
            return None
        if rounded:
            _PACK_MICROS[count](workspace.few_bytes, 0, *rows, *values_to_micros(values).tolist())
        else:
            try:
                _PACK_FLOATS[count](workspace.few_bytes, 0, *rows, *values.values())
            except struct.error:  # one is text
                return self._sell_in_one_call(dataset, values, name, policy, price, rounded=True)
        ask = (
            count,
            not rounded,
            policy.rule_address if price is None else 0,
            price or 0,
            dataset.min_price_micros,
            dataset.max_price_micros,
            dataset.priced_with.tick_micros or self.counters.tick_micros,
        )
        books = self.books and self.reporting()
        revenue = payers = held = 0
        if books:
            reason, chosen, held = books.holds.open_few(dataset.id, books.accounts.window, ask, workspace)
        else:
            reason, chosen, revenue, payers = sell_few.unchecked(
                ask, workspace.few_values, workspace.few_table, buyers.available, buyers.funds, buyers.active
            )
        if reason == UNROUNDED:
            return self._sell_in_one_call(dataset, values, name, policy, price, rounded=True)
        if reason == UNPRICED:
            return None
        return Priced(name, chosen, REASONS[reason], revenue, payers, held, books is not None, False)

    # From here on nothing changes the market.

    def sells_in_one_call(self, values: Values, policy: Policy) -> bool:
        """Compiled code closes the oldest datasets too, and would leave their lessons untaught."""
        if len(values) > FEW_BUYERS or policy.rule is None or self.keeps_offers:
            return False
        return not (self.books and self.books.holds.estimated)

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

    def listed_by(self, dataset: Dataset) -> Listed | None:
        """None if it is valued by topic."""
        if dataset.values is None:
            return None
        try:
            rows = self.buyers.rows_of(dataset.values)
        except KeyError as error:
            raise unknown("unknown_buyer", "values", error.args[0], self.name) from None
        return Listed(rows, values_to_micros(dataset.values))

    def present(self, dataset: Dataset, listed: Listed | None, policy: Policy) -> tuple[Offers, Arrival]:
        """A dataset as its policy sees it."""
        floor, cap, tick = dataset.min_price_micros, dataset.max_price_micros, self.tick_of(dataset)
        if policy.takes_estimates and floor == cap:
            tick = FINEST_TICK_MICROS  # earlier releases priced a past sale so, and did not store that
        prices = Prices(
            lowest_micros=round_up(floor or 1, tick), highest_micros=cap - cap % tick, step_micros=tick
        )
        if policy.takes_estimates and prices.lowest_micros <= prices.highest_micros:
            offers = self.offers(dataset, listed)
        else:
            offers = self.offers(dataset, listed, floor, cap, tick)
        seed = dataset.priced_with.seed
        arrival = Arrival(
            market=self.name,
            id=dataset.id,
            seq=self.counters.seq,
            position=self.counters.period_datasets,
            seed=self.counters.seed if seed is None else seed,
            history=dataset.priced_with.history,
            rows=self.buyers.rows,
            funds=self.buyers.funds,
            residuals=self.buyers.available,
            floor_micros=floor,
            prices=prices,
        )
        return offers, arrival

    def offered(self, dataset: Dataset, offers: Offers, arrival: Arrival, policy: Policy) -> Offered:
        copy = Offers(offers.rows.copy(), offers.values.copy(), offers.residuals.copy())
        return Offered(copy, policy.excerpt(offers.rows), arrival.prices, self.tick_of(dataset))

    def offers(
        self,
        dataset: Dataset,
        listed: Listed | None,
        floor: int = 0,
        cap: int = limits.MAX_AMOUNT_MICROS,
        tick: int = FINEST_TICK_MICROS,
    ) -> Offers:
        """They are good until any market is next asked."""
        buyers = self.buyers
        terms = buyers.available, buyers.active, floor or 1, cap, tick
        if listed is not None:
            return self.workspace.listed(listed.rows, listed.micros, *terms)
        matching = buyers.interests.matching(dataset.topics or {})
        return self.workspace.valued(dataset.records or 0.0, matching, len(buyers), *terms)


if _HANDLERS.keys() != TYPES.keys():
    raise TypeError(f"Market has no handler for the type {', '.join(TYPES.keys() - _HANDLERS.keys())}")


def choose(policy: Policy, offers: Offers, arrival: Arrival) -> tuple[int, Reason]:
    """The price and the reason, as `sell_few` finds them."""
    price = policy.choose(offers, arrival)
    if price:
        return price, "priced"
    if len(offers.rows):
        return policy.without_budgets(offers, arrival), "budgets_exhausted"
    return arrival.prices.lowest_micros if arrival.floor_micros else 0, "no_demand"
