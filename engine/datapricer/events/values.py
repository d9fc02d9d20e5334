"""Datasets' `values` as one array of micros, without a Python loop over the buyers."""

import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np

from ..kernel.compiler import Floats, Ints, compiled
from .errors import Rejected, quoted
from .messages import SLICE
from .money import FLOAT_ERROR, to_micros

_SURE, _MAYBE_BOOLEAN, _UNSURE = 0, 1, 2
_INT64 = np.dtype(np.int64)


@compiled("int64(Array(float64, 1, 'C', readonly=True), int64[::1])")
def round_into(amounts: Floats, micros: Ints) -> int:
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
def packer(count: int, code: str) -> Callable[..., bytes]:
    """The fastest way from Python's numbers to an array."""
    return struct.Struct(f"{count}{code}").pack


def round_floats(amounts: Floats) -> Ints:
    """-1 stands where only `to_micros` can tell."""
    micros = np.empty(len(amounts), _INT64)
    round_into(amounts, micros)
    return micros


def values_to_micros(listings: Sequence[dict[str, Any]], count: int) -> Ints:
    """All `count` values of the listings, end to end."""
    amounts, micros = chain.from_iterable(map(dict.values, listings)), np.empty(count, _INT64)
    for start in range(0, count, SLICE):
        some = tuple(amounts if count <= SLICE else islice(amounts, SLICE))
        own = micros if count <= SLICE else micros[start : start + SLICE]
        try:
            # Of JSON's values, struct takes only numbers, and true and false as 1 and 0.
            doubts = round_into(np.frombuffer(packer(len(some), "d")(*some)), own)
        except (struct.error, OverflowError):
            doubts, own[:] = _UNSURE, -1
        if doubts & _MAYBE_BOOLEAN and bool in set(map(type, some)):
            doubts, own[:] = _UNSURE, -1
        for i in np.flatnonzero(own < 0).tolist() if doubts & _UNSURE else ():
            try:
                own[i] = to_micros(some[i], "")
            except Rejected as error:
                buyer = next(islice(chain.from_iterable(listings), start + i, None))
                raise Rejected(error.code, f"values[{quoted(buyer)}]{error.message}") from None
    return micros
