"""A market's buyers as columns. A buyer's row is her place in the order of registration."""

from collections.abc import Collection
from itertools import islice
from operator import itemgetter

import numpy as np

from ..pricing.compiler import Flags, Ints
from .interests import Interests
from .messages import SLICE

_INT64 = np.dtype(np.int64)


class Buyers:
    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        # The columns are longer than `rows`, to make room for more.
        self.budgets: Ints = np.zeros(0, np.int64)
        self.residuals: Ints = np.zeros(0, np.int64)
        self.active: Flags = np.zeros(0, np.bool_)
        self.interests = Interests()

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, id: str, budget_micros: int, interests: dict[str, float]) -> None:
        row = len(self.rows)
        if row == len(self.budgets):
            room = (0, row // 2 + 16)
            self.budgets, self.residuals = np.pad(self.budgets, room), np.pad(self.residuals, room)
            self.active = np.pad(self.active, room)
        self.rows[id] = row
        self.budgets[row] = self.residuals[row] = budget_micros
        self.active[row] = True
        self.interests.append(interests)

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
