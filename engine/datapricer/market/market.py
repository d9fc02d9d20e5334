"""The state machine. Every change to a market starts in this file.

`apply` takes a run of events that are new to the market, and either raises `Rejected` before it has
touched anything or returns their answers. `restore` takes a run with the answers that it once got,
and charges the stored prices without asking a policy, so no later release can change a price.
Retries are not seen here: the ledger answers them from the journal.
"""

import math
from dataclasses import dataclass
from itertools import accumulate, count
from operator import eq
from typing import Any

from ..events import limits
from ..events.answers import REASONS, Answer, Decision, read_answer
from ..events.errors import Rejected, quoted
from ..events.money import from_decimal
from ..events.registry import DEFAULT_POLICY
from ..events.runs import BuyerUpdate, Changes, Datasets, NewBuyers, Run, Terms, TopUp
from ..events.writing import write_applied, write_decisions
from ..kernel import selling
from ..kernel.compiler import Ints, Kernels
from ..kernel.curve import price_without_budgets
from ..kernel.offers import OFFER_KERNELS, TOPIC_KERNELS, Offers, Workspace, settle_on_two_cores
from ..kernel.search import FEW_BUYERS, best_price
from ..kernel.selling import PAYERS, PRICE, REVENUE, sell_few
from ..policies import POLICIES
from ..policies.base import Arrival
from .buyers import Buyers

_RUN_US, _EVENT_US = 14, 6


