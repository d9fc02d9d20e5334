"""What policies would earn on a log: with its values as they stand, or taken as estimates of others.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .engine import Engine, Simulated
from .events.answers import Answer
from .events.errors import Rejected
from .events.limits import MAX_AMOUNT_MICROS
from .events.types import Dataset
from .kernel.compiler import Ints
from .market.market import Market
from .market.offering import ListedValues
from .offline.recording import Recording, recording_of
from .simulate.driver import Revalue, Simulation, answers_of, unchanged
from .simulate.valuations import Valuations

__all__ = ["Trial", "Truth"]


class Truth:
    """Another log's values, matched by market, dataset and buyer. What it lacks is worth nothing."""

    def __init__(self) -> None:
        self.lacking: set[tuple[str, str]] = set()  # datasets that were asked for, with their markets
        self.strangers: set[tuple[str, str]] = set()  # its buyers who were not registered when they counted
        self._valuations = Valuations(self._note)
        self._values: dict[tuple[str, str], tuple[Ints, Ints]] = {}  # with their buyers' numbers
        self._names: dict[str, list[str]] = {}  # by market and number, once the whole log has been added

    def _note(self, market: Market, dataset: Dataset, buyers: Ints, values: Ints) -> None:
        if dataset.topics is not None and not len(market.buyers):
            raise Rejected("invalid", "topics: a log of true values by topic must register its own buyers")
        self._values[market.name, dataset.id] = buyers[values > 0], values[values > 0]

    def add(self, messages: list[bytes]) -> list[list[Answer]]:
        return answers_of(self._valuations.ledger, messages)

    def buyer_ids(self, *, market: str) -> list[str]:
        return list(self._valuations.ledger.readable.market(market).buyers.rows)

    def values(self, market: Market, id: str, _own: ListedValues) -> ListedValues:
        if (market.name, id) not in self._values:
            self.lacking.add((market.name, id))
            return ListedValues(np.zeros(0, np.int64), np.zeros(0, np.int64))
        if market.name not in self._names:
            self._names[market.name] = list(self._valuations.numbers[market.name])
        numbers, values = self._values[market.name, id]
        names = [self._names[market.name][number] for number in numbers.tolist()]
        rows = np.array([market.buyers.rows.get(name, -1) for name in names], np.int64)
        self.strangers.update((market.name, names[at]) for at in np.flatnonzero(rows < 0))
        order = rows.argsort()[np.count_nonzero(rows < 0) :]
        return ListedValues(rows[order], values[order])


def _with_noise(size: float, seed: int, market: Market, id: str, own: ListedValues) -> ListedValues:
    """Drawn from the dataset's name, so that every policy meets the same errors."""
    if not size:
        return own
    rng = np.random.default_rng([seed, zlib.crc32(f"{market.name} {id}".encode())])
    estimates = np.rint(own.micros * rng.lognormal(0, size, len(own.micros)))
    return ListedValues(own.rows, np.clip(estimates, 1, MAX_AMOUNT_MICROS).astype(np.int64))


def _engines_of(simulation: Simulation) -> Callable[..., Engine]:
    def engine(_state: None, **options: Any) -> Engine:
        return Engine(Simulated(simulation.apply), **options)

    return engine


class Trial:
    """Buyers act on the `truth`, or policies are told values with lognormal `noise`, or neither."""

    def __init__(self, truth: Truth | None = None, noise: float | None = None, seed: int = 0) -> None:
        self._true: Revalue | None = truth.values if truth else None
        told = None if noise is None else partial(_with_noise, noise, seed)
        shoppers = self._true or (unchanged if told else None)
        self.engine = _engines_of(Simulation(told=told, shoppers=shoppers))
        """Makes an `Engine` with no state."""
        self.informed_engine = _engines_of(Simulation(told=self._true))
        """Makes one that knows the true values."""

    def recording(self, tick: str | None) -> Recording:
        """Of the true values."""
        return recording_of(self._true, tick)
