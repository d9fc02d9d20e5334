"""The state machine. Every change to a market starts in this file.

`apply` takes a run of events that are new to the market, and either raises `Rejected` before it has
touched anything or returns their answers. `restore` takes a run with the answers that it once got,
and charges the stored prices without asking a policy, so no later release can change a price.
Retries are not seen here: the ledger answers them from the journal.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, count, repeat
from operator import eq
from typing import Any

from ..events import limits
from ..events.answers import PAYMENTS, REASONS, Answer, Decision, read_answer
from ..events.errors import Rejected, unknown
from ..events.money import FINEST_TICK_MICROS, from_decimal, round_up
from ..events.registry import DEFAULT_POLICY, LEARNING_POLICY, needs_books
from ..events.runs import BuyerUpdate, Changes, Datasets, NewBuyers, Reports, Run, Settings, TopUp
from ..events.writing import write_applied, write_decisions
from ..kernel import selling
from ..kernel.compiler import Ints
from ..kernel.offers import Offers, Workspace, settle_on_two_cores
from ..kernel.selling import EXPECTED, PAYERS, PRICE, REASON, REVENUE, sell_few
from ..policies import POLICIES
from ..policies.base import Arrival, Lesson, Policy
from .books import Books
from .buyers import Buyers
from .rehearsal import Rehearsal
from .ticks import fit_ticks

RUN_US, EVENT_US, _LESSON_US = 14, 6, 50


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
        self.policies = {name: policy() for name, policy in POLICIES.items()}
        self.rehearsal = Rehearsal()
        self.work_us = 0  # roughly what redoing the events since the last snapshot would take
        self.workspace = workspace  # that of the thread which is using it

    def apply(self, run: Run) -> tuple[list[bytes], list[Any]]:
        """The answers, and their outcomes. The run is left with the texts that must be stored."""
        run.check_as_new()
        if isinstance(run, Datasets):
            return self._price(run)
        seq = self.counters.seq
        if isinstance(run, NewBuyers):
            self._register(run)
        elif isinstance(run, Reports):
            self._report(run)
        elif isinstance(run, Changes):
            self._change(*run.changes)
        self._count(run)
        return write_applied(run, seq), [run.type if run.type in PAYMENTS else "applied"] * len(run.ids)

    def restore(self, run: Run, stored: list[bytes]) -> list[bool]:
        """For each event, whether the market agrees with its answer."""
        if not isinstance(run, Datasets):
            pairs = zip(self.apply(run)[0], stored, strict=True)
            return [own == theirs or read_answer(own) == read_answer(theirs) for own, theirs in pairs]
        seq, total = self.counters.seq, self.counters.revenue_micros
        run.sales[:, PRICE], claims = zip(*map(_claim, map(read_answer, stored)), strict=True)
        self._sell(run, priced=True)
        revenues, payers, expected = run.sales.T[[REVENUE, PAYERS, EXPECTED]].tolist()
        self._count(run, sum(revenues))
        totals = [total + gain for gain in accumulate(revenues)]
        expects = self.reporting() or self.policies[self.policy_of(run)].takes_estimates
        reached = zip(count(seq + 1), payers, totals, expected if expects else repeat(None))
        return list(map(eq, reached, claims))

    def _price(self, run: Datasets) -> tuple[list[bytes], list[Any]]:
        parts = fit_ticks(run, self.tick_of(run))
        if len(parts) > 1:
            self.rows_of(run)  # an unknown buyer in a later part must not find the first ones sold
        answers, texts = [], []
        for part in parts:
            seq, total = self.counters.seq, self.counters.revenue_micros
            self._sell(part, priced=False)
            self._count(part, sum(part.sales[:, REVENUE].tolist()))
            answers += write_decisions(part, self.policy_of(part), seq, total, bool(self.reporting()))
            texts += part.texts
        run.texts = texts
        return answers, [REASONS[reason] for reason in run.sales[:, REASON].tolist()]

    def _count(self, run: Run, revenue_micros: int = 0) -> None:
        counters, events = self.counters, len(run.ids)
        counters.seq += events
        if run.type == "dataset":
            counters.datasets += events
            counters.period_datasets += events
            counters.revenue_micros += revenue_micros
            counters.residuals_micros -= revenue_micros
        self.work_us += RUN_US + events * EVENT_US + sum(map(len, run.texts)) // 80

    def _sell(self, run: Datasets, *, priced: bool) -> None:
        """Fill in the run's sales, which may be `priced` already, and charge or hold the payments."""
        buyers, policy, tick = self.buyers, self.policies[self.policy_of(run)], self.tick_of(run)
        rows, sales, starts, index = self.rows_of(run), run.sales, run.starts, 0
        rule = policy.rule.address() if policy.rule and not priced else 0
        market = tick, buyers.available, buyers.funds, buyers.active, self.workspace.few
        window = books.accounts.window if (books := self.reporting()) else 0
        while index < len(run.ids):
            if policy.rule and self.takes_runs(policy):
                few = rule, sales, index, starts[0], starts[index], rows, run.micros, market
                index = books.holds.open_few(run, index, window, few) if books else sell_few(*few)
                if index == len(run.ids):
                    break
            if books:
                if books.holds.estimated:
                    self._teach(books.holds.lessons(books.holds.oldest(window)))
                books.holds.close_oldest(window)
            offers, arrival = self.present(run, index, rows, policy)
            price, reason = sales.item(index, PRICE), 0
            if not priced:
                price, reason = choose(policy, offers, arrival)
            policy.observe(offers, arrival)
            revenue, payers, expected = self._charge(run, index, offers, price, policy)
            sales[index, PRICE:] = price, revenue, payers, reason, expected
            self.work_us += len(offers.rows) // 80
            index += 1
        if books:
            books.accounts.expected_micros += sum(sales[:, EXPECTED].tolist())

    def takes_runs(self, policy: Policy) -> bool:
        """Whether compiled code may price and close datasets by itself. Its closings teach nothing."""
        return bool(policy.rule) and not (self.books and self.books.holds.estimated)

    def _charge(
        self, run: Datasets, index: int, offers: Offers, price: int, policy: Policy
    ) -> tuple[int, int, int]:
        """Take or hold one dataset's payments. Returns its revenue, its payers and its expected revenue."""
        books, id, in_order = self.reporting(), run.ids[index], run.topics[index] is not None
        payments = policy.expect(offers, price)[1] if policy.takes_estimates else None
        if not books:
            expected = 0 if payments is None else int(payments.sum())
            return *settle_on_two_cores(offers, price, self.buyers.available), expected
        if payments is None:
            return 0, 0, books.holds.open(id, offers, price, in_order=in_order)
        return 0, 0, books.holds.open_expected(id, offers, payments, price, in_order=in_order)

    def _teach(self, lessons: Iterator[Lesson]) -> None:
        for lesson in lessons:
            self.policies[LEARNING_POLICY].learn(lesson)
            self.rehearsal.clear()
            self.work_us += _LESSON_US + len(lesson.rows) // 40

    def _report(self, run: Reports) -> None:
        """Without books it knows no reported dataset, and new ones give the fitting rejection."""
        books, counters = self.books or Books(self.buyers), self.counters
        if run.type == "purchase":
            revenue, residuals = books.purchase(run, list(map(self.row_of, run.buyers)))
        elif run.type == "refund":
            revenue, residuals = books.refund(run, limits.MAX_BUDGETS_MICROS - counters.residuals_micros)
        else:
            revenue, residuals = books.close(run, self._teach)
        counters.revenue_micros += revenue
        counters.residuals_micros += residuals
        books.accounts.unfunded_micros += revenue + residuals

    def _register(self, run: NewBuyers) -> None:
        if len(self.buyers) + len(run.ids) > limits.MAX_BUYERS:
            raise Rejected("too_large", f"a market may have at most {limits.MAX_BUYERS:,} buyers")
        self._fund("budget", added := sum(run.budgets), added)
        self.buyers.add(run.ids, run.budgets, run.interests)

    def _change(self, change: TopUp | BuyerUpdate | Settings | None) -> None:
        buyers = self.buyers
        if isinstance(change, TopUp):
            row = self.row_of(change.buyer)
            self._fund("amount", 0, rise := buyers.rise(row, change.amount_micros))
            buyers.top_up(row, change.amount_micros)
            if self.books:  # the rest has paid off a debt
                self.books.accounts.unfunded_micros -= change.amount_micros - rise
        elif isinstance(change, BuyerUpdate):
            row = self.row_of(change.buyer)
            if change.budget_micros is not None:
                self._fund("budget", change.budget_micros - int(buyers.budgets[row]), 0)
                buyers.budgets[row] = change.budget_micros
            if change.interests is not None:
                buyers.interests.replace(row, change.interests)
                self.work_us += len(buyers) // 5000  # it shifts part of the index
            if change.active is not None:
                buyers.active[row] = change.active
        elif isinstance(change, Settings):
            self._set(change)
        else:
            self._start_period()

    def _set(self, settings: Settings) -> None:
        counters, (terms, sales, window, uncertainty) = self.counters, settings
        counters.policy = terms.policy or counters.policy
        counters.tick_micros = terms.tick_micros or counters.tick_micros
        counters.seed = counters.seed if terms.seed is None else terms.seed
        if terms.history:
            for policy in self.policies.values():
                policy.give(terms.history)
        if uncertainty is not None:
            self.policies[LEARNING_POLICY].doubt(uncertainty)
            self.rehearsal.clear()
        if self.books or needs_books(sales, window):
            accounts = self.open_books().accounts
            accounts.sales, accounts.window = sales or accounts.sales, window or accounts.window

    def open_books(self) -> Books:
        if not self.books:
            self.buyers.allow_holds()
            self.books = Books(self.buyers)
        return self.books

    def _start_period(self) -> None:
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
        for policy in self.policies.values():
            policy.start_period()
        self.work_us += len(self.buyers) // 1000

    def _fund(self, where: str, budgets_micros: int, residuals_micros: int) -> None:
        counters = self.counters
        sums = counters.budgets_micros + budgets_micros, counters.residuals_micros + residuals_micros
        if max(sums) > limits.MAX_BUDGETS_MICROS:
            raise Rejected("too_large", f"{where}: {limits.BUDGETS_RULE}")
        counters.budgets_micros, counters.residuals_micros = sums

    # From here on nothing changes the market.

    def reporting(self) -> Books | None:
        """The books, if the next dataset's sales will be reported."""
        return self.books if self.books and self.books.accounts.sales == "reported" else None

    def forgotten(self, run: Reports) -> list[str]:
        """Those of the run's subjects that it must be told of."""
        if not self.books:
            return run.subjects
        known = self.books.orders if run.type == "refund" else self.books.holds.places
        return [subject for subject in run.subjects if subject not in known]

    def takings(self) -> tuple[int, int]:
        """All that was ever charged or paid, and all that was refunded."""
        refunded = self.books.accounts.refunded_micros if self.books else 0
        return self.counters.revenue_micros + refunded, refunded

    def row_of(self, buyer: str) -> int:
        if buyer not in self.buyers.rows:
            raise unknown("unknown_buyer", "buyer", buyer, self.name)
        return self.buyers.rows[buyer]

    def rows_of(self, run: Datasets) -> Ints:
        """Of the buyers whom the datasets list, end to end."""
        try:
            return self.buyers.rows_of(run.listings, run.starts[-1] - run.starts[0])
        except KeyError as error:
            raise unknown("unknown_buyer", "values", error.args[0], self.name) from None

    def policy_of(self, run: Datasets) -> str:
        return run.priced_with.policy or self.counters.policy

    def tick_of(self, run: Datasets) -> int:
        return run.priced_with.tick_micros or self.counters.tick_micros

    def present(self, run: Datasets, index: int, rows: Ints, policy: Policy) -> tuple[Offers, Arrival]:
        """One dataset as its policy sees it, given the run's `rows`."""
        counters, buyers, (_, _, seed, history) = self.counters, self.buyers, run.priced_with
        (floor, cap), tick = run.limits(index), self.tick_of(run)
        if policy.takes_estimates and floor == cap:
            tick = FINEST_TICK_MICROS  # earlier releases priced a past sale so, and did not store that
        lowest, highest = round_up(floor or 1, tick), cap // tick * tick
        prices = lowest, highest, tick
        if policy.takes_estimates and lowest <= highest:
            offers = self.offers(run, index, rows)
        else:
            offers = self.offers(run, index, rows, floor, cap, tick)
        place = self.name, run.ids[index], counters.seq + index, counters.period_datasets + index
        draws = counters.seed if seed is None else seed, history
        return offers, Arrival(*place, *draws, buyers.rows, buyers.funds, buyers.available, floor, prices)

    def offers(
        self,
        run: Datasets,
        index: int,
        rows: Ints,
        floor: int = 0,
        cap: int = limits.MAX_AMOUNT_MICROS,
        tick: int = 1,
    ) -> Offers:
        """They are good until any market is next asked."""
        buyers, topics, starts = self.buyers, run.topics[index], run.starts
        terms = buyers.available, buyers.active, floor or 1, cap, tick
        if topics is not None:
            matching = buyers.interests.matching(topics)
            return self.workspace.valued(run.records[index] or 0.0, matching, len(buyers), *terms)
        own = rows[starts[index] - starts[0] : starts[index + 1] - starts[0]]
        return self.workspace.listed(own, run.values(index), *terms)


def choose(policy: Policy, offers: Offers, arrival: Arrival) -> tuple[int, int]:
    """The price and the reason, as `sell_few` finds them."""
    if price := policy.choose(offers, arrival):
        return price, selling.PRICED
    if len(offers.rows):
        return policy.without_budgets(offers, arrival), selling.BUDGETS_EXHAUSTED
    return arrival.prices[0] if arrival.floor_micros else 0, selling.NO_DEMAND


def _claim(answer: Answer) -> tuple[int, object]:
    """A stored answer's price, and what it says that charging this leads to."""
    if not isinstance(answer, Decision):
        return 0, None
    expected = None if answer.expected_revenue is None else from_decimal(answer.expected_revenue)
    reached = answer.seq, answer.buyers, from_decimal(answer.total_revenue), expected
    return 0 if answer.price is None else from_decimal(answer.price), reached
