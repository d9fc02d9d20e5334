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
_JOINED, _REVENUE, _SALES = (Members._fields.index(name) for name in ("joined_seq", "revenue", "sales"))


def is_held_out(market: str, id: str, *, share_micros: int, seed: int) -> bool:
    return draw(seed, market, "holdout", id) * MICROS < share_micros


class Holdout:
    def __init__(self, share_micros: int, seed: int) -> None:
        self.terms = share_micros, seed  # other terms would put listings on other sides
        self.running = True
        self._starts: dict[str, int] = {}  # of each listing's row
        self._table = array("d")  # a measurement, so floats are exact enough
        self._sales = 0
        # No part of the state: the last reckoning, and the number of changes to the table since.
        self._uplift = Uplift(None, None, None)
        self._changes = 0

    def join(self, id: str, listing: OnSale | None, list_price_micros: int, *, held: bool, seq: int) -> None:
        """`listing` is as it was before this price."""
        if id in self._starts:
            return
        tallies = listing.tallies if listing else ()
        self._starts[id] = len(self._table)
        row = Members(
            held_out=held,
            joined_seq=seq,
            earlier_sales=self._sales,
            list_price=list_price_micros,
            past_revenue=sum(tally.price_micros * tally.bought for tally in tallies),
            past_views=sum(tally.views() for tally in tallies),
            revenue=0,
            sales=0,
        )
        self._table.extend(row)
        self._changes += 1

    def count_purchase(self, id: str, amount_micros: int) -> None:
        start = self._starts.get(id)
        if start is not None and self.running:
            self._table[start + _REVENUE] += amount_micros
            self._table[start + _SALES] += 1
            self._sales += 1
            self._changes += 1

    def count_refund(self, id: str, amount_micros: int, purchase_seq: int) -> None:
        start = self._starts.get(id)
        if start is not None and self.running and purchase_seq > self._table[start + _JOINED]:
            self._table[start + _REVENUE] -= amount_micros
            self._changes += 1

    def uplift(self, *, roughly: bool = False) -> Uplift:
        """Reckoning it reads every row, so `roughly` takes the last one until enough has changed."""
        if self._changes > (10 + len(self._starts) // 20 if roughly else 0):
            columns = np.array(self._table).reshape(-1, _COLUMNS).T
            self._uplift = uplift_of(Members(*columns))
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
        holdout = cls(*saved["terms"])
        holdout.running = saved["running"]
        holdout._starts = {id: row * _COLUMNS for row, id in enumerate(saved["listings"])}
        holdout._table.frombytes(table.tobytes())
        holdout._sales = int(table[_SALES::_COLUMNS].sum())
        holdout._changes = len(table)
        return holdout
