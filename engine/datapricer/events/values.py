"""A dataset's `values` as an array of micros, without a Python loop over the buyers."""

import struct
from collections.abc import Callable
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from ..kernel.compiler import Floats, Ints, compiled
from .errors import quoted
from .messages import SLICE
from .money import FLOAT_ERROR, to_micros

_SURE, _MAYBE_BOOLEAN, _UNSURE = 0, 1, 2
_INT64 = np.dtype(np.int64)


@compiled("int64(Array(float64, 1, 'C', readonly=True), int64[::1])")
def _round(amounts: Floats, micros: Ints) -> int:
    """`to_micros` wherever floats are sure to get it right, and -1 elsewhere."""
    doubts = _SURE
    for i in range(len(amounts)):
        scaled = amounts[i] * 1e6
        nearest = np.rint(scaled)
        sure = scaled >= 0 and abs(scaled - nearest) < 0.5 - scaled * FLOAT_ERROR
        micros[i] = np.int64(nearest) if sure else -1
        doubts |= _UNSURE * (not sure) | _MAYBE_BOOLEAN * (amounts[i] == 0 or amounts[i] == 1)
    return doubts


@lru_cache(1024)
def _packer(count: int) -> Callable[..., bytes]:
    return struct.Struct(f"{count}d").pack


def round_floats(amounts: Floats) -> Ints:
    """-1 stands where only `to_micros` can tell."""
    micros = np.empty(len(amounts), _INT64)
    _round(amounts, micros)
    return micros


def values_to_micros(values: dict[str, Any]) -> Ints:
    count = len(values)
    if count > SLICE:
        items = iter(values.items())
        return np.concatenate([values_to_micros(dict(islice(items, SLICE))) for _ in range(0, count, SLICE)])
    micros = np.empty(count, _INT64)
    try:
        # Of JSON's values, struct takes only numbers, and true and false as 1 and 0.
        doubts = _round(np.frombuffer(_packer(count)(*values.values())), micros)
    except (struct.error, OverflowError):
        doubts, micros[:] = _UNSURE, -1
    if doubts & _MAYBE_BOOLEAN and bool in set(map(type, values.values())):
        doubts, micros[:] = _UNSURE, -1
    if doubts & _UNSURE:
        listed = list(values.items())
        for i in np.flatnonzero(micros < 0).tolist():
            buyer, amount = listed[i]
            micros[i] = to_micros(amount, f"values[{quoted(buyer)}]")
    return micros
