"""How Python functions become machine code."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = NDArray[np.int32]
Shorts: TypeAlias = NDArray[np.uint16]
Words: TypeAlias = NDArray[np.uint64]
Flags: TypeAlias = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])


@cache
def _announce() -> None:
    logging.getLogger("datapricer").info(
        "compiling for this machine, which takes about half a minute the first time"
    )


def _cached(function: Callable[..., Any], signature: str) -> Any:
    jit = partial(numba.njit, cache=True, error_model="numpy")
    try:
        return jit(signature)(function)
    except OSError:
        raise
    except Exception:  # a torn cache, which Numba would neither read nor replace
        jit()(function).recompile()  # with nothing compiled yet, this only writes an empty index
        return jit(signature)(function)


def compiled(signature: str) -> Callable[[F], F]:
    """Compile on import, so that no price waits for the compiler.

    Numba's cache watches a function's own file only: after editing `intrinsics`, touch its users.
    """

    def decorate(function: F) -> F:
        try:
            dispatcher = _cached(function, signature)
        except Exception:
            # No writable cache directory, or a full disk, costs only start-up time.
            # A fault in the function itself is raised again here.
            dispatcher = numba.njit(signature, error_model="numpy")(function)
        if dispatcher.stats.cache_misses:
            _announce()
        return cast(F, dispatcher)

    return decorate


def helper(function: F) -> F:
    """Compile as part of the `compiled` functions that call it."""
    return cast(F, numba.njit(error_model="numpy", no_cpython_wrapper=True, forceinline=True)(function))
