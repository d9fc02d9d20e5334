"""The state machine. Every change to a market is made in this file.

`apply` takes an event that is new to the market, and either raises `Rejected` before it has
touched anything or returns the answer. `restore` takes an event with the answer it once got,
and charges the stored price without asking a policy, so no later release can change a price.
Retries are not seen here: the ledger answers them from the journal.
"""

from dataclasses import dataclass

import numpy as np

from ..events import limits
from ..events.answers import Answer, Applied, Decision, Reason, new_decision
from ..events.errors import Rejected, quoted
from ..events.money import from_decimal, to_decimal
from ..events.runs import BuyerUpdate, Dataset, Event, NewBuyer, Period, Settings, TopUp
from ..kernel.compiler import Ints
from ..kernel.curve import price_without_budgets, ranked_prices
from ..kernel.offers import Offers, Workspace, settle
from ..policies import POLICIES
from ..policies.forecast.outlook import Outlook, Plan
from .buyers import Buyers
from .views import Alternative, Buyer, Explanation, Payment, Quote, Totals

_EVENT_US = 20


@dataclass(slots=True)
class Counters:
    """All of a market's state but its buyers."""

    seq: int = 0
    datasets: int = 0
    period: int = 1
    period_datasets: int = 0
    policy: str = "greedy"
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
        self.outlook = Outlook()
        self.work_us = 0  # roughly what redoing the events since the last snapshot would take
        self._workspace = workspace

    def apply(self, event: Event) -> Decision | Applied:
        counters = self.counters
        if type(event) is Dataset:
            offers, price, reason, policy = self._choose(event)
            revenue, payers = self._charge(event, offers, price, policy)
            total = counters.revenue_micros
            return new_decision(
                self.name, event.id, counters.seq, price, revenue, payers, total, reason, policy, event.meta
            )
        match event:
            case NewBuyer():
                self._register(event)
            case TopUp():
                self._top_up(event)
            case BuyerUpdate():
                self._update(event)
            case Period():
                self._start_period()
            case Settings():
                counters.policy = event.terms.policy or counters.policy
                counters.tick_micros = event.terms.tick_micros or counters.tick_micros
                counters.seed = counters.seed if event.terms.seed is None else event.terms.seed
                self.outlook.give(event.terms.history, again=True)
        counters.seq += 1
        self.work_us += _EVENT_US + len(event.data) // 80
        return Applied(self.name, event.id, counters.seq, event.type, event.meta)

    def restore(self, event: Event, answer: Answer) -> bool:
        """False if the market, having taken the event, does not agree with the answer."""
        if not (isinstance(event, Dataset) and isinstance(answer, Decision)):
            return self.apply(event) == answer
        price = 0 if answer.price is None else from_decimal(answer.price)
        _, payers = self._charge(event, self._offers(event, self._terms(event)[1]), price, answer.policy)
        reached = self.counters.seq, payers, self.counters.revenue_micros
        return reached == (answer.seq, answer.buyers, from_decimal(answer.total_revenue))

    def _charge(self, dataset: Dataset, offers: Offers, price_micros: int, policy: str) -> tuple[int, int]:
        rows, values, before = offers
        if policy == "forecast":
            plan = self.plan(dataset)
            self.outlook.give(dataset.priced_with.history if dataset.priced_with else None)
            self.outlook.plan = plan
            self.outlook.sketch.add(rows, values)
        revenue, payers = settle(rows, values, before, price_micros, self.buyers.residuals)
        counters = self.counters
        counters.seq += 1
        counters.datasets += 1
        counters.period_datasets += 1
        counters.revenue_micros += revenue
        counters.residuals_micros -= revenue
        self.work_us += _EVENT_US + (len(dataset.data) + len(rows)) // 80
        return revenue, payers

    def _register(self, event: NewBuyer) -> None:
        if len(self.buyers) >= limits.MAX_BUYERS:
            raise Rejected("too_large", f"a market may have at most {limits.MAX_BUYERS:,} buyers")
        self._fund("budget", event.budget_micros, event.budget_micros)
        self.buyers.add(event.id, event.budget_micros, event.interests)

    def _top_up(self, event: TopUp) -> None:
        row = self._row(event.buyer)
        self._fund("amount", 0, event.amount_micros)
        self.buyers.top_up(row, event.amount_micros)

    def _update(self, event: BuyerUpdate) -> None:
        buyers, row = self.buyers, self._row(event.buyer)
        if event.budget_micros is not None:
            self._fund("budget", event.budget_micros - int(buyers.budgets[row]), 0)
            buyers.budgets[row] = event.budget_micros
        if event.interests is not None:
            buyers.interests.replace(row, event.interests)
            self.work_us += len(buyers) // 5000  # it shifts part of the index
        if event.active is not None:
            buyers.active[row] = event.active

    def _start_period(self) -> None:
        counters = self.counters
        if counters.period_datasets:  # a period with nothing for sale had no funds to win
            counters.lapsed_micros += counters.residuals_micros
        counters.period += 1
        counters.period_datasets = 0
        counters.residuals_micros = counters.budgets_micros
        self.buyers.start_period()
        self.outlook.start_period()
        self.work_us += len(self.buyers) // 1000

    def _fund(self, where: str, budgets_micros: int, residuals_micros: int) -> None:
        counters = self.counters
        sums = counters.budgets_micros + budgets_micros, counters.residuals_micros + residuals_micros
        if max(sums) > limits.MAX_BUDGETS_MICROS:
            raise Rejected("too_large", f"{where}: a market's budgets may add up to at most 9 x 10^12")
        counters.budgets_micros, counters.residuals_micros = sums

    # From here on nothing changes the market.

    def _unknown(self, where: str, buyer: str) -> Rejected:
        return Rejected("unknown_buyer", f"{where}: no buyer {quoted(buyer)} in market {quoted(self.name)}")

    def _row(self, buyer: str) -> int:
        if buyer not in self.buyers.rows:
            raise self._unknown("buyer", buyer)
        return self.buyers.rows[buyer]

    def _terms(self, dataset: Dataset) -> tuple[str, int]:
        """The policy and the tick."""
        own, counters = dataset.priced_with, self.counters
        if own is None:
            return counters.policy, counters.tick_micros
        return own.policy or counters.policy, own.tick_micros or counters.tick_micros

    def seed(self, dataset: Dataset) -> int:
        own = dataset.priced_with.seed if dataset.priced_with else None
        return self.counters.seed if own is None else own

    def plan(self, dataset: Dataset) -> Plan | None:
        given = dataset.priced_with.history if dataset.priced_with else None
        return self.outlook.plan_for(self.counters.period_datasets, self.counters.seq, self.buyers, given)

    def _offers(self, dataset: Dataset, tick: int) -> Offers:
        buyers, values = self.buyers, dataset.values
        floor, cap = dataset.min_price_micros or 1, dataset.max_price_micros
        if values is None:
            records, topics = dataset.records or 0.0, buyers.interests.matching(dataset.topics)
            return self._workspace.valued(
                records, topics, len(buyers), buyers.residuals, buyers.active, floor, cap, tick
            )
        try:
            rows = buyers.rows_of(values.buyers)
        except KeyError as error:
            raise self._unknown("values", error.args[0]) from None
        return self._workspace.listed(rows, values.micros, buyers.residuals, buyers.active, floor, cap, tick)

    def _choose(self, dataset: Dataset) -> tuple[Offers, int, Reason, str]:
        policy, tick = self._terms(dataset)
        offers = self._offers(dataset, tick)
        if price := POLICIES[policy](offers, self, dataset):
            return offers, price, "priced", policy
        if len(offers.rows):
            return offers, price_without_budgets(offers.values), "budgets_exhausted", policy
        return offers, -(-dataset.min_price_micros // tick) * tick, "no_demand", policy

    def quote(self, dataset: Dataset) -> Quote:
        offers, price, reason, policy = self._choose(dataset)
        paid = _payments(offers, price)
        revenue, payers = to_decimal(int(paid.sum())), int(np.count_nonzero(paid))
        return Quote(self.name, to_decimal(price) if price else None, revenue, payers, reason, policy)

    def explain(
        self, dataset: Dataset, decision: Decision, payments: int | None, runners_up: int
    ) -> Explanation:
        """Call on the market as it was just before the dataset."""
        tick, price = self._terms(dataset)[1], from_decimal(decision.price) if decision.price else 0
        offers, ids = self._offers(dataset, tick), list(self.buyers.rows)
        paid = _payments(offers, price)
        payers = np.lexsort((offers.rows, -paid))[: decision.buyers][:payments]
        columns = (column[payers].tolist() for column in (offers.rows, paid, offers.values, offers.residuals))
        others = [other for other in ranked_prices(offers, runners_up + 1) if other[0] != price]
        return Explanation(
            decision,
            to_decimal(tick),
            tuple(Payment(ids[row], *map(to_decimal, rest)) for row, *rest in zip(*columns, strict=True)),
            tuple(Alternative(to_decimal(p), to_decimal(gain), n) for p, gain, n in others[:runners_up]),
        )

    def buyer(self, id: str) -> Buyer:
        buyers, row = self.buyers, self._row(id)
        budget, residual = to_decimal(int(buyers.budgets[row])), to_decimal(int(buyers.residuals[row]))
        return Buyer(self.name, id, budget, residual, bool(buyers.active[row]), to_decimal(buyers.spent(row)))

    def totals(self) -> Totals:
        counters = self.counters
        return Totals(
            market=self.name,
            events=counters.seq,
            datasets=counters.datasets,
            revenue=to_decimal(counters.revenue_micros),
            funds=to_decimal(counters.revenue_micros + counters.lapsed_micros + counters.residuals_micros),
            residual=to_decimal(counters.residuals_micros),
            buyers=len(self.buyers),
            buyers_out_of_budget=len(self.buyers) - int(np.count_nonzero(self.buyers.residuals)),
            period=counters.period,
            policy=counters.policy,
            tick=to_decimal(counters.tick_micros),
            seed=counters.seed,
        )


def _payments(offers: Offers, price_micros: int) -> Ints:
    return np.where(offers.values >= price_micros, np.minimum(offers.residuals, price_micros), 0)
