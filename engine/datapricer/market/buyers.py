"""A market's buyers as columns. A buyer's row is her place in the order of registration.

Pricing needs only what she has `available`, so her other amounts are kept as their differences from it:

    residual = available + held - short        balance = residual - debt

An unlimited buyer's funds and residual stay at `UNLIMITED_MICROS`: what she pays goes straight to `spent`.
"""

from collections.abc import Collection, Sequence
from operator import itemgetter

import numpy as np

from ..events.checks import Factors
from ..events.limits import UNLIMITED_MICROS
from ..events.values import packer, slices_of
from ..kernel.compiler import Flags, Ints
from ..policies.base import Arrays
from .interests import Interests

_INT64 = np.dtype(np.int64)

# Each one's name in a snapshot, and here.
COLUMNS = {name: name for name in ("budgets", "funds", "residuals", "active", "spent_high", "spent_low")}
COLUMNS["residuals"] = "available"
_HOLD_COLUMNS = {"held": "held", "short": "short"}

_LOW_BITS = 30


def in_totals(micros: int) -> int:
    """What a budget or a residual adds to the market's totals."""
    return 0 if micros == UNLIMITED_MICROS else micros


class Buyers:
    def __init__(self) -> None:
        self.rows: dict[str, int] = {}
        self.ids: list[str] = []  # by row
        # The columns are longer than `rows`, to make room for more.
        self.budgets: Ints = np.zeros(0, np.int64)  # for the next period
        self.funds: Ints = np.zeros(0, np.int64)  # this period's budget and top-ups
        self.available: Ints = np.zeros(0, np.int64)
        self.held: Ints = np.zeros(0, np.int64)
        self.short: Ints = np.zeros(0, np.int64)  # how much of `held` her residual does not cover
        self.active: Flags = np.zeros(0, np.bool_)
        # What is spent beyond `funds` less the balance, in two parts, since it has no limit.
        self.spent_high: Ints = np.zeros(0, np.int64)
        self.spent_low: Ints = np.zeros(0, np.int64)
        self.columns = COLUMNS
        self.debts: dict[int, int] = {}  # by row, where purchases have passed her funds; they have no limit
        self.interests = Interests()
        self._view_columns()

    def _view_columns(self) -> None:
        """Python reads and writes a single item through these several times as fast."""
        self._budgets, self._funds, self._active = self.budgets.data, self.funds.data, self.active.data
        self._available, self._held, self._short = self.available.data, self.held.data, self.short.data

    def load_columns(self, arrays: Arrays) -> None:
        """It takes its keys out."""
        for key, name in self.columns.items():
            setattr(self, name, arrays.pop(key))
        self._view_columns()

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, id: str, budget_micros: int, interests: Factors) -> int:
        """Returns her row."""
        row = len(self.ids)
        if row == len(self._budgets):
            self._grow()
        self.rows[id] = row
        self.ids.append(id)
        self._budgets[row] = self._funds[row] = self._available[row] = budget_micros
        self._active[row] = True
        self.interests.append(interests)
        return row

    def add_all(self, ids: list[str], budgets_micros: list[int], interests: list[Factors]) -> None:
        """`add` by column."""
        start, stop = len(self.ids), len(self.ids) + len(ids)
        while stop > len(self.budgets):
            self._grow()
        self.rows.update(zip(ids, range(start, stop), strict=True))
        self.ids += ids
        self.budgets[start:stop] = self.funds[start:stop] = self.available[start:stop] = np.array(
            budgets_micros
        )
        self.active[start:stop] = True
        for own in interests:
            self.interests.append(own)

    def _grow(self) -> None:
        for name in self.columns.values():
            column = getattr(self, name)
            room = np.zeros(len(column) // 2 + 16, column.dtype)
            setattr(self, name, np.concatenate((column, room)))
        self._view_columns()

    def allow_holds(self) -> None:
        """Until then, their columns take no memory."""
        self.columns = COLUMNS | _HOLD_COLUMNS
        self.held, self.short = np.zeros((2, len(self.available)), np.int64)
        self._view_columns()

    def residuals(self, rows: slice | Ints) -> Ints:
        own = self.available[rows]
        return own + (self.held[rows] - self.short[rows]) if len(self.held) else own

    def residual(self, row: int) -> int:
        available = self._available[row]
        return available + self._held[row] - self._short[row] if len(self._held) else available

    def are_unlimited(self, rows: slice | Ints) -> Flags:
        unlimited: Flags = self.residuals(rows) == UNLIMITED_MICROS
        return unlimited

    def can_pay(self, row: int, amount_micros: int) -> bool:
        return bool(self._active[row]) and self.residual(row) >= amount_micros

    def rise(self, row: int, amount_micros: int) -> int:
        """What her residual would gain if she got this amount."""
        if self.residual(row) == UNLIMITED_MICROS:
            return 0
        return max(amount_micros - self.debts.get(row, 0), 0)

    def pay(self, row: int, amount_micros: int, released_micros: int = 0) -> int:
        """Take an amount, of either sign, off her balance, and end a hold. Returns her residual's change."""
        held = self._held[row]
        before = self._available[row] + held - self._short[row]
        residual = before - self.debts.pop(row, 0) - amount_micros
        if before == UNLIMITED_MICROS:
            self.add_spent(row, amount_micros)
            residual = before
        elif residual < 0:
            self.debts[row] = -residual
            residual = 0
        held -= released_micros
        self._held[row] = held
        self._available[row] = residual - held if residual > held else 0
        self._short[row] = 0 if residual > held else held - residual
        return residual - before

    def add_spent(self, rows: int | slice | Ints, amounts_micros: int | Ints) -> None:
        high, low = divmod(amounts_micros, 2**_LOW_BITS)
        self.spent_high[rows] += high
        self.spent_low[rows] += low

    def _set_aside(self, rows: slice) -> None:
        """Move what has been spent out of `funds`."""
        residuals = self.residuals(rows)
        self.add_spent(rows, self.funds[rows] - residuals)
        self.funds[rows] = residuals

    def top_up(self, row: int, amount_micros: int) -> None:
        if self.residual(row) == UNLIMITED_MICROS:
            return
        if int(self.funds[row]) + amount_micros >= 2**63:  # spending and topping up without end
            self._set_aside(slice(row, row + 1))
        self.funds[row] += amount_micros
        if len(self.held):
            self.pay(row, -amount_micros)
        else:
            self.available[row] += amount_micros

    def start_period(self) -> None:
        self._set_aside(slice(None))
        while self.debts:
            self.add_spent(*self.debts.popitem())
        self.funds[:] = self.available[:] = self.budgets
        self.held[:] = self.short[:] = 0

    def renew(self, row: int) -> None:
        """`start_period` for her alone, but her holds stay."""
        self._set_aside(slice(row, row + 1))
        self.add_spent(row, self.debts.pop(row, 0))
        budget, held = self._budgets[row], self._held[row]
        self._funds[row] = budget
        self._available[row] = max(budget - held, 0)
        self._short[row] = max(held - budget, 0)

    def spent(self, row: int) -> int:
        """Over all periods, less refunds."""
        earlier = (int(self.spent_high[row]) << _LOW_BITS) + int(self.spent_low[row])
        return earlier + int(self.funds[row]) - self.residual(row) + self.debts.get(row, 0)

    def top_spenders(self, count: int) -> list[str]:
        rough = self.spent_high * float(2**_LOW_BITS) + self.spent_low
        rough += self.funds - self.residuals(slice(None))
        rough[list(self.debts)] += list(map(float, self.debts.values()))
        return [self.ids[row] for row in np.argsort(-rough[: len(self)], kind="stable")[:count].tolist()]

    def rows_of(self, ids: Collection[str]) -> Ints:
        """Raises KeyError with the first who is not registered."""
        packed = [packer(len(some), "q")(*self.few_rows_of(some)) for some in slices_of(ids)]
        return np.frombuffer(b"".join(packed), _INT64)

    def few_rows_of(self, ids: Collection[str]) -> Sequence[int]:
        if len(ids) > 1:  # itemgetter is the fastest way through a dict, but only gives a tuple for several
            rows: Sequence[int] = itemgetter(*ids)(self.rows)
            return rows
        return [self.rows[id] for id in ids]
