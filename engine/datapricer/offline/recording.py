"""Events as catalogues, one for each market and period, read by the very code that prices them online."""

import dataclasses
import math
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from ..events.answers import Answer
from ..events.limits import MAX_BUDGETS_MICROS
from ..events.messages import RawEvent
from ..events.money import to_decimal
from ..events.runs import Changes, Datasets, NewBuyers, Run, TopUp
from ..journal.memory import MemoryJournal
from ..kernel.compiler import Ints
from ..kernel.offers import Workspace
from ..kernel.selling import PRICE, REVENUE
from ..ledger.jobs import Write
from ..ledger.ledger import Ledger
from ..ledger.overrides import Overrides
from ..market.market import Market
from ..market.what_if import AssumingMarket, Revalue
from ..solvers.catalogue import Catalogue, build
from ..solvers.demand import allocation_of
from ..solvers.results import Allocation, Solution
from ..solvers.solver import Method, check, solve_catalogue


@dataclass(frozen=True)
class PeriodSolution:
    """`datasets` and `buyers` are the ids that the solution's and the allocation's indices stand for."""

    market: str
    period: int
    datasets: tuple[str, ...] = field(repr=False)
    buyers: tuple[str, ...] = field(repr=False)
    solution: Solution
    online_revenue: Decimal
    _priced: tuple[Catalogue, Ints] = field(repr=False, compare=False)

    def allocation(self) -> Allocation:
        return allocation_of(*self._priced)


@dataclass
class _Period:
    number: int
    budgets: Ints  # of the buyers who were there as it began
    added: Counter[int] = field(default_factory=Counter)  # by row: later buyers' budgets, and top-ups
    ids: list[str] = field(default_factory=list)
    terms: list[tuple[int, int, int, int, int]] = field(default_factory=list)  # end, floor, cap, tick, price
    rows: bytearray = field(default_factory=bytearray)
    values: bytearray = field(default_factory=bytearray)
    revenue_micros: int = 0

    def catalogue(self, buyers: int) -> tuple[Catalogue, Ints]:
        """With the prices that were set online."""
        ends, floors, caps, ticks, online = np.array(self.terms, np.int64).T.copy()
        funds = np.pad(self.budgets, (0, buyers - len(self.budgets)))
        for row, added in self.added.items():
            funds[row] = min(int(funds[row]) + added, MAX_BUDGETS_MICROS + 1)
        rows, values = np.frombuffer(self.rows, np.int32).copy(), np.frombuffer(self.values, np.int64).copy()
        return build(np.append(0, ends), rows, values, funds, floors, caps, ticks).checked(), online


class _RecordingMarket(AssumingMarket):
    def __init__(self, name: str, workspace: Workspace, told: Revalue | None) -> None:
        super().__init__(name, workspace, told)
        self.size = 0
        self.periods = [_Period(1, np.zeros(0, np.int64))]

    def apply(self, run: Run) -> tuple[list[bytes], list[Any]]:
        answers, added, buyers = super().apply(run), self.periods[-1].added, self.buyers
        if isinstance(run, NewBuyers):
            added.update(dict(zip(map(self.row_of, run.ids), run.budgets, strict=True)))
        elif isinstance(run, Changes) and isinstance(top_up := run.changes[0], TopUp):
            added[buyers.rows[top_up.buyer]] += top_up.amount_micros
        elif run.type == "period":
            self.periods.append(_Period(self.counters.period, buyers.budgets[: len(buyers)].copy()))
        return answers

    def _sell(self, run: Datasets, *, priced: bool) -> None:
        super()._sell(run, priced=priced)
        rows, period = self.rows_of(run), self.periods[-1]
        for index, price in enumerate(run.sales[:, PRICE].tolist()):
            # Values before the cap and the tick, which still decide what is the best bargain.
            offers = self.offers(run, index, rows)
            period.rows += offers.rows[offers.values > 0].astype(np.int32).data
            period.values += offers.values[offers.values > 0].data
            period.terms.append((len(period.values) // 8, *run.limits(index), self.tick_of(run), price))
            self.size += int(np.count_nonzero(offers.values))
        period.ids += run.ids
        period.revenue_micros += int(run.sales[:, REVENUE].sum())


class Recording:
    """Takes events as an engine does, and then prices each market's periods with hindsight.

    `tick` overrides the markets' settings. Sales are always assumed: purchases, refunds and closings are
    accepted and left out. Every method blocks.
    """

    def __init__(self, *, tick: Decimal | int | float | str | None = None) -> None:
        self._told: Revalue | None = None  # by a trial
        self._ledger = Ledger(MemoryJournal(spill=True), Overrides({"tick": tick}), self._new_market)
        self._failure: Exception | None = None
        self._sizes: dict[str, int] = {}  # by market
        self._size = 0

    def _new_market(self, name: str, workspace: Workspace) -> Market:
        return _RecordingMarket(name, workspace, self._told)

    def add(self, messages: Iterable[RawEvent]) -> list[list[Answer]]:
        """The online engine's answers to each message."""
        [answers] = [self._failure] if self._failure else self._ledger.run([Write(list(messages))])
        if isinstance(answers, Exception):
            self._failure = answers  # the markets that the ledger reads back would have no record
            raise answers
        for market in map(self._ledger.market, {answer.market for group in answers for answer in group}):
            if isinstance(market, _RecordingMarket):
                self._size += market.size - self._sizes.get(market.name, 0)
                self._sizes[market.name] = market.size
        return list(answers)

    @property
    def size(self) -> int:
        """The number of values held; each takes some 60 bytes to solve."""
        return self._size

    def _periods(self) -> list[tuple[Market, _Period]]:
        markets = map(self._ledger.market, self._ledger.market_names())
        return [
            (m, period)
            for m in markets
            if isinstance(m, _RecordingMarket)
            for period in m.periods
            if period.ids
        ]

    def buyer_ids(self, *, market: str = "default") -> list[str]:
        return list(self._ledger.market(market).buyers.rows)

    def solve(
        self, *, method: Method = "auto", clear: bool = False, time_limit: float | None = 60, seed: int = 0
    ) -> list[PeriodSolution]:
        """As `solve` on arrays, for each period that has datasets. The time limit is for them all."""
        check(method, time_limit, seed)
        self.add([])
        # Small ones first, so that the time which they do not need goes to the large.
        work = sorted(self._periods(), key=lambda pair: len(pair[1].values))
        ids = {name: tuple(self._ledger.market(name).buyers.rows) for name in self._ledger.market_names()}
        solved: list[PeriodSolution] = []
        deadline_s, interrupted = time.monotonic() + (math.inf if time_limit is None else time_limit), False

        def solve_the_rest() -> None:
            nonlocal interrupted
            for market, period in work[len(solved) :]:
                try:
                    catalogue, online = period.catalogue(len(market.buyers))
                except ValueError as error:
                    raise ValueError(f"market {market.name!r}, period {period.number}: {error}") from None
                limit_s = (
                    0 if interrupted else max(deadline_s - time.monotonic(), 0) / (len(work) - len(solved))
                )
                solution, prices = solve_catalogue(catalogue, method, limit_s, seed, clear, online)
                interrupted |= solution.interrupted
                solution = dataclasses.replace(solution, interrupted=interrupted)
                names = market.name, period.number, tuple(period.ids), ids[market.name]
                solved.append(
                    PeriodSolution(*names, solution, to_decimal(period.revenue_micros), (catalogue, prices))
                )

        try:
            solve_the_rest()
        except KeyboardInterrupt:  # between two searches
            interrupted = True
            solve_the_rest()
        return sorted(solved, key=lambda part: (part.market, part.period))
