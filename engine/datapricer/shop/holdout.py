"""The holdout: which listings keep their list prices, and what they and the others have earned since.

A listing joins at its first price under the holdout, and stays on its side whatever becomes of it. A snapshot
has the table below, so its columns are part of the state's format.
"""

from array import array
from typing import Any

import numpy as np

from ..events.money import MICROS
from .draws import draw
from .listings import OnSale
from .uplift import Members, uplift_of
from .views import Uplift

# The table has a row for each listing, and the fields of `Members` as columns.
_COLUMNS = len(Members._fields)
_JOINED, _REVENUE, _SALES = map(Members._fields.index, ("joined_seq", "revenue", "sales"))


def is_held_out(market: str, id: str, *, share_micros: int, seed: int) -> bool:
    return draw(seed, market, "holdout", id) * MICROS < share_micros


class Holdout:
    def __init__(self) -> None:
        self.terms = 0, 0  # the share and the seed; others would put listings on other sides
        self.running = False
        self._starts: dict[str, int] = {}  # of each listing's row
        self._table = array("d")  # a measurement, so floats are exact enough
        self._sales = 0
        # No part of the state: the last reckoning, and the number of changes to the table since.
        self._uplift = Uplift(None, None, None)
        self._changes = 0

    def run_on(self, share_micros: int, seed: int) -> None:
        """On other terms than before, it starts afresh, and every listing has to join again."""
        self.running = True
        if self.terms == (share_micros, seed):
            return
        self.terms = share_micros, seed
        zeros = array("d", [0]) * len(self._starts)
        for column in (_JOINED, _REVENUE, _SALES):
            self._table[column::_COLUMNS] = zeros
        self._sales = 0
        self._changes += len(self._starts)

    def join(self, id: str, listing: OnSale | None, list_price_micros: int, *, held: bool, seq: int) -> None:
        """`listing` is as it was before this price."""
        start = self._starts.setdefault(id, len(self._table))
        earlier = Members(*self._table[start : start + _COLUMNS]) if start < len(self._table) else None
        if earlier and earlier.joined_seq:
            return
        # What it has sold since it first joined depends on its side, and would bias a later measure.
        tallies = listing.tallies if listing else ()
        past_revenue = earlier.past_revenue if earlier else sum(t.price_micros * t.bought for t in tallies)
        past_views = earlier.past_views if earlier else sum(tally.views() for tally in tallies)
        row = Members(
            held_out=held,
            joined_seq=seq,
            earlier_sales=self._sales,
            list_price=list_price_micros,
            past_revenue=past_revenue,
            past_views=past_views,
            revenue=0,
            sales=0,
        )
        self._table[start : start + _COLUMNS] = array("d", row)
        self._changes += 1

    def _start_of(self, id: str) -> int | None:
        """Of its row, if what it earns now counts."""
        start = self._starts.get(id)
        return start if self.running and start is not None and self._table[start + _JOINED] else None

    def count_purchase(self, id: str, amount_micros: int) -> None:
        start = self._start_of(id)
        if start is not None:
            self._table[start + _REVENUE] += amount_micros
            self._table[start + _SALES] += 1
            self._sales += 1
            self._changes += 1

    def count_refund(self, id: str, amount_micros: int, purchase_seq: int) -> None:
        start = self._start_of(id)
        if start is not None and purchase_seq > self._table[start + _JOINED]:
            self._table[start + _REVENUE] -= amount_micros
            self._changes += 1

    def uplift(self, *, roughly: bool = False) -> Uplift:
        """Reckoning it reads every row, so `roughly` takes the last one until enough has changed."""
        if self._changes > (10 + len(self._starts) // 20 if roughly else 0):
            rows = np.array(self._table).reshape(-1, _COLUMNS)
            self._uplift = uplift_of(Members(*rows[rows[:, _JOINED] > 0].T))
            self._changes = 0
        return self._uplift

    def size_bytes(self) -> int:
        return (20 + 8 * _COLUMNS) * len(self._starts)

    def dump(self, head: dict[str, Any], arrays: dict[str, Any]) -> None:
        head["holdout"] = {"terms": self.terms, "running": self.running, "listings": list(self._starts)}
        arrays["holdout_table"] = np.array(self._table)

    @classmethod
    def load(cls, head: dict[str, Any], arrays: dict[str, Any]) -> "Holdout":
        """It takes its keys out."""
        saved, table = head.pop("holdout"), arrays.pop("holdout_table")
        holdout = cls()
        holdout.terms, holdout.running = tuple(saved["terms"]), saved["running"]
        holdout._starts = {id: row * _COLUMNS for row, id in enumerate(saved["listings"])}
        holdout._table.frombytes(table.tobytes())
        holdout._sales = int(table[_SALES::_COLUMNS].sum())
        holdout._changes = len(table)  # so that it is reckoned when it is first asked for
        return holdout
