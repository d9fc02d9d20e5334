"""An earlier log's events as each market's history, for a policy to learn from."""

import logging
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from ..events.answers import Rejection
from ..events.history import History, Sketch, checked_history
from ..events.limits import MAX_EVENT_BYTES
from ..events.messages import RawEvent, decode
from ..events.types import Dataset
from ..kernel.compiler import Ints
from ..market.market import Market
from .driver import answers_of
from .valuations import Valuations

_log = logging.getLogger("datapricer")

_BATCH = 512


def histories(events: Iterable[RawEvent]) -> dict[str, History]:
    """Of each market's last period that had datasets."""
    sketches: dict[str, Sketch] = {}
    periods: dict[str, int] = {}

    def note(market: Market, dataset: Dataset, buyers: Ints, values: Ints) -> None:
        if periods.get(market.name) != market.counters.period:
            periods[market.name] = market.counters.period
            sketches[market.name] = Sketch()
        capped = np.minimum(values, dataset.max_price_micros)
        sketches[market.name].add(buyers, capped * (values >= dataset.min_price_micros))

    valuations = Valuations(note)
    messages = iter(events)
    refused = 0
    while batch := list(islice(messages, _BATCH)):
        for answer in chain.from_iterable(answers_of(valuations.ledger, batch)):
            if isinstance(answer, Rejection):
                refused += 1
                if refused == 1:
                    _log.warning("history: leaving out event %r: %s", answer.id, answer.message)
    if refused > 1:
        _log.warning("history: %d events were left out in all", refused)
    return {name: _storable(sketches[name], list(valuations.numbers[name])) for name in sorted(sketches)}


def _storable(sketch: Sketch, names: list[str]) -> History:
    """Small enough to be stored with an event."""
    history = sketch.history(names)
    while len(history.json) > MAX_EVENT_BYTES // 2:
        if len(sketch.sizes) == 1:
            return Sketch().history([])
        sketch.thin()
        history = sketch.history(names)
    # As it will be read back, so that a restart finds the buyers in the same order.
    return checked_history(decode(history.json))
