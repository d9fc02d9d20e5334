"""The model and the solvers on arrays.

`values` has a row for each buyer and a column for each dataset: anything that NumPy takes, or a
SciPy sparse array. Amounts are in the currency's units, and are rounded to millionths as in events.
"""

import math
import time
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..events.errors import Rejected
from ..events.limits import MAX_AMOUNT_MICROS
from ..events.money import FINEST_TICK_MICROS, round_up, to_decimal, to_micros
from ..events.values import round_floats
from ..kernel.compiler import Ints
from ..solvers.bound import Bound
from ..solvers.catalogue import Catalogue, build
from ..solvers.clearing import cleared
from ..solvers.demand import allocation_of, revenue_of, wanted
from ..solvers.results import Allocation, Solution
from ..solvers.solver import Method, check, solve_catalogue

Amounts: TypeAlias = ArrayLike | Sequence[Decimal]

_NO_BUDGETS = np.zeros(0)


def _array(given: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(given.filled(0) if isinstance(given, np.ma.MaskedArray) else given)
    except ValueError:
        raise ValueError(f"{name}: its rows differ in length") from None
    if array.dtype.kind not in "iufOU":
        raise ValueError(f"{name}: must hold numbers, not {array.dtype}")
    return array


def _micros(amounts: NDArray[Any], place: Callable[[int], str]) -> Ints:
    if amounts.dtype in (np.float32, np.float16):
        # As the decimals that they print as: widened as it is, 99.99 would be 99.989998.
        distinct, places = np.unique(amounts, return_inverse=True)
        amounts = distinct.astype(str).astype(np.float64)[places]
    plain = amounts.dtype.kind in "iuf"
    micros = round_floats(np.ascontiguousarray(amounts, np.float64)) if plain else np.full(len(amounts), -1)
    for i in np.flatnonzero(micros < 0).tolist():
        amount = amounts[i].item() if isinstance(amounts[i], np.generic) else amounts[i]
        try:
            micros[i] = to_micros(str(amount) if isinstance(amount, Decimal) else amount, "")
        except Rejected as error:
            raise ValueError(place(i) + error.message) from None
    return micros


def _each(given: Any, name: str, count: int, of: str, default: int | None = None) -> Ints:
    """One amount for each buyer or dataset. Where there is a default, one may stand for all."""
    if given is None and default is not None:
        return np.full(count, default)
    array = _array(given, name)
    if default is not None and array.ndim == 0:
        return _micros(array.reshape(1), lambda _: name).repeat(count)
    if array.shape != (count,):
        raise ValueError(f"{name}: has shape {array.shape}, but values has {count} {of}")
    return _micros(array, lambda i: f"{name}[{i}]")


def _catalogue(
    values: Any, budgets: Any, tick: Any = None, min_price: Any = None, max_price: Any = None
) -> Catalogue:
    sparse = hasattr(values, "tocsc")
    table: Any = values if sparse else _array(values, "values")
    if table.shape == (0,):
        table = np.zeros((np.size(budgets), 0))
    if table.ndim != 2:
        raise ValueError(
            f"values: must have a row for each buyer and a column for each dataset, not shape {table.shape}"
        )
    rows, columns = table.shape
    if sparse:
        table = table.tocsc(copy=True)
        table.sum_duplicates()
        starts, buyers, amounts = (
            table.indptr.astype(np.int64),
            table.indices.astype(np.int32),
            _array(table.data, "values"),
        )
    else:
        listed = table.T != 0
        starts = np.append(0, listed.sum(axis=1).cumsum())
        buyers, amounts = (
            np.broadcast_to(np.arange(rows, dtype=np.int32), listed.shape)[listed],
            table.T[listed],
        )
    micros = _micros(
        amounts, lambda slot: f"values[{buyers[slot]}, {starts.searchsorted(slot, 'right') - 1}]"
    )
    del table, amounts
    funds = (
        np.zeros(rows, np.int64)
        if budgets is _NO_BUDGETS
        else _each(budgets, "budgets", rows, "buyers (rows)")
    )
    floors, caps, ticks = (
        _each(given, name, columns, "datasets (columns)", default)
        for given, name, default in (
            (min_price, "min_price", 0),
            (max_price, "max_price", MAX_AMOUNT_MICROS),
            (tick, "tick", 1),
        )
    )
    if not ticks.all():
        raise ValueError("tick: must be at least 0.000001")
    if (impossible := floors > caps).any():
        raise ValueError(f"min_price[{impossible.argmax()}]: is above max_price")
    ticks = np.where(round_up(floors, ticks) > caps, FINEST_TICK_MICROS, ticks)
    return build(starts, buyers, micros, funds, floors, caps, ticks).checked()


def _priced(values: Any, budgets: Any, prices: Any) -> tuple[Catalogue, Ints]:
    catalogue = _catalogue(values, budgets)
    return catalogue, _each(prices, "prices", catalogue.datasets, "datasets (columns)")


def revenue(values: Any, budgets: Amounts, prices: Amounts) -> Decimal:
    """The sum over buyers of the lesser of budget and desire."""
    return to_decimal(revenue_of(*_priced(values, budgets, prices)))


def desires(values: Any, prices: Amounts) -> tuple[Decimal, ...]:
    """For each buyer, the sum of the prices that her values reach."""
    catalogue, micros = _priced(values, _NO_BUDGETS, prices)
    slots, datasets = wanted(catalogue, micros)
    # In two halves, as no budget holds these sums to 64 bits.
    halves = np.zeros((2, len(catalogue.budgets)), np.int64)
    for sums, half in zip(halves, np.divmod(micros[datasets], 2**30), strict=True):
        np.add.at(sums, catalogue.buyers[slots], half)
    return tuple(to_decimal(high * 2**30 + low) for high, low in halves.T.tolist())


def allocate(values: Any, budgets: Amounts, prices: Amounts) -> Allocation:
    """Each buyer's best bundle. She buys when her value equals the price."""
    return allocation_of(*_priced(values, budgets, prices))


def clear(values: Any, budgets: Amounts, prices: Amounts) -> tuple[Decimal, ...]:
    """Prices no higher, at which no buyer pays less and each dataset is taken whole by someone."""
    return tuple(map(to_decimal, cleared(*_priced(values, budgets, prices))[0].tolist()))


def upper_bound(values: Any, budgets: Amounts, *, time_limit: float | None = None) -> Decimal:
    """No prices earn more than this."""
    check("auto", time_limit, 0)
    bound = Bound(_catalogue(values, budgets))
    bound.descend(math.inf if time_limit is None else time.monotonic() + time_limit)
    return to_decimal(bound.value())


def solve(
    values: Any,
    budgets: Amounts,
    *,
    method: Method = "auto",
    clear: bool = False,
    time_limit: float | None = 60,
    seed: int = 0,
    tick: Amounts | Decimal | None = None,
    min_price: Amounts | Decimal | None = None,
    max_price: Amounts | Decimal | None = None,
) -> Solution:
    """A price for each dataset. `time_limit` is in seconds; it, or Ctrl-C, gives the best so far.

    `tick`, `min_price` and `max_price` are each one amount, or one for each dataset.
    """
    check(method, time_limit, seed)
    return solve_catalogue(
        _catalogue(values, budgets, tick, min_price, max_price), method, time_limit, seed, clear
    )[0]
