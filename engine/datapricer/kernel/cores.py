"""A long loop on two cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from .compiler import T

MANY = 2**18  # items; for fewer, waking a thread costs what it saves


@cache
def _helper(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "datapricer-helper")


def in_halves(count: int, work: Callable[[slice], T]) -> tuple[T, T]:
    """`work` must release the GIL. A second half that the helper has not begun in time is done here."""
    middle = count // 128 * 64  # so that a loop's padding falls only at the very end
    other = _helper(os.getpid()).submit(work, slice(middle, count))
    try:
        first = work(slice(0, middle))
    finally:
        second = work(slice(middle, count)) if other.cancel() else other.result()
    return first, second
