"""A dataset with few buyers, rounded, priced and paid for in one call."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numba import carray

from .compiler import FIXED, Compiled, Flags, Ints, callback, compiled, helper
from .intrinsics import call, pointer
from .offers import offer_listed, settle
from .rounding import UNSURE, nearest_micros
from .search import FEW_BUYERS, best_of_few

PRICED, BUDGETS_EXHAUSTED, NO_DEMAND = range(3)
# In place of a reason, with nothing sold: a float needs decimal arithmetic, or the policy must `choose`.
UNROUNDED, UNPRICED = -1, -2

SAFE_VALUE = 2**63 // FEW_BUYERS  # so many of them add up in 64 bits

Rule: TypeAlias = Compiled[[int, int, int, int, int, int], int]

# The number of values, and whether they are still floats; a rule's address, or 0 and the price; and the
# floor, the cap and the tick.
Ask: TypeAlias = tuple[int, bool, int, int, int, int, int]
# The buyers' rows and then their values; a table for the offers; the buyers' columns.
_ARRAYS = "int64[::1], int64[:, ::1], int64[::1], int64[::1], boolean[::1]"
FEW = f"Tuple((int64, boolean, int64, int64, int64, int64, int64)), {_ARRAYS}"


def rule(function: Callable[[int, int, int, int, int, int], int]) -> Rule:
    """A policy's choice among few offers, of which some can pay. It gets their number; the addresses
    of their rows, values and residuals; and the number of buyers and the address of their funds."""
    return callback("int64(int64, int64, int64, int64, int64, int64)")(function)


@helper
def ints(address: int, count: int) -> Ints:
    return carray(pointer(address), count, np.int64)  # type: ignore[no-any-return]


@helper
def price_few(
    ask: Ask, given: Ints, table: Ints, residuals: Ints, funds: Ints, active: Flags
) -> tuple[int, int, int]:
    """Put a dataset's offers in the table. Returns their number, the reason and the price."""
    listed, as_floats, rule_address, price, floor, cap, tick = ask
    rows, values = given[:listed], given[listed : 2 * listed]
    if as_floats:
        for i in range(listed):
            values[i] = nearest_micros(np.int64(values[i]).view(np.float64))
            if values[i] == UNSURE:
                return 0, UNROUNDED, 0
    count = offer_listed(table, rows, values, residuals, active, max(floor, 1), cap, tick)
    offered, bids, left = table[0][:count], table[1][:count], table[2][:count]
    money = highest = 0
    for i in range(count):
        money |= left[i]
        highest = max(highest, bids[i])
    reason = PRICED if money else BUDGETS_EXHAUSTED if count else NO_DEMAND
    if highest >= SAFE_VALUE:
        return 0, UNPRICED, 0
    if not rule_address:
        return count, reason, price
    if reason == NO_DEMAND:
        return count, reason, floor + -floor % tick
    if reason == BUDGETS_EXHAUSTED:
        return count, reason, best_of_few(bids, bids)[0]
    addresses = offered.ctypes.data, bids.ctypes.data, left.ctypes.data
    price = call(rule_address, (count, *addresses, len(funds), funds.ctypes.data))
    return count, reason if price else UNPRICED, price  # a callback cannot raise, so a failure gives 0


@compiled(f"UniTuple(int64, 4)({FEW})", allocates=False)
def sell_few(
    ask: Ask, given: Ints, table: Ints, residuals: Ints, funds: Ints, active: Flags
) -> tuple[int, int, int, int]:
    """Returns the reason, the price, the revenue and the number of payers."""
    count, reason, price = price_few(ask, given, table, residuals, funds, active)
    revenue, payers = settle(table[0][:count], table[1][:count], table[2][:count], price, residuals)
    return reason, price, revenue, payers


# The lines of a table of sales, which has a column for each dataset.
LISTED, FLOOR, CAP, REASON, PRICE, REVENUE, PAYERS, LINES = range(8)


@compiled(f"int64(int64[:, ::1], {FIXED}, {FIXED}, int64, int64, {_ARRAYS})", allocates=False)
def sell_many(
    sales: Ints,
    rows: Ints,
    floats: Ints,
    rule_address: int,
    tick: int,
    given: Ints,
    table: Ints,
    residuals: Ints,
    funds: Ints,
    active: Flags,
) -> int:
    """`sell_few` for each dataset, until one is left unsold. Returns how many were sold.

    `rows` and `floats` have all their buyers, end to end. It fills in `sales` from the line `REASON` on.
    """
    start = 0
    for j in range(sales.shape[1]):
        listed = sales[LISTED, j]
        for i in range(listed):
            given[i], given[listed + i] = rows[start + i], floats[start + i]
        ask = listed, True, rule_address, np.int64(0), sales[FLOOR, j], sales[CAP, j], tick
        reason, price, revenue, payers = sell_few(ask, given, table, residuals, funds, active)  # type: ignore[arg-type]
        if reason < 0:
            return j
        sales[REASON, j], sales[PRICE, j], sales[REVENUE, j], sales[PAYERS, j] = (
            reason,
            price,
            revenue,
            payers,
        )
        start += listed
    return len(sales[LISTED])
