"""Compiled loops over the buyers who value a dataset: what each offers, and what each pays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .compiler import Flags, Floats, Ints, Rows, compiled, helper
from .intrinsics import acquire_gil, release_gil

_u = np.uint64  # an unsigned index spares Numba's test for negative ones


class Offers(NamedTuple):
    """Active buyers whose value, capped and rounded down to the tick, reaches the floor."""

    rows: Ints
    values: Ints
    residuals: Ints


@helper
def _admit(table: Ints, count: int, residuals: Ints, active: Flags, floor: int, cap: int, tick: int) -> int:
    """Turn the first `count` rows and values in `table` into offers, in place."""
    rows, values, left = table[0], table[1], table[2]
    dropped = 0
    for i in range(count):
        row, value = _u(rows[_u(i)]), min(values[_u(i)], cap)
        if tick > 1:
            value = int(np.int64(_u(value) // _u(tick))) * tick
        value *= active[row]
        values[_u(i)], left[_u(i)] = value, residuals[row]
        dropped += value < floor
    if dropped:
        kept = 0
        for i in range(count):
            row, value, residual = rows[_u(i)], values[_u(i)], left[_u(i)]
            rows[_u(kept)], values[_u(kept)], left[_u(kept)] = row, value, residual
            kept += value >= floor
    return count - dropped


@compiled("int64(int64[:, ::1], int64[::1], int64[::1], int64[::1], boolean[::1], int64, int64, int64)")
def _admit_listed(
    table: Ints, rows: Ints, values: Ints, residuals: Ints, active: Flags, floor: int, cap: int, tick: int
) -> int:
    gil = release_gil(len(rows))
    for i in range(len(rows)):
        table[0, i], table[1, i] = rows[i], values[i]
    count = _admit(table, len(rows), residuals, active, floor, cap, tick)
    acquire_gil(gil)
    return count


@compiled("int64(int64[:, ::1], int64, float64[::1], int32[::1], float64[::1], float64)")
def _add_topic(
    table: Ints, count: int, worth: Floats, rows: Rows, interests: Floats, precision: float
) -> int:
    """Add one topic to its buyers' worth, and list in `table` those not yet there."""
    gil = release_gil(len(rows))
    listed = table[0]
    if count == 0:
        for i in range(len(rows)):
            listed[i] = rows[i]
            worth[_u(rows[i])] = interests[i] * precision
        count = len(rows)
    else:
        for i in range(len(rows)):
            row = _u(rows[i])
            before = worth[row]
            worth[row] = max(before, 0.0) + interests[i] * precision
            listed[_u(count)] = row
            count += before < 0
    acquire_gil(gil)
    return count


@compiled("int64(int64[:, ::1], int64, float64[::1], float64, int64[::1], boolean[::1], int64, int64, int64)")
def _admit_valued(
    table: Ints,
    count: int,
    worth: Floats,
    records: float,
    residuals: Ints,
    active: Flags,
    floor: int,
    cap: int,
    tick: int,
) -> int:
    gil = release_gil(count)
    rows, values = table[0], table[1]
    for i in range(count):
        row = _u(rows[_u(i)])
        # Past 2e18 it is over any cap. With no records, even infinite worth is no value.
        values[_u(i)] = np.int64(np.rint(min(records * worth[row] * 1e6, 2e18))) if records else 0
        worth[row] = -1.0
    count = _admit(table, count, residuals, active, floor, cap, tick)
    acquire_gil(gil)
    return count


@compiled("UniTuple(int64, 2)(int64[::1], int64[::1], int64[::1], int64, int64[::1])")
def settle(rows: Ints, values: Ints, before: Ints, price: int, residuals: Ints) -> tuple[int, int]:
    """Take each offer's payment off `residuals`. Returns the revenue and the number who paid."""
    gil = release_gil(len(rows))
    revenue, payers = 0, 0
    for i in range(len(rows)):
        # Masks, because LLVM would make coin-flip branches of min() and a conditional.
        excess = before[i] - price
        paid = (price + (excess & (excess >> 63))) & ((price - 1 - values[i]) >> 63)
        residuals[_u(rows[i])] = before[i] - paid
        revenue += paid
        payers += paid > 0
    acquire_gil(gil)
    return revenue, payers


class Workspace:
    """Buffers for one thread's offers, since fresh memory costs more than the loops that fill it.

    The offers it returns are good until its next call.
    """

    def __init__(self) -> None:
        self._allocate(64)

    def _allocate(self, buyers: int) -> None:
        self._buyers = buyers
        self._table = np.empty((3, buyers + 1), np.int64)
        self._rows, self._values, self._residuals = self._table
        self._worth = np.full(buyers, -1.0)  # negative: not among this dataset's buyers

    def listed(
        self, rows: Ints, values: Ints, residuals: Ints, active: Flags, floor: int, cap: int, tick: int
    ) -> Offers:
        """Offers from values that came with the dataset. `floor` is at least 1."""
        if len(residuals) > self._buyers:
            self._allocate(len(residuals))
        return self._offers(_admit_listed(self._table, rows, values, residuals, active, floor, cap, tick))

    def valued(
        self,
        records: float,
        topics: Sequence[tuple[Rows, Floats, float]],
        residuals: Ints,
        active: Flags,
        floor: int,
        cap: int,
        tick: int,
    ) -> Offers:
        """Offers from each topic's buyers, their interests and the dataset's precision on it."""
        if len(residuals) > self._buyers:
            self._allocate(len(residuals))
        table, worth, count = self._table, self._worth, 0
        for rows, interests, precision in topics:
            count = _add_topic(table, count, worth, rows, interests, precision)
        return self._offers(_admit_valued(table, count, worth, records, residuals, active, floor, cap, tick))

    def _offers(self, count: int) -> Offers:
        return Offers(self._rows[:count], self._values[:count], self._residuals[:count])
