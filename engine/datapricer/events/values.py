"""A dataset's `values` as an array of micros, without a Python loop over the buyers."""

import struct
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache
from itertools import islice
from typing import TypeVar

import numpy as np

from ..kernel.compiler import Floats, Ints
from ..kernel.rounding import UNSURE, round_into
from .checks import Values
from .messages import SLICE
from .money import to_micros

T = TypeVar("T")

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


def slices_of(items: Collection[T]) -> Iterator[Collection[T]]:
    """Each is short enough for one call into C."""
    if len(items) <= SLICE:
        yield items
        return
    remaining = iter(items)
    while some := tuple(islice(remaining, SLICE)):
        yield some


def values_to_micros(values: Values) -> Ints:
    micros = np.empty(len(values), _INT64)
    start = 0
    for some in slices_of(values.values()):
        rounded = micros[start : start + len(some)]
        start += len(some)
        try:
            all_sure = round_into(np.frombuffer(packer(len(some), "d")(*some)), rounded)
        except struct.error:  # one is text
            rounded[:] = UNSURE
            all_sure = False
        if not all_sure:
            amounts = list(some)
            for place in np.flatnonzero(rounded == UNSURE).tolist():
                rounded[place] = to_micros(amounts[place], "")
    return micros
