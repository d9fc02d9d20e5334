"""A market's buyers as columns. A buyer's row is her place in the order of registration."""

from collections.abc import Collection
from itertools import islice
from operator import itemgetter

import numpy as np

from ..events.messages import SLICE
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

    def add(self, id: str, budget_micros: int, interests: dict[str, float]) -> None:
        row = len(self.rows)
        if row == len(self.budgets):
            for name in COLUMNS:
                column = getattr(self, name)
                setattr(self, name, np.concatenate((column, np.zeros(row // 2 + 16, column.dtype))))
        self.rows[id] = row
        self.budgets[row] = self.funds[row] = self.residuals[row] = budget_micros
        self.active[row] = True
        self.interests.append(interests)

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

    def rows_of(self, ids: Collection[str]) -> Ints:
        """Raises KeyError with the first id that is not registered."""
        count = len(ids)
        if (
            1 < count <= SLICE
        ):  # itemgetter is the fastest way through a dict, but only gives a tuple for several
            return np.fromiter(itemgetter(*ids)(self.rows), _INT64, count)
        rows = map(self.rows.__getitem__, ids)
        if count <= 1:
            return np.fromiter(rows, _INT64, count)
        return np.concatenate([np.fromiter(islice(rows, SLICE), np.int64) for _ in range(0, len(ids), SLICE)])