@dataclass(slots=True)
class Counters:
    """All of a market's state but its buyers and its policies' memories."""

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
        self.policies = {name: policy() for name, policy in POLICIES.items()}
        self.work_us = 0  # roughly what redoing the events since the last snapshot would take
        self._workspace = workspace

    def apply(self, run: Run) -> tuple[list[bytes], list[Any]]:
        """The answers, and their outcomes."""
        seq, total = self.counters.seq, self.counters.revenue_micros
        if isinstance(run, Datasets):
            self._sell(run, priced=False)
            revenues, reasons = run.sales.T[REVENUE::2].tolist()
            self._count(run, sum(revenues))
            return write_decisions(run, self.policy_of(run), seq, total), [REASONS[n] for n in reasons]
        if isinstance(run, NewBuyers):
            self._register(run)
        elif isinstance(run, Changes):
            self._change(*run.changes)
        self._count(run)
        return write_applied(run, seq), ["applied"] * len(run.ids)

    def restore(self, run: Run, stored: list[bytes]) -> list[bool]:
        """For each event, whether the market agrees with its answer."""
        if not isinstance(run, Datasets):
            pairs = zip(self.apply(run)[0], stored, strict=True)
            return [own == theirs or read_answer(own) == read_answer(theirs) for own, theirs in pairs]
        seq, total = self.counters.seq, self.counters.revenue_micros
        run.sales[:, PRICE], claims = zip(*map(_claim, map(read_answer, stored)), strict=True)
        self._sell(run, priced=True)
        revenues, payers = run.sales.T[[REVENUE, PAYERS]].tolist()
        self._count(run, sum(revenues))
        reached = zip(count(seq + 1), payers, [total + gain for gain in accumulate(revenues)])
        return list(map(eq, reached, claims))

    def _count(self, run: Run, revenue_micros: int = 0) -> None:
        counters, events = self.counters, len(run.ids)
        counters.seq += events
        if run.type == "dataset":
            counters.datasets += events
            counters.period_datasets += events
            counters.revenue_micros += revenue_micros
            counters.residuals_micros -= revenue_micros
        self.work_us += _RUN_US + events * _EVENT_US + sum(map(len, run.texts)) // 80

    def _sell(self, run: Datasets, *, priced: bool) -> None:
        """Fill in the run's sales, which may be `priced` already, and charge the buyers."""
        buyers, policy, tick = self.buyers, self.policies[self.policy_of(run)], self.tick_of(run)
        rows, sales, starts, index = self.rows_of(run), run.sales, run.starts, 0
        rule = policy.rule.address() if policy.rule and not priced else 0
        market = tick, buyers.residuals, buyers.funds, buyers.active, self._workspace.few
        while index < len(run.ids):
            if policy.rule:
                index = sell_few(rule, sales, index, starts[0], starts[index], rows, run.micros, *market)
                if index == len(run.ids):
                    break
            offers, arrival = self.offers(run, index, rows, tick), self.arrival(run, index)
            price, reason = sales.item(index, PRICE), 0
            if not priced:
                price, reason = self.choose(run, index, offers, arrival)
            policy.observe(offers, arrival)
            sales[index, PRICE:] = price, *settle_on_two_cores(offers, price, buyers.residuals), reason
            self.work_us += len(offers.rows) // 80
            index += 1

    def _register(self, run: NewBuyers) -> None:
        if len(self.buyers) + len(run.ids) > limits.MAX_BUYERS:
            raise Rejected("too_large", f"a market may have at most {limits.MAX_BUYERS:,} buyers")
        self._fund("budget", added := sum(run.budgets), added)
        self.buyers.add(run.ids, run.budgets, run.interests)

    def _change(self, change: TopUp | BuyerUpdate | Terms | None) -> None:
        buyers, counters = self.buyers, self.counters
        if isinstance(change, TopUp):
            row = self.row_of(change.buyer)
            self._fund("amount", 0, change.amount_micros)
            buyers.top_up(row, change.amount_micros)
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
        elif isinstance(change, Terms):
            counters.policy = change.policy or counters.policy
            counters.tick_micros = change.tick_micros or counters.tick_micros
            counters.seed = counters.seed if change.seed is None else change.seed
            if change.history:
                for policy in self.policies.values():
                    policy.give(change.history)
        else:
            self._start_period()

    def _start_period(self) -> None:
        counters = self.counters
        if counters.period_datasets:  # a period with nothing for sale had no funds to win
            counters.lapsed_micros += counters.residuals_micros
        counters.period += 1
        counters.period_datasets = 0
        counters.residuals_micros = counters.budgets_micros
        self.buyers.start_period()
        for policy in self.policies.values():
            policy.start_period()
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

    def row_of(self, buyer: str) -> int:
        if buyer not in self.buyers.rows:
            raise self._unknown("buyer", buyer)
        return self.buyers.rows[buyer]

    def rows_of(self, run: Datasets) -> Ints:
        """Of the buyers whom the datasets list, end to end."""
        try:
            return self.buyers.rows_of(run.listings, run.starts[-1] - run.starts[0])
        except KeyError as error:
            raise self._unknown("values", error.args[0]) from None

    def policy_of(self, run: Datasets) -> str:
        return run.priced_with.policy or self.counters.policy

    def tick_of(self, run: Datasets) -> int:
        return run.priced_with.tick_micros or self.counters.tick_micros

    def arrival(self, run: Datasets, index: int) -> Arrival:
        counters, buyers, (_, _, seed, history) = self.counters, self.buyers, run.priced_with
        place = self.name, run.ids[index], counters.seq + index, counters.period_datasets + index
        seed = counters.seed if seed is None else seed
        return Arrival(*place, seed, history, buyers.rows, buyers.funds, buyers.residuals)

    def offers(self, run: Datasets, index: int, rows: Ints, tick: int, cap: int | None = None) -> Offers:
        """For one dataset, given the run's `rows`. They are good until any market is next asked."""
        buyers, topics, starts = self.buyers, run.topics[index], run.starts
        floor, own_cap = run.limits(index)
        terms = buyers.residuals, buyers.active, floor or 1, cap or own_cap, tick
        if topics is not None:
            matching = buyers.interests.matching(topics)
            return self._workspace.valued(run.records[index] or 0.0, matching, len(buyers), *terms)
        own = rows[starts[index] - starts[0] : starts[index + 1] - starts[0]]
        return self._workspace.listed(own, run.values(index), *terms)

    def choose(self, run: Datasets, index: int, offers: Offers, arrival: Arrival) -> tuple[int, int]:
        """The price and the reason, as `sell_few` finds them."""
        if price := self.policies[self.policy_of(run)].choose(offers, arrival):
            return price, selling.PRICED
        if len(offers.rows):
            return price_without_budgets(offers.values), selling.BUDGETS_EXHAUSTED
        return -(-run.limits(index)[0] // self.tick_of(run)) * self.tick_of(run), selling.NO_DEMAND

    def needs(self, run: Run, imposed_policy: str | None, *, quoting: bool = False) -> tuple[float, Kernels]:
        """The most microseconds that a run should take, and the compiled code that it may call."""
        if not isinstance(run, Datasets):
            return _RUN_US + len(run.ids) * _EVENT_US, ()
        policy, widest = self.policies[imposed_policy or self.policy_of(run)], run.widest
        kernels = policy.kernels
        if quoting or widest > FEW_BUYERS or not policy.rule or _has_huge_value(run):
            kernels += best_price, *OFFER_KERNELS, *(TOPIC_KERNELS if widest == selling.BY_TOPIC else ())
        if run.priced_with.history or policy.size_bytes():
            return math.inf, kernels
        return len(run.ids) * (_RUN_US + len(self.buyers.rows) // 200), kernels


def _has_huge_value(run: Datasets) -> bool:
    return len(run.micros) > 0 and run.micros.item(run.micros.argmax()) >= selling.SAFE_VALUE


def _claim(answer: Answer) -> tuple[int, object]:
    """A stored answer's price, and what it says that charging this leads to."""
    if not isinstance(answer, Decision):
        return 0, None
    reached = answer.seq, answer.buyers, from_decimal(answer.total_revenue)
    return 0 if answer.price is None else from_decimal(answer.price), reached
