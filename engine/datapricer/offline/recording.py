"""Events as catalogues, one for each market and period, read by the very code that prices them online."""

import dataclasses
import logging
import math
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from ..events.answers import Answer
from ..events.limits import UNLIMITED_MICROS
from ..events.messages import RawEvent
from ..events.money import to_decimal
from ..events.types import Dataset, Event
from ..kernel.compiler import Ints
from ..ledger.overrides import Overrides
from ..market.effects import Effect, Funded, PeriodStarted, Priced, Renewed
from ..market.market import Market
from ..market.offering import listed_values
from ..simulate.driver import Revalue, Simulation, active_values, answers_of, revalued
from ..solvers.catalogue import Catalogue, build
from ..solvers.demand import allocation_of
from ..solvers.results import Allocation, Solution
from ..solvers.solver import Method, check, solve_catalogue

_log = logging.getLogger("datapricer")

_FRACTIONS = (
    "the log sells whole datasets, but the offline prices and the bound assume that fractions are sold"
)
_RENEWALS = "the offline prices and the bound assume that a renewal adds a budget, from the period's start"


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
    # By row: later buyers' budgets, top-ups and renewals.
    added: Counter[int] = field(default_factory=Counter)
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
            funds[row] = min(int(funds[row]) + added, UNLIMITED_MICROS)
        rows, values = np.frombuffer(self.rows, np.int32).copy(), np.frombuffer(self.values, np.int64).copy()
        return build(np.append(0, ends), rows, values, funds, floors, caps, ticks).checked(), online


class _Recorder:
    """A simulation's listener. It notes each market's periods, with the values that policies are `told`."""

    def __init__(self, told: Revalue | None) -> None:
        self.periods: dict[str, list[_Period]] = {}  # by market
        self.size = 0
        self.assumptions: set[str] = set()  # that the log does not bear out
        self._told = told

    def hear(self, market: Market, event: Event, effect: Effect) -> None:
        if market.name not in self.periods:
            self.periods[market.name] = [_Period(1, np.zeros(0, np.int64))]
        periods = self.periods[market.name]
        if isinstance(effect, Funded):
            periods[-1].added[effect.row] += effect.amount_micros
        elif isinstance(effect, Renewed):
            periods[-1].added[effect.row] += effect.budget_micros
            self.assumptions.add(_RENEWALS)
        elif isinstance(effect, PeriodStarted):
            periods.append(_Period(effect.number, market.buyers.budgets[: len(market.buyers)].copy()))
        elif isinstance(effect, Priced) and isinstance(event, Dataset):
            self._note_sale(periods[-1], market, event, effect)

    def _note_sale(self, period: _Period, market: Market, dataset: Dataset, priced: Priced) -> None:
        listed = revalued(self._told, market, dataset) if self._told else listed_values(market, dataset)
        # Values before the cap and the tick, which still decide what is the best bargain.
        rows, values = active_values(market, dataset, listed)
        period.rows += rows.astype(np.int32).data
        period.values += values.data
        end = len(period.values) // values.itemsize
        limits = dataset.min_price_micros, dataset.max_price_micros
        period.terms.append((end, *limits, market.tick_of(dataset), priced.price_micros))
        period.ids.append(dataset.id)
        period.revenue_micros += priced.revenue_micros
        self.size += len(values)
        if market.books and market.books.accounts.whole:
            self.assumptions.add(_FRACTIONS)


class Recording:
    """Takes events as an engine does, and then prices each market's periods with hindsight.

    `tick` overrides the markets' settings. Sales are always assumed: purchases, refunds and closings are
    accepted and left out, as are listings, views, reprices and delistings. Every method blocks.
    """

    def __init__(self, *, tick: Decimal | int | float | str | None = None) -> None:
        self._begin(None, tick)

    def _begin(self, told: Revalue | None, tick: object) -> None:
        self._recorder = _Recorder(told)
        self._ledger = Simulation(told=told, listener=self._recorder.hear).ledger(Overrides({"tick": tick}))
        self._failure: Exception | None = None

    def add(self, messages: Iterable[RawEvent]) -> list[list[Answer]]:
        """The online engine's answers to each message."""
        if self._failure:
            raise self._failure
        listed = list(messages)
        try:
            return answers_of(self._ledger, listed)
        except Exception as error:
            self._failure = error  # the record now has events that the ledger has dropped
            raise

    @property
    def size(self) -> int:
        """The number of values held; each takes some 60 bytes to solve."""
        return self._recorder.size

    def _periods(self) -> list[tuple[Market, _Period]]:
        """Those that have datasets."""
        found = []
        for name, periods in sorted(self._recorder.periods.items()):
            found += [(self._ledger.readable.market(name), period) for period in periods if period.ids]
        return found

    def buyer_ids(self, *, market: str = "default") -> list[str]:
        return list(self._ledger.readable.market(market).buyers.rows)

    def solve(
        self, *, method: Method = "auto", clear: bool = False, time_limit: float | None = 60, seed: int = 0
    ) -> list[PeriodSolution]:
        """As `solve` on arrays, for each period that has datasets. The time limit is for them all."""
        check(method, time_limit, seed)
        self.add([])
        for assumption in sorted(self._recorder.assumptions):
            _log.warning(assumption)
        # Small ones first, so that the time which they do not need goes to the large.
        work = sorted(self._periods(), key=lambda pair: len(pair[1].values))
        ids = {
            name: tuple(self._ledger.readable.market(name).buyers.rows)
            for name in self._ledger.readable.market_names()
        }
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


def recording_of(told: Revalue | None, tick: str | None) -> Recording:
    """Of other values than the datasets' own. It is no argument of `Recording`, which is public."""
    recording = Recording()
    recording._begin(told, tick)
    return recording
