"""Rejections that depend on the market, stored under their deliveries' receipts.

Otherwise a dataset that names a buyer who registers just after it would be rejected at first, yet
priced when a crash has both delivered again. The receipts lapse once anything is accepted from
elsewhere: by then the sender may have mended the cause.
"""

from collections.abc import Iterator
from itertools import chain, repeat

from ..events.answers import Rejection
from ..journal import Commit, Journal, Receipt
from .windows import Window


def _redelivered(window: Window) -> Iterator[Receipt]:
    flags = window.write.redelivered[window.messages] or repeat(True)
    again = chain.from_iterable(map(repeat, flags, window.counts))
    markets = chain.from_iterable(
        [None] if isinstance(r, Rejection) else [r.market] * len(r.ids) for r in window.runs
    )
    for market, name, wanted in zip(markets, window.receipts(), again, strict=True):
        if market and name and wanted:
            yield market, name


class Receipts:
    """For one batch, whose changes it adds to."""

    def __init__(self, journal: Journal, changes: Commit, source: str | None) -> None:
        self._journal, self._changes = journal, changes
        self._known: dict[Receipt, bytes] = {}
        changes.source = source

    def look_up(self, windows: list[Window]) -> None:
        if self._changes.source is not None and not self._changes.drop_rejections:
            self._known |= self._journal.rejections([r for window in windows for r in _redelivered(window)])

    def first_answer(self, window: Window, market: str, start: int, count: int) -> bytes | None:
        """A stored rejection of any of `count` events of the window."""
        if self._known and window.write.source == self._changes.source:
            for name in filter(None, window.receipts()[start : start + count]):
                if (market, name) in self._known:
                    return self._known[market, name]
        return None

    def keep(self, window: Window, place: int, answer: Rejection, *, market_exists: bool) -> None:
        # These two stay true by themselves: a name stays taken, and no market ever goes.
        lasts = answer.code == "conflict" or (answer.code == "too_large" and not market_exists)
        source = window.write.source
        if source is not None and not lasts and (name := window.receipts()[place]):
            self.lapse_unless(source)
            self._changes.source = source
            receipt = answer.market, name
            self._known[receipt] = self._changes.rejections[receipt] = answer.to_json()

    def lapse_unless(self, source: str | None) -> None:
        changes = self._changes
        if changes.source is not None and changes.source != source:
            changes.source, changes.drop_rejections, changes.rejections, self._known = None, True, {}, {}
