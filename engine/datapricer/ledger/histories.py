"""An earlier log's events as each market's history, for a policy to learn from."""

import logging
from collections.abc import Iterable
from itertools import islice

import numpy as np

from ..events import fields
from ..events.answers import Rejection
from ..events.history import History, Sketch
from ..events.limits import MAX_EVENT_BYTES
from ..events.messages import RawEvent, decode
from ..events.runs import Datasets
from ..journal.memory import MemoryJournal
from ..kernel.compiler import Ints
from ..kernel.offers import Workspace
from .jobs import Write
from .ledger import Ledger
from .valuations import ValuingMarket

_log = logging.getLogger("datapricer")

_BATCH = 512


class _SketchingMarket(ValuingMarket):
    def __init__(self, name: str, workspace: Workspace) -> None:
        super().__init__(name, workspace)
        self._sketch, self._period = Sketch(), 1

    def _note(self, run: Datasets, index: int, buyers: Ints, values: Ints) -> None:
        if self._period != self.counters.period:
            self._sketch, self._period = Sketch(), self.counters.period
        floor, cap = run.limits(index)
        self._sketch.add(buyers, np.minimum(values, cap) * (values >= floor))

    def history(self) -> History:
        """Of the last period that had datasets, and small enough to be stored with an event."""
        while len((history := self._sketch.history(list(self.numbers))).json) > MAX_EVENT_BYTES // 2:
            if len(self._sketch.sizes) == 1:
                return Sketch().history([])
            self._sketch.thin()
        # As it will be read back, so that a restart finds the buyers in the same order.
        return fields.history(decode(history.json))


def histories(events: Iterable[RawEvent]) -> dict[str, History]:
    ledger, messages, refused = Ledger(MemoryJournal(spill=True), None, _SketchingMarket), iter(events), 0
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
