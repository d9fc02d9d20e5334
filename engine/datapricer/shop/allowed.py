"""The prices that a policy may give a listing. `verify` holds stored prices to them, so they are frozen."""

from bisect import bisect_left, bisect_right
from functools import lru_cache

from msgspec import Struct

from ..events.limits import MAX_AMOUNT_MICROS
from ..events.money import MICROS
from ..events.types import Dataset
from .listings import OnSale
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


def _round_between(lowest: int, highest: int, list_price: int, tick_micros: int) -> list[int]:
    """With the list price, if it is between them."""
    round_prices = _round_prices(tick_micros)
    prices = round_prices[bisect_left(round_prices, lowest) : bisect_right(round_prices, highest)]
    if lowest <= list_price <= highest and list_price not in prices:
        prices.insert(bisect_left(prices, list_price), list_price)
    return prices


def _steps_from(price_micros: int, max_change_micros: int) -> tuple[int, int]:
    """The lowest and the highest price within that change."""
    factor = MICROS + max_change_micros
    return -(-price_micros * MICROS // factor), price_micros * factor // MICROS


def allowed_prices(
    listing: Dataset, before: OnSale | None, *, tick_micros: int, max_change_micros: int
) -> Allowed:
    """`before` is the listing as it is on sale, if it is."""
    list_price = listing.list_price_micros
    assert list_price
    floor, cap = _floor_and_cap(listing, list_price)
    start = before.price_micros if before else list_price
    step_down, step_up = _steps_from(start, max_change_micros)
    is_out_of_reach = step_up < floor or step_down > cap
    if is_out_of_reach and before and before.list_price_micros != list_price:  # as when a typo is mended
        start = list_price
        step_down, step_up = _steps_from(start, max_change_micros)

    # Floor and cap come before the step.
    if step_up < floor:
        lowest = _round_between(floor, cap, list_price, tick_micros)[:1]
        return Allowed(lowest or [floor], lowest_by="floor", highest_by="max_change")
    if step_down > cap:
        highest = _round_between(floor, cap, list_price, tick_micros)[-1:]
        return Allowed(highest or [cap], lowest_by="max_change", highest_by="cap")
    prices = _round_between(max(floor, step_down), min(cap, step_up), list_price, tick_micros)
    return Allowed(
        prices or [min(max(start, floor), cap)],
        lowest_by="floor" if floor >= step_down else "max_change",
        highest_by="cap" if cap <= step_up else "max_change",
    )
