"""A run of datasets priced and paid for in one call, as far as each has few buyers."""

from collections.abc import Callable, Sequence
from struct import Struct
from typing import TypeAlias

import numpy as np
from numba import carray

from .compiler import Compiled, Flags, Ints, compiled, helper
from .intrinsics import call, pointer
from .offers import offer_listed, settle
from .search import FEW_BUYERS, best_of_few

# The rows of a table of sales, which has a column for each dataset. A size is how many values it lists.
SIZE, FLOOR, CAP, PRICE, REVENUE, PAYERS, REASON = range(7)
BY_TOPIC = 2**62  # in place of a size
PRICED, BUDGETS_EXHAUSTED, NO_DEMAND = range(3)

_SAFE_SUM = 2**63 // FEW_BUYERS

Rule: TypeAlias = Compiled[[int, int, int, int, int, int], int]


def table(sizes: list[int], floors: list[int], caps: list[int], prices: Sequence[int] | None) -> Ints:
    """Sales that have yet to be made."""
    given = *sizes, *floors, *caps, *(prices or ())
    buffer = bytearray(Struct(f"{len(given)}q{8 * (7 * len(sizes) - len(given))}x").pack(*given))
    return np.ndarray((7, len(sizes)), np.int64, buffer)


def rule(function: Callable[[int, int, int, int, int, int], int]) -> Rule:
    """A policy's choice among few offers, of which some can pay. It gets their number; the addresses
    of their rows, values and residuals; and the number of buyers and the address of their funds."""
    return compiled("int64(int64, int64, int64, int64, int64, int64)", callback=True)(function)


@helper
def ints(address: int, count: int) -> Ints:
    return carray(pointer(address), count, np.int64)  # type: ignore[no-any-return]


@compiled(
    "int64(int64, int64[:, ::1], int64, int64, int64[::1], int64[::1], int64,"
    " int64[::1], int64[::1], boolean[::1], int64[:, ::1])"
)
def sell_few(
    rule_address: int,
    sales: Ints,
    first: int,
    slot: int,
    rows: Ints,
    values: Ints,
    tick: int,
    residuals: Ints,
    funds: Ints,
    active: Flags,
    scratch: Ints,
) -> int:
    """Fill in `sales` from the dataset `first`, whose rows and values begin at `slot`. With no rule,
    the prices are there already. Returns the first dataset that it must leave to its caller."""
    for j in range(first, sales.shape[1]):
        size, floor, price = sales[SIZE, j], sales[FLOOR, j], sales[PRICE, j]
        if size > FEW_BUYERS:
            return j
        own_rows, own_values = rows[slot : slot + size], values[slot : slot + size]
        count = offer_listed(
            scratch, own_rows, own_values, residuals, active, max(floor, 1), sales[CAP, j], tick
        )
        offered, bids, left = scratch[0][:count], scratch[1][:count], scratch[2][:count]
        money = highest = 0
        for i in range(count):
            money, highest = money | left[i], max(highest, bids[i])
        if rule_address and money:
            places = offered.ctypes.data, bids.ctypes.data, left.ctypes.data
            price = call(rule_address, (count, *places, len(funds), funds.ctypes.data))
            if not price:  # it has failed, and a callback cannot raise
                return j
        elif rule_address and count:
            if highest >= _SAFE_SUM:
                return j
            price, sales[REASON, j] = best_of_few(bids, bids)[0], BUDGETS_EXHAUSTED
        elif rule_address:
            price, sales[REASON, j] = -(-floor // tick) * tick, NO_DEMAND
        sales[PRICE, j] = price
        sales[REVENUE, j], sales[PAYERS, j] = settle(offered, bids, left, price, residuals)
        slot += size
    return int(sales.shape[1])
