"""What policies would earn on a log: with its values as they stand, or taken as estimates of others.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .engine import Engine
from .events.answers import Answer
from .events.errors import Rejected
from .events.limits import MAX_AMOUNT_MICROS
from .events.runs import Datasets
from .journal.memory import MemoryJournal
from .kernel.compiler import Ints
from .kernel.offers import Workspace
from .ledger.jobs import Write
from .ledger.ledger import Ledger
from .ledger.valuations import ValuingMarket
from .market.market import Market
from .market.what_if import AssumingMarket, Revalue, TrialMarket
from .offline.recording import Recording

__all__ = ["Trial", "Truth"]


class _TrueMarket(ValuingMarket):
    def __init__(self, name: str, workspace: Workspace) -> None:
        super().__init__(name, workspace)
        self.values: dict[str, tuple[Ints, Ints]] = {}  # by dataset, with their buyers' numbers
        self.names: list[str] = []

    def _note(self, run: Datasets, index: int, buyers: Ints, values: Ints) -> None:
        if run.topics[index] is not None and not len(self.buyers):
            raise Rejected("invalid", "topics: a log of true values by topic must register its own buyers")
        self.values[run.ids[index]] = buyers[values > 0], values[values > 0]


class Truth:
    """Another log's values, matched by market, dataset and buyer. What it lacks is worth nothing."""

    def __init__(self) -> None:
        self._ledger = Ledger(MemoryJournal(spill=True), None, _TrueMarket)
        self.lacking: set[tuple[str, str]] = set()  # datasets that were asked for, with their markets
        self.strangers: set[tuple[str, str]] = set()  # its buyers who were not registered when they counted

    def add(self, messages: list[bytes]) -> list[list[Answer]]:
        [answers] = self._ledger.run([Write(messages)])
        if isinstance(answers, Exception):
            raise answers
        return list(answers)

    def buyer_ids(self, *, market: str) -> list[str]:
        return list(self._ledger.market(market).buyers.rows)

    def values(self, market: Market, id: str, _rows: Ints, _values: Ints) -> tuple[Ints, Ints]:
        own = self._ledger.market(market.name)
        if not isinstance(own, _TrueMarket) or id not in own.values:
            self.lacking.add((market.name, id))
            return np.zeros(0, np.int64), np.zeros(0, np.int64)
        own.names = own.names or list(own.numbers)
        numbers, values = own.values[id]
        names = [own.names[number] for number in numbers.tolist()]
        rows = np.array([market.buyers.rows.get(name, -1) for name in names], np.int64)
        self.strangers.update((market.name, names[at]) for at in np.flatnonzero(rows < 0))
        order = rows.argsort()[np.count_nonzero(rows < 0) :]
        return rows[order], values[order]


def _with_noise(
    size: float, seed: int, market: Market, id: str, rows: Ints, values: Ints
) -> tuple[Ints, Ints]:
    """Drawn from the dataset's name, so that every policy meets the same errors."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{market.name} {id}".encode())])
    estimates = np.clip(np.rint(values * rng.lognormal(0, size, len(values))), 1, MAX_AMOUNT_MICROS)
    return rows, estimates.astype(np.int64) if size else values


def _engine(market: Callable[[str, Workspace], Market], *arguments: Any, **options: Any) -> Engine:
    engine = Engine(*arguments, **options)
    engine._new_market = market
    return engine


class Trial:
    """Buyers act on the `truth`, or policies are told values with lognormal `noise`, or neither."""

    def __init__(self, truth: Truth | None = None, noise: float | None = None, seed: int = 0) -> None:
        self._true: Revalue | None = truth.values if truth else None
        told = None if noise is None else partial(_with_noise, noise, seed)
        self.informed_engine = partial(_engine, partial(AssumingMarket, told=self._true))
        """Makes an `Engine` that knows the true values."""
        self.engine = partial(
            _engine, partial(TrialMarket, told=told, true=self._true) if truth or told else AssumingMarket
        )

    def recording(self, tick: str | None) -> Recording:
        """Of the true values."""
        recording = Recording(tick=tick)
        recording._told = self._true
        return recording
