"""An earlier log's events as each market's history, for the forecast policy."""

import dataclasses
import logging
from collections.abc import Iterable
from itertools import islice

import numpy as np

from ..events.answers import Applied, Decision, Rejection
from ..events.limits import MAX_EVENT_BYTES
from ..events.messages import Message, RawEvent, decode
from ..events.parsing import parse_history
from ..events.runs import Dataset, Event, Period, Terms
from ..journal.memory import MemoryJournal
from ..kernel.offers import Workspace
from ..market.market import Market
from ..policies.forecast.outlook import History, Sketch
from .jobs import Write
from .ledger import Ledger

_log = logging.getLogger("datapricer")

_BATCH = 512


class _SketchingMarket(Market):
    def __init__(self, name: str, workspace: Workspace) -> None:
        super().__init__(name, workspace)
        self._numbers: dict[str, int] = {}
        self._by_row: list[int] = []
        self._sketch, self._ended = Sketch(), False

    def _number(self, buyer: str) -> int:
        return self._numbers.setdefault(buyer, len(self._numbers))

    def apply(self, event: Event) -> Decision | Applied:
        if not isinstance(event, Dataset):
            self._ended |= isinstance(event, Period)
            answer = super().apply(event)
            if len(self.buyers) > len(self._by_row):
                self._by_row.append(self._number(event.id))
            return answer
        if self._ended:
            self._sketch, self._ended = Sketch(), False
        if event.values:  # by name, so that the earlier log need not register its buyers
            buyers, values = list(map(self._number, event.values.buyers)), event.values.micros
            values = np.minimum(values, event.max_price_micros) * (values >= event.min_price_micros)
        else:
            rows, values, _ = self._offers(event, 1)
            buyers = [self._by_row[row] for row in rows.tolist()]
        self._sketch.add(np.array(buyers, np.int64), values)
        return super().apply(dataclasses.replace(event, values=None, topics={}, priced_with=Terms("greedy")))

    def history(self) -> History:
        """Of the last period that had datasets, and small enough to be stored with an event."""
        while len((history := self._sketch.history(list(self._numbers))).json) > MAX_EVENT_BYTES // 2:
            if len(self._sketch.sizes) == 1:
                return Sketch().history([])
            self._sketch.thin()
        # As it will be read back, so that a restart finds the buyers in the same order.
        return parse_history(decode(history.json))


def histories(events: Iterable[RawEvent]) -> dict[str, History]:
    ledger, messages, refused = (
        Ledger(MemoryJournal(spill=True), None, _SketchingMarket),
        map(Message, events),
        0,
    )
    while batch := list(islice(messages, _BATCH)):
        [groups] = ledger.run([Write(batch)])
        if isinstance(groups, Exception):
            raise groups
        for answer in (answer for group in groups for answer in group if isinstance(answer, Rejection)):
            refused += 1
            if refused == 1:
                _log.warning("history: leaving out event %r: %s", answer.id, answer.message)
    if refused > 1:
        _log.warning("history: %d events were left out in all", refused)
    markets = map(ledger.market, ledger.market_names())
    return {m.name: m.history() for m in markets if isinstance(m, _SketchingMarket) and m.counters.datasets}
