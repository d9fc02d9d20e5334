"""A run of datasets priced and paid for in one call, as far as each has few buyers."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numba import carray

from .compiler import FIXED, Compiled, Flags, Ints, callback, compiled, helper
from .intrinsics import call, pointer
from .offers import offer_listed, settle
from .search import FEW_BUYERS, best_of_few

# The columns of a table of sales, which has a row for each dataset. A size is how many values it lists.
SIZE, FLOOR, CAP, PRICE, REVENUE, PAYERS, REASON, EXPECTED = range(8)
BY_TOPIC = 2**62  # in place of a size
PRICED, BUDGETS_EXHAUSTED, NO_DEMAND = range(3)

SAFE_VALUE = 2**63 // FEW_BUYERS  # so many of them add up in 64 bits

Rule: TypeAlias = Compiled[[int, int, int, int, int, int], int]
MarketArrays: TypeAlias = tuple[int, Ints, Ints, Flags, Ints]  # tick, residuals, funds, active, scratch

# The parameters of `sell_few`.
FEW = (
    f"int64, int64[:, ::1], int64, int64, int64, {FIXED}, int64[::1],"
    " Tuple((int64, int64[::1], int64[::1], boolean[::1], int64[:, ::1]))"
)


def rule(function: Callable[[int, int, int, int, int, int], int]) -> Rule:
    """A policy's choice among few offers, of which some can pay. It gets their number; the addresses
    of their rows, values and residuals; and the number of buyers and the address of their funds."""
    return callback("int64(int64, int64, int64, int64, int64, int64)")(function)


@helper
def ints(address: int, count: int) -> Ints:
    return carray(pointer(address), count, np.int64)  # type: ignore[no-any-return]


@helper
def price_few(rule_address: int, sale: Ints, rows: Ints, values: Ints, market: MarketArrays) -> int:
    """Put a dataset's offers in the scratch table and, given a rule, its price and reason in `sale`.

    Returns the number of offers, or -1 for a dataset that is left to the policy's `choose`.
    """
    tick, residuals, funds, active, scratch = market
    floor = sale[FLOOR]
    count = offer_listed(scratch, rows, values, residuals, active, max(floor, 1), sale[CAP], tick)
    offered, bids, left = scratch[0][:count], scratch[1][:count], scratch[2][:count]
    money = highest = 0
    for i in range(count):
        money, highest = money | left[i], max(highest, bids[i])
    if rule_address and money:
        places = offered.ctypes.data, bids.ctypes.data, left.ctypes.data
        sale[PRICE] = call(rule_address, (count, *places, len(funds), funds.ctypes.data))
        if not sale[PRICE]:  # it has failed, and a callback cannot raise
            return -1
    elif rule_address and count:
        if highest >= SAFE_VALUE:
            return -1
        sale[PRICE], sale[REASON] = best_of_few(bids, bids)[0], BUDGETS_EXHAUSTED
    elif rule_address:
        sale[PRICE], sale[REASON] = -(-floor // tick) * tick, NO_DEMAND
    return count


@compiled(f"int64({FEW})", allocates=False)
def sell_few(
    rule_address: int,
    sales: Ints,
    first: int,
    offset: int,
    slot: int,
    rows: Ints,
    values: Ints,
    market: MarketArrays,
) -> int:
    """Fill in `sales` from the dataset `first`, whose values begin at `slot`; `rows` lacks the first
    `offset`. With no rule, the prices are there already. Returns the first that it leaves to its caller."""
    residuals, scratch = market[1], market[4]
    for j in range(first, len(sales)):
        stop = slot + sales[j, SIZE]
        if sales[j, SIZE] > FEW_BUYERS:
            return j
        count = price_few(
            rule_address, sales[j], rows[slot - offset : stop - offset], values[slot:stop], market
        )
        if count < 0:
            return j
        offered, bids, left = scratch[0][:count], scratch[1][:count], scratch[2][:count]
        sales[j, REVENUE], sales[j, PAYERS] = settle(offered, bids, left, sales[j, PRICE], residuals)
        slot = stop
    return len(sales)
