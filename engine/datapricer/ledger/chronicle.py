"""A market that goes through its journal once more, and notes what the journal cannot be asked for.

The journal has no index by buyer, and no entry for an assumed payment. And to explain a price from it takes
a snapshot and all the events since, which is slow in a large market. So this notes each dataset's scene,
each buyer's payments as a chain from the newest, and the totals now and then. None of it is stored.
"""

import struct
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ..events.money import to_decimal
from ..journal import Entry, Journal, bookmark
from ..kernel.compiler import Ints
from ..kernel.curve import payments_at
from ..kernel.offers import Offers, Workspace
from ..market import reads
from ..market.effects import Paid, Priced
from ..market.market import Market
from ..market.scenes import Scene
from ..market.views import Totals
from ..policies.base import Policy
from . import recovery
from .tape import Tape

WIDEST = 1024  # offers in a scene that is kept
_SAMPLES = 200
_UNLINKED = 2**16  # payments that may wait for their place in the chains

_KINDS = "dataset", "purchase", "refund"
_LABEL = struct.Struct("=qBHH")  # an event's seq and kind, and the bytes of its id and of its subject
_SCENE = struct.Struct("=6q2?")  # the sizes of offers and excerpt, the prices, the tick, and two flags
_LINK = struct.Struct("=3q")  # a label's position, an amount, and the position of her payment before
_NONE = -1


class Charge(NamedTuple):
    """`type` and `id` name the event. The `subject` is a purchase's dataset, or a refund's purchase."""

    seq: int
    type: str
    id: str
    subject: str
    amount: Decimal


class Chronicle:
    def __init__(self, name: str, workspace: Workspace, tape: Tape) -> None:
        self.market = Market(name, workspace)
        self.market.keeps_offers = True
        self.counters, self.buyers = self.market.counters, self.market.buyers
        self.trend: list[Totals] = []  # evenly spaced in datasets, from just before the first
        self.last_entry: Entry | None = None
        self.step = 16  # entries to take at a time; it follows their cost
        self._gap = 1
        self._tape = tape
        self._scene_seqs, self._scene_positions = array("q"), array("q")
        self._newest: Ints = np.zeros(0, np.int64)  # the position of each buyer's last payment
        self._unlinked: list[tuple[int, Ints, Ints]] = []  # a label's position, rows and amounts
        self._unlinked_count = 0

    def advance(self, journal: Journal, last: int) -> None:
        steps = recovery.replay(journal, self.market, last)
        for coming in recovery.entries(journal, self.market.name, self.counters.seq, last):
            sampled = self.trend[-1].datasets if self.trend else 0
            if coming.type == "period" and self._gap == 1 and sampled < self.counters.datasets:
                self._sample()  # the budgets' low point
            if coming.type == "dataset" and not self.counters.datasets % self._gap:
                self._sample()
            entry, event, effect = next(steps)
            self.last_entry = bookmark(entry)
            if isinstance(effect, Priced):
                self._note_sale(entry, effect)
            elif isinstance(effect, Paid):
                self._note(entry, event.subject(), np.array([effect.row]), np.array([effect.amount_micros]))

    def _sample(self) -> None:
        if len(self.trend) == _SAMPLES:
            self.trend, self._gap = self.trend[::2], 2 * self._gap
        self.trend.append(reads.totals(self.market))

    def _note_sale(self, entry: Entry, priced: Priced) -> None:
        assert priced.offered
        offers, excerpt, prices, tick = priced.offered
        if len(offers.rows) <= WIDEST:
            head = _SCENE.pack(
                len(offers.rows), len(excerpt), *prices, tick, priced.estimated, priced.reported
            )
            self._scene_seqs.append(entry.seq)
            record = b"".join((head, *map(np.ndarray.tobytes, offers), excerpt))
            self._scene_positions.append(self._tape.append(record))
        if not priced.reported:
            paid = payments_at(offers, priced.price_micros)
            [payers] = paid.nonzero()
            self._note(entry, "", offers.rows[payers], paid[payers])

    def _note(self, entry: Entry, subject: str, rows: Ints, amounts: Ints) -> None:
        if len(rows):
            id, about = entry.id.encode(), subject.encode()
            head = _LABEL.pack(entry.seq, _KINDS.index(entry.type), len(id), len(about))
            self._unlinked.append((self._tape.append(head + id + about), rows, amounts))
            self._unlinked_count += len(rows) + 16
            if self._unlinked_count > _UNLINKED:
                self._link()

    def _link(self) -> None:
        """Put the waiting payments at the heads of their buyers' chains."""
        self._newest = np.pad(self._newest, (0, len(self.buyers) - len(self._newest)), constant_values=_NONE)
        labels, some_rows, some_amounts = zip(*self._unlinked, strict=True)
        order = (rows := np.concatenate(some_rows)).argsort(kind="stable")
        rows, positions = rows[order], len(self._tape) + _LINK.size * np.arange(len(rows))
        firsts, lasts = np.diff(rows, prepend=_NONE) > 0, np.diff(rows, append=len(self.buyers)) > 0
        earlier = np.where(firsts, self._newest[rows], positions - _LINK.size)
        own = np.repeat(labels, list(map(len, some_rows)))[order], np.concatenate(some_amounts)[order]
        self._tape.append(np.column_stack((*own, earlier)).tobytes())
        self._newest[rows[lasts]] = positions[lasts]  # only now, as the disk may have been full
        self._unlinked, self._unlinked_count = [], 0

    def charges(self, buyer: str) -> Iterator[Charge]:
        """From the newest, as far back as the tape goes."""
        if self._unlinked:
            self._link()
        row = self.buyers.rows.get(buyer, len(self._newest))
        position = self._newest.item(row) if row < len(self._newest) else _NONE
        while position != _NONE and (link := self._tape.read(position, _LINK.size)):
            label, amount, position = _LINK.unpack(link)
            if not (head := self._tape.read(label, _LABEL.size)):
                return
            seq, kind, id_bytes, subject_bytes = _LABEL.unpack(head)
            text = self._tape.read(label + _LABEL.size, id_bytes + subject_bytes) or b""
            names = text[:id_bytes].decode(), text[id_bytes:].decode()
            yield Charge(seq, _KINDS[kind], *names, to_decimal(amount))

    def scene(self, seq: int) -> Scene | None:
        """None if it was too wide, or is too old, or has not been reached."""
        at = bisect_left(self._scene_seqs, seq)
        if self._scene_seqs[at : at + 1].tolist() != [seq]:
            return None
        if not (head := self._tape.read(position := self._scene_positions[at], _SCENE.size)):
            return None
        count, excerpt_bytes, lowest, highest, step, tick, estimated, reported = _SCENE.unpack(head)
        data = self._tape.read(position + _SCENE.size, 24 * count + excerpt_bytes) or b""
        rows, values, residuals = np.frombuffer(data, np.int64, 3 * count).reshape(3, count)
        policy = (self.market.policies.learners[0] if estimated else Policy()).of_excerpt(data[24 * count :])
        offers = Offers(np.arange(count), values, residuals)
        return Scene.of(policy, offers, rows, self.buyers, (lowest, highest, step), tick, reported)
