"""An earlier log's events as each market's history, for a policy to learn from."""

import logging
from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from ..events import fields
from ..events.answers import Rejection
from ..events.history import History, Sketch
from ..events.limits import MAX_EVENT_BYTES
from ..events.messages import RawEvent, decode
from ..events.runs import Datasets, Run
from ..journal.memory import MemoryJournal
from ..kernel.offers import Workspace
from ..market.market import AssumingMarket
from .jobs import Write
from .ledger import Ledger

_log = logging.getLogger("datapricer")

_BATCH = 512


class _SketchingMarket(AssumingMarket):
    def __init__(self, name: str, workspace: Workspace) -> None:
        super().__init__(name, workspace)
        self._numbers: dict[str, int] = {}
        self._by_row: list[int] = []
        self._sketch, self._ended = Sketch(), False

    def _number(self, buyer: str) -> int:
        return self._numbers.setdefault(buyer, len(self._numbers))

    def apply(self, run: Run) -> tuple[list[bytes], list[Any]]:
        answers = super().apply(run)
        self._ended |= run.type == "period"
        self._by_row += map(self._number, run.ids if run.type == "buyer" else ())
        return answers

    def _sell(self, run: Datasets, *, priced: bool) -> None:
        """Only take note of the values."""
        if self._ended:
            self._sketch, self._ended = Sketch(), False
        for index, listing in enumerate(run.listings):
            if run.topics[index] is None:  # by name, so that the earlier log need not register its buyers
                buyers, values = list(map(self._number, listing)), run.values(index)
                floor, cap = run.limits(index)
                values = np.minimum(values, cap) * (values >= floor)
            else:
                rows, values, _ = self.offers(run, index, np.zeros(0, np.int64), *run.limits(index))
                buyers = [self._by_row[row] for row in rows.tolist()]
            self._sketch.add(np.array(buyers, np.int64), values)

    def history(self) -> History:
        """Of the last period that had datasets, and small enough to be stored with an event."""
        while len((history := self._sketch.history(list(self._numbers))).json) > MAX_EVENT_BYTES // 2:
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
