"""The prices that a policy may give a listing. `verify` holds stored prices to them, so they are frozen."""

from bisect import bisect_left, bisect_right
from functools import lru_cache

from msgspec import Struct

from ..events.limits import MAX_AMOUNT_MICROS
from ..events.money import MICROS
from ..events.types import Dataset
from .views import Limit

_DEFAULT_REACH = 4  # with no floor or cap, a price stays within this factor of the list price
_ROUND_PRICES = sorted({digits * 10**zeros for digits in range(1, 101) for zeros in range(17)})


class Allowed(Struct, gc=False):
    prices_micros: list[int]  # rising, and at least one
    lowest_by: Limit
    highest_by: Limit

    def nearest(self, price_micros: int) -> int:
        above = bisect_left(self.prices_micros, price_micros)
        neighbours = self.prices_micros[max(above - 1, 0) : above + 1]
        return min(neighbours, key=lambda price: abs(price - price_micros))


@lru_cache(maxsize=64)
def _round_prices(tick_micros: int) -> list[int]:
    """The multiples of a tick that have at most two significant digits."""
    return [price for price in _ROUND_PRICES if price % tick_micros == 0]


def _floor_and_cap(listing: Dataset, list_price: int) -> tuple[int, int]:
    """A default gives way to a limit that the listing has."""
    floor, cap = listing.min_price_micros, listing.max_price_micros
    if cap == MAX_AMOUNT_MICROS:
        cap = listing.within_limits(list_price * _DEFAULT_REACH)
    if not floor:
        floor = listing.within_limits(-(-list_price // _DEFAULT_REACH))
    return floor, cap


def allowed_prices(
    listing: Dataset, *, previous_micros: int, tick_micros: int, max_change_micros: int
) -> Allowed:
    """`previous_micros` is 0 if it is not on sale."""
    list_price = listing.list_price_micros
    assert list_price
    floor, cap = _floor_and_cap(listing, list_price)

    # If no step from its previous price reaches floor and cap, as when a typo is mended, it starts afresh.
    factor = MICROS + max_change_micros
    for start in (previous_micros or list_price, list_price, listing.within_limits(list_price)):
        step_down = -(-start * MICROS // factor)
        step_up = start * factor // MICROS
        lowest, highest = max(floor, step_down), min(cap, step_up)
        if lowest <= highest:
            break

    round_prices = _round_prices(tick_micros)
    prices = round_prices[bisect_left(round_prices, lowest) : bisect_right(round_prices, highest)]
    if lowest <= list_price <= highest and list_price not in prices:
        prices.insert(bisect_left(prices, list_price), list_price)
    return Allowed(
        prices_micros=prices or [min(max(start, floor), cap)],
        lowest_by="floor" if floor >= step_down else "max_change",
        highest_by="cap" if cap <= step_up else "max_change",
    )
