"""A dataset's `values` as an array of micros, without a Python loop over the buyers."""

from itertools import islice
from typing import Any

import numpy as np

from ..errors import quoted
from ..pricing.compiler import Floats, Ints, compiled
from .messages import SLICE
from .money import FLOAT_ERROR, to_micros

_NUMBERS = {int, float}


@compiled("boolean(float64[::1], int64[::1])")
def _round(amounts: Floats, micros: Ints) -> bool:
    """`to_micros` wherever floats are sure to get it right, -1 elsewhere. True if there is no -1."""
    all_sure = True
    for i in range(len(amounts)):
        scaled = amounts[i] * 1e6
        nearest = np.rint(scaled)
        sure = scaled >= 0 and abs(scaled - nearest) < 0.5 - scaled * FLOAT_ERROR
        micros[i] = np.int64(nearest) if sure else -1
        all_sure &= sure
    return all_sure


def values_to_micros(values: dict[str, Any]) -> Ints:
    count = len(values)
    if count > SLICE:
        items = iter(values.items())
        return np.concatenate([values_to_micros(dict(islice(items, SLICE))) for _ in range(0, count, SLICE)])
    micros = np.empty(count, np.int64)
    amounts = values.values()
    try:
        if not _NUMBERS.issuperset(map(type, amounts)):
            micros[:] = -1
        elif _round(np.fromiter(amounts, np.float64, count), micros):
            return micros
    except OverflowError:  # an integer past the largest float
        micros[:] = -1
    items_left = list(values.items())
    for i in np.flatnonzero(micros < 0).tolist():
        buyer, amount = items_left[i]
        micros[i] = to_micros(amount, f"values[{quoted(buyer)}]")
    return micros
