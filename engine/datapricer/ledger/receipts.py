"""Rejections that depend on the market, stored under their deliveries' receipts.

Otherwise a dataset that names a buyer who registers just after it would be rejected at first, yet
priced when a crash has both delivered again. The receipts lapse once anything is accepted from
elsewhere: by then the sender may have mended the cause.
"""

from collections.abc import Iterable

from ..events.answers import Answer, Rejection, read_answer
from ..journal import Commit, Journal, Receipt


class Receipts:
    """For one batch, whose changes it adds to."""

    def __init__(self, journal: Journal, changes: Commit, source: str | None) -> None:
        self._journal, self._changes = journal, changes
        self.known: dict[Receipt, bytes] = {}
        changes.source = source

    def look_up(self, receipts: Iterable[Receipt]) -> None:
        if self._changes.source is not None and not self._changes.drop_rejections:
            self.known.update(self._journal.rejections(list(receipts)))

    def first_answer(self, source: str | None, receipt: Receipt) -> Answer | None:
        first = self.known.get(receipt) if source == self._changes.source else None
        return read_answer(first) if first else None

    def add(self, source: str, receipt: Receipt, answer: Rejection) -> None:
        self.lapse_unless(source)
        self._changes.source = source
        self.known[receipt] = self._changes.rejections[receipt] = answer.to_json()

    def lapse_unless(self, source: str | None) -> None:
        changes = self._changes
        if changes.source is not None and changes.source != source:
            changes.source, changes.drop_rejections, changes.rejections, self.known = None, True, {}, {}
