"""A dataset's `values` as an array of micros, without a Python loop over the buyers."""

import struct
from collections.abc import Callable
from functools import lru_cache
from itertools import islice

import numpy as np

from ..kernel.compiler import Floats, Ints
from ..kernel.rounding import UNSURE, round_into
from .fields import Values
from .messages import SLICE
from .money import to_micros

_INT64 = np.dtype(np.int64)


@lru_cache(1024)
def packer(count: int, code: str) -> Callable[..., bytes]:
    """The fastest way from Python's numbers to an array."""
    return struct.Struct(f"{count}{code}").pack


def round_floats(amounts: Floats) -> Ints:
    """`UNSURE` stands where only `to_micros` can tell."""
    micros = np.empty(len(amounts), _INT64)
    round_into(amounts, micros)
    return micros


def values_to_micros(values: Values) -> Ints:
    micros = np.empty(len(values), _INT64)
    amounts = iter(values.values())
    for start in range(0, len(values), SLICE):
        some = tuple(islice(amounts, SLICE))
        rounded = micros[start : start + SLICE]
        try:
            all_sure = round_into(np.frombuffer(packer(len(some), "d")(*some)), rounded)
        except struct.error:  # one is text
            rounded[:] = UNSURE
            all_sure = False
        if not all_sure:
            for place in np.flatnonzero(rounded == UNSURE).tolist():
                rounded[place] = to_micros(some[place], "")
    return micros
