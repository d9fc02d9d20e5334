"""The methods, and the keeping of the best prices and the least bound as they go."""

import math
import time
from typing import Literal, TypeAlias, get_args

import numpy as np

from ..events.money import to_decimal
from ..kernel.compiler import Ints
from ..kernel.curve import price_without_budgets
from . import exact, search
from .bound import Bound
from .catalogue import Catalogue
from .clearing import cleared
from .continuous import ContinuousGreedy
from .demand import revenue_of
from .results import Solution

Method: TypeAlias = Literal["auto", "local-search", "continuous-greedy", "exact"]

# `auto` is bounded by work, not by the clock, so that the same input and seed give the same prices.
_RESTART_WORK, _RESTARTS = 3 * 10**5, 50
_AUTO_HIGHS_VALUES, _AUTO_HIGHS_NODES = 300, 500


def check(method: str, time_limit_s: float | None, seed: int) -> None:
    if method not in get_args(Method):
        raise ValueError(f"method: {method!r} is not one of {', '.join(get_args(Method))}")
    if time_limit_s is not None and not time_limit_s >= 0:
        raise ValueError("the time limit must be a number of seconds, and not negative")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ValueError("seed: must be a whole number, and not negative")


class _Solver:
    def __init__(self, catalogue: Catalogue, time_limit_s: float | None, seed: int) -> None:
        self.catalogue = catalogue
        self.best = -1, np.zeros(catalogue.datasets, np.int64)  # as one, so that Ctrl-C cannot part them
        self.ceiling = int(catalogue.budgets.sum())
        self._deadline_s = time.monotonic() + (math.inf if time_limit_s is None else time_limit_s)
        self._rng = np.random.default_rng(seed)
        self._grain = catalogue.grain()

    @property
    def proved(self) -> bool:
        return self._meets_ceiling(self.best[0])

    def _meets_ceiling(self, revenue: int) -> bool:
        return revenue >= self.ceiling // self._grain * self._grain

    def _share(self, share: float) -> float:
        """A deadline that leaves the rest of the time for later stages."""
        now_s = time.monotonic()
        return now_s + share * (self._deadline_s - now_s)

    def offer(self, prices: Ints) -> None:
        if (revenue := revenue_of(self.catalogue, prices)) >= self.best[0]:
            self.best = revenue, prices

    def _search_from(self, prices: Ints, share: float, few: int = 0) -> None:
        prices = _listed(self.catalogue, prices)  # first, since a price that earns nothing still takes room
        try:
            search.improve(self.catalogue, prices, self._share(share), few)
        finally:
            self.offer(prices)

    def _bound(self, bound: Bound, share: float) -> None:
        try:
            if not self.proved:
                bound.descend(self._share(share))
        finally:
            self.ceiling = min(self.ceiling, bound.value())

    def run(self, method: Method, online: Ints | None) -> None:
        catalogue = self.catalogue
        if method != "continuous-greedy":
            for prices in (online, search.greedy(catalogue)):
                if prices is not None:
                    self.offer(prices)
        bound = Bound(catalogue)
        self.ceiling = bound.value()
        if method == "continuous-greedy":
            climber = ContinuousGreedy(catalogue, self._rng)
            try:
                climber.climb(self._share(0.7))
            finally:
                self.offer(climber.prices())
            self._bound(bound, 1)
        elif method == "local-search":
            self._search_from(self.best[1], 0.7)
            self._bound(bound, 1)
        elif (best := exact.enumerate_best(catalogue, self._deadline_s - time.monotonic())) is not None:
            self.offer(best)
            self.ceiling = self.best[0]
        else:
            self._heuristics(bound)
            small = len(catalogue.values) <= _AUTO_HIGHS_VALUES and exact.has_highs()
            if not self.proved and (method == "exact" or small):
                self._highs(None if method == "exact" else _AUTO_HIGHS_NODES)

    def _heuristics(self, bound: Bound) -> None:
        """Local search from the greedy, then from the prices that the bound's weights suggest."""
        # The first search seldom wins on a large catalogue, and its last rounds gain next to nothing.
        few = self.catalogue.datasets // 50 if len(self.catalogue.values) > _RESTART_WORK else 0
        self._search_from(self.best[1], 0.25, few)
        unfinished = self.best[1] if few else None
        self._bound(bound, 0.7)
        for restart in range(1 + min(_RESTART_WORK // len(self.catalogue.values), _RESTARTS)):
            if self.proved or time.monotonic() >= self._deadline_s:
                return
            noise = self._rng.lognormal(0, 0.02 * restart, len(bound.weights))
            self._search_from(bound.prices((bound.weights + 1e-6) * noise), 1)
        if self.best[1] is unfinished:
            self._search_from(self.best[1], 1)

    def _highs(self, nodes: int | None) -> None:
        if not exact.has_highs():
            raise ImportError(
                "this catalogue is too large to enumerate, so the exact method needs HiGHS; "
                "install datapricer's extra `exact` (pip install highspy)"
            )
        if (left_s := self._deadline_s - time.monotonic()) > 0:
            ceiling = exact.run_highs(self.catalogue, self.best[1], left_s, nodes, self.offer)
            # One that is under a revenue in hand has been bent by rounding.
            if ceiling is not None and ceiling >= self.best[0]:
                self.ceiling = min(self.ceiling, ceiling)

    def result(self, clear: bool, interrupted: bool) -> tuple[Solution, Ints]:
        prices, uncleared = _listed(self.catalogue, self.best[1]), tuple[int, ...]()
        if clear:
            prices, uncleared = cleared(self.catalogue, prices)
        revenue = revenue_of(self.catalogue, prices)
        optimal = self._meets_ceiling(revenue)
        amounts = to_decimal(revenue), to_decimal(revenue if optimal else self.ceiling)
        posted = tuple(map(to_decimal, prices.tolist()))
        return Solution(posted, *amounts, optimal, uncleared, interrupted), prices


def _listed(catalogue: Catalogue, prices: Ints) -> Ints:
    """As online, a dataset that can add nothing is still not given away, or put under its floor."""
    prices, starts = prices.copy(), catalogue.starts
    for j in np.flatnonzero(prices == 0).tolist():
        values = catalogue.values[starts[j] : starts[j + 1]]
        prices[j] = price_without_budgets(values) if len(values) else catalogue.floors[j]
    return prices


def solve_catalogue(
    catalogue: Catalogue,
    method: Method,
    time_limit_s: float | None,
    seed: int,
    clear: bool,
    online: Ints | None = None,
) -> tuple[Solution, Ints]:
    """The solution, and its prices in micros. Searches start from the `online` prices if they are better."""
    solver, interrupted = _Solver(catalogue, time_limit_s, seed), False
    try:
        if len(catalogue.values):
            solver.run(method, online)
        else:
            solver.ceiling = 0
    except KeyboardInterrupt:
        interrupted = True
    try:
        return solver.result(clear, interrupted)
    except KeyboardInterrupt:  # the search is over, so it is only this last step that starts again
        return solver.result(clear, interrupted=True)
