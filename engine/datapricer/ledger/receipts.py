"""Rejections that depend on the market, stored under their deliveries' receipts.

Otherwise a dataset that names a buyer who registers just after it would be rejected at first, yet
priced when a crash has both delivered again.

A *source* is where deliveries come from, such as a log or a broker's queue. Its receipts lapse once anything
is accepted from elsewhere: by then the sender may have mended the cause. Those of the source `LASTING` never
do. It is for a broker that shares its events among engines, and may deliver any of them again.
"""

from collections.abc import Iterator
from itertools import chain, repeat

from ..events.answers import Rejection
from ..journal import LASTING, Commit, Journal, Receipt
from .jobs import Write


class Receipts:
    """For one batch, whose changes it adds to."""

    def __init__(self, changes: Commit) -> None:
        self.known: dict[Receipt, bytes] = {}
        self._changes = changes

    def _redelivered(self, write: Write[object]) -> Iterator[Receipt]:
        flags = chain.from_iterable(map(repeat, write.redelivered or repeat(True), write.counts))
        for event, name, redelivered in zip(write.events, write.delivery_names, flags, strict=True):
            if name and redelivered and not isinstance(event, Rejection):
                yield event.market, name

    def look_up(self, journal: Journal, source: str | None, writes: list[Write[object]]) -> None:
        """`source` is that of the journal's rejections."""
        changes = self._changes
        if source is not None and not changes.drop_rejections:
            changes.source = changes.source or source
        else:  # the journal has no others, or this batch has let them lapse
            writes = [write for write in writes if write.source == LASTING]
        if writes:
            self.known |= journal.rejections([each for write in writes for each in self._redelivered(write)])

    def first_answer(self, write: Write[object], place: int) -> bytes | None:
        """The event's stored rejection, if it has one."""
        name = write.delivery_names[place]
        if not name or write.source not in (LASTING, self._changes.source):
            return None
        return self.known.get((write.events[place].market, name))

    def keep(self, write: Write[object], place: int, answer: Rejection, *, market_exists: bool) -> None:
        # These two stay true by themselves: a name stays taken, and no market ever goes.
        lasts = answer.code == "conflict" or (answer.code == "too_large" and not market_exists)
        if lasts or write.source is None:
            return
        name = write.delivery_names[place]
        if not name:
            return
        if write.source == LASTING:
            kept = self._changes.lasting_rejections
        else:
            self.lapse_unless(write.source)
            self._changes.source = write.source
            kept = self._changes.rejections
        receipt = answer.market, name
        self.known[receipt] = kept[receipt] = answer.to_json()

    def lapse_unless(self, source: str | None) -> None:
        changes = self._changes
        if changes.source is not None and changes.source != source:
            changes.source = None
            changes.drop_rejections = True
            changes.rejections = {}
            self.known = {
                (market, name): text
                for (market, name), text in self.known.items()
                if name.startswith(LASTING)
            }
