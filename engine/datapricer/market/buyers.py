"""A market's buyers as columns. A buyer's row is her place in the order of registration."""

from itertools import chain, islice
from operator import itemgetter

import numpy as np

from ..events.messages import SLICE
from ..events.runs import Factors, Fields
from ..events.values import packer
from ..kernel.compiler import Flags, Ints
from .interests import Interests

_INT64 = np.dtype(np.int64)

COLUMNS = ("budgets", "funds", "residuals", "active", "spent_high", "spent_low")

_LOW_BITS = 30


class Buyers:
    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        # The columns are longer than `rows`, to make room for more.
        self.budgets: Ints = np.zeros(0, np.int64)  # for the next period
        self.funds: Ints = np.zeros(0, np.int64)  # this period's budget and top-ups
        self.residuals: Ints = np.zeros(0, np.int64)
        self.active: Flags = np.zeros(0, np.bool_)
        # What is spent beyond `funds` less `residuals`, in two parts, since it has no limit.
        self.spent_high: Ints = np.zeros(0, np.int64)
        self.spent_low: Ints = np.zeros(0, np.int64)
        self.interests = Interests()

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, ids: list[str], budgets_micros: list[int], interests: list[Factors]) -> None:
        start, stop = len(self.rows), len(self.rows) + len(ids)
        if stop > len(self.budgets):
            for name in COLUMNS:
                column = getattr(self, name)
                room = np.zeros(stop + start // 2 + 16 - len(column), column.dtype)
                setattr(self, name, np.concatenate((column, room)))
        self.rows.update(zip(ids, range(start, stop), strict=True))
        new = slice(start, stop)
        self.budgets[new] = budgets_micros
        self.funds[new] = self.residuals[new] = self.budgets[new]
        self.active[new] = True
        self.interests.extend(interests)

    def _set_aside(self, rows: slice) -> None:
        """Move what has been spent out of `funds`."""
        high, low = np.divmod(self.funds[rows] - self.residuals[rows], 2**_LOW_BITS)
        self.spent_high[rows] += high
        self.spent_low[rows] += low
        self.funds[rows] = self.residuals[rows]

    def top_up(self, row: int, amount_micros: int) -> None:
        if int(self.funds[row]) + amount_micros >= 2**63:  # spending and topping up without end
            self._set_aside(slice(row, row + 1))
        self.funds[row] += amount_micros
        self.residuals[row] += amount_micros

    def start_period(self) -> None:
        self._set_aside(slice(None))
        self.funds[:] = self.residuals[:] = self.budgets

    def spent(self, row: int) -> int:
        """Over all periods."""
        earlier = (int(self.spent_high[row]) << _LOW_BITS) + int(self.spent_low[row])
        return earlier + int(self.funds[row] - self.residuals[row])

    def top_spenders(self, count: int) -> list[str]:
        rough = self.spent_high * float(2**_LOW_BITS) + self.spent_low + (self.funds - self.residuals)
        ids = list(self.rows)
        return [ids[row] for row in np.argsort(-rough[: len(ids)], kind="stable")[:count].tolist()]

    def rows_of(self, listings: list[Fields], count: int) -> Ints:
        """Of all `count` buyers in the listings. Raises KeyError with the first who is not registered."""
        ids, packed = chain.from_iterable(listings), []
        for _ in range(0, count, SLICE):
            some = tuple(ids if count <= SLICE else islice(ids, SLICE))
            # itemgetter is the fastest way through a dict, but only gives a tuple for several.
            rows = itemgetter(*some)(self.rows) if len(some) > 1 else (self.rows[some[0]],)
            packed.append(packer(len(rows), "q")(*rows))
        return np.frombuffer(b"".join(packed), _INT64)
