"""Holds: what buyers are expected to pay for the open datasets, kept back from what they have available.

The holds of all datasets lie end to end, oldest dataset first, and by rising row within a dataset.
Where values were estimates, every buyer who could pay has a hold, and a third column has her estimate,
negated once she has bought. It has 0 for other holds.
"""

from typing import TypeAlias

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .compiler import Flags, Ints, Rows, compiled, helper
from .intrinsics import LANES, acquire_gil, release_gil
from .search import FEW_BUYERS
from .selling import FEW, Ask, price_few

# The lines of the table of datasets, which has a column, or place, for each. One more START ends the last.
START, LISTED, POSTED = range(3)
CLOSED = -1  # for the number of buyers listed
# The tally: no place before OLDEST is open, and none from USED on is taken. The others count open datasets.
OLDEST, USED, OPEN, ALL_LISTED = range(4)

# The tally, the table, the holds' rows and amounts, and the buyers' `available`, `held` and `short`.
Book: TypeAlias = tuple[Ints, Ints, Rows, Ints, Ints, Ints, Ints]
_BOOK = "Tuple((int64[::1], int64[:, ::1], int32[::1], int64[::1], int64[::1], int64[::1], int64[::1]))"

_u = np.uint64


@compiled(f"void({_BOOK}, int64)", allocates=False)
def close(book: Book, place: int) -> None:
    tally, table, rows, amounts, available, held, short = book
    if table[LISTED, place] == CLOSED:
        return
    start, stop = table[START, place], table[START, place + 1]
    gil = release_gil(stop - start)
    for i in range(start, stop):
        row, amount = _u(rows[_u(i)]), amounts[_u(i)]
        held[row] -= amount
        if short[row]:
            covered = min(amount, short[row])
            short[row] -= covered
            amount -= covered
        available[row] += amount
    acquire_gil(gil)
    tally[OPEN] -= 1
    tally[ALL_LISTED] -= table[LISTED, place]
    table[LISTED, place] = CLOSED


@compiled(f"void({_BOOK}, int64, int64)", allocates=False)
def close_oldest(book: Book, window: int, most_listed: int) -> None:
    """Make way for another dataset."""
    tally = book[0]
    while tally[OPEN] >= window or tally[ALL_LISTED] > most_listed:
        close(book, tally[OLDEST])
        tally[OLDEST] += 1


@helper
def _sort_few(rows: Rows, amounts: Ints) -> None:
    for i in range(1, len(rows)):
        row, amount, at = rows[i], amounts[i], i
        while at and rows[_u(at - 1)] > row:
            rows[_u(at)], amounts[_u(at)] = rows[_u(at - 1)], amounts[_u(at - 1)]
            at -= 1
        rows[_u(at)], amounts[_u(at)] = row, amount


@helper
def _enter(book: Book, listed: int, price: int, stop: int) -> None:
    tally, table, place = book[0], book[1], book[0][USED]
    table[LISTED, place], table[POSTED, place], table[START, place + 1] = listed, price, stop
    tally[USED] += 1
    tally[OPEN] += 1
    tally[ALL_LISTED] += listed


@compiled(f"int64({_BOOK}, int64[::1], int64[::1], int64[::1], int64)", allocates=False)
def hold(book: Book, offered: Ints, values: Ints, before: Ints, price: int) -> int:
    """Open a dataset, for whose offers there must be room. Returns the sum of its holds.

    More than `FEW_BUYERS` holds are left in the offers' order.
    """
    tally, table, rows, amounts, available, held, _ = book
    start = stop = table[START, tally[USED]]
    listed = total = 0
    gil = release_gil(len(offered))
    for first in range(0, len(offered), LANES):
        # Marking the payers runs in SIMD, and leaves no branch to mispredict for each buyer.
        payers, bids, left = _u(0), values[first : first + LANES], before[first : first + LANES]
        for lane in range(len(bids)):
            payers |= _u((bids[lane] >= price) & (left[lane] > 0)) << _u(lane)
            listed += bids[lane] > 0
        while payers:
            i = _u(first) + trailing_zeros(payers)
            row, had = offered[i], before[i]
            amount = min(had, price)
            rows[_u(stop)], amounts[_u(stop)], available[_u(row)] = row, amount, had - amount
            held[_u(row)] += amount
            payers, stop, total = payers & (payers - _u(1)), stop + 1, total + amount
    acquire_gil(gil)
    if stop - start <= FEW_BUYERS:
        _sort_few(rows[start:stop], amounts[start:stop])
    _enter(book, listed, price, stop)
    return total


@compiled(f"int64({_BOOK}, {'int64[::1], ' * 6}int64)", allocates=False)
def hold_expected(
    book: Book,
    estimates: Ints,
    order: Ints,
    offered: Ints,
    values: Ints,
    before: Ints,
    payments: Ints,
    price: int,
) -> int:
    """`hold` for expected payments, where `order` sorts the offers by row, unless it is empty."""
    tally, table, rows, amounts, available, held, short = book
    stop, listed, total = table[START, tally[USED]], 0, 0
    gil = release_gil(len(offered))
    for rank in range(len(offered)):
        i = _u(order[rank] if len(order) else rank)
        row, value, amount, had = _u(offered[i]), values[i], payments[i], before[i]
        rows[_u(stop)], amounts[_u(stop)], estimates[_u(stop)] = row, amount, value
        solvent = had + held[row] > short[row]  # other holds may yet come to nothing
        available[row] = had - amount
        held[row] += amount
        stop, listed, total = stop + ((value > 0) & solvent), listed + (value > 0), total + amount
    acquire_gil(gil)
    _enter(book, listed, price, stop)
    return total


@compiled(f"Tuple((int32[::1], int64[::1]))({_BOOK}, int64[::1], boolean[::1], int64)")
def outcomes(book: Book, estimates: Ints, active: Flags, place: int) -> tuple[Rows, Ints]:
    """A dataset's rows and estimates, but for buyers who have not bought and no longer can."""
    _, table, rows, _, available, held, short = book
    start, stop, count = table[START, place], table[START, place + 1], 0
    own_rows, own_estimates = np.empty(stop - start, np.int32), np.empty(stop - start, np.int64)
    gil = release_gil(stop - start)
    for i in range(start, stop):
        row, estimate = _u(rows[_u(i)]), estimates[_u(i)]
        own_rows[_u(count)], own_estimates[_u(count)] = row, estimate
        count += (estimate < 0) | (active[row] & (available[row] + held[row] > short[row]))
    acquire_gil(gil)
    return own_rows[:count], own_estimates[:count]


@compiled(f"UniTuple(int64, 3)({_BOOK}, int64, int64, {FEW})", allocates=False)
def hold_few(
    book: Book,
    window: int,
    most_listed: int,
    ask: Ask,
    given: Ints,
    table: Ints,
    residuals: Ints,
    funds: Ints,
    active: Flags,
) -> tuple[int, int, int]:
    """`sell_few` where sales are reported. Returns the reason, the price and the sum of the holds.

    It stands apart, so that other markets never wait for this code.
    """
    close_oldest(book, window, most_listed)
    count, reason, price = price_few(ask, given, table, residuals, funds, active)
    if reason < 0:
        return reason, 0, 0
    return reason, price, hold(book, table[0][:count], table[1][:count], table[2][:count], price)


HOLD_KERNELS = close, close_oldest, hold, hold_few
ESTIMATE_KERNELS = hold_expected, outcomes
