"""A log read for its values alone, as a history or as the truth."""

from collections import defaultdict
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..events.types import Dataset, Event, NewBuyer
from ..events.values import values_to_micros
from ..kernel.compiler import Ints
from ..market.effects import Effect
from ..market.market import Market
from .driver import Simulation, active_values

# Hears of a dataset's buyers, by their numbers, and of their values, of which some may be 0.
Note: TypeAlias = Callable[[Market, Dataset, Ints, Ints], None]


class Valuations:
    """Buyers are numbered by name in each market, so a log that lists values need not register them."""

    def __init__(self, note: Note) -> None:
        self.ledger = Simulation(prices=False, listener=self._hear).ledger()
        self.numbers: defaultdict[str, dict[str, int]] = defaultdict(dict)  # by market and buyer
        self._note = note

    def _hear(self, market: Market, event: Event, _effect: Effect) -> None:
        numbers = self.numbers[market.name]
        if isinstance(event, NewBuyer):
            numbers.setdefault(event.id, len(numbers))
        elif isinstance(event, Dataset):
            if event.values is None:
                rows, values = active_values(market, event, None)
                buyers = [numbers[market.buyers.ids[row]] for row in rows.tolist()]
            else:
                values = values_to_micros(event.values)
                buyers = [numbers.setdefault(buyer, len(numbers)) for buyer in event.values]
            self._note(market, event, np.array(buyers, np.int64), values)
