"""How Python functions become machine code: each when it is first needed, and then from a cache.

Numba's cache watches a function's own file only: after editing a helper, touch the files that use it.
"""

import logging
import threading
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, cached_property, partial
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = NDArray[np.int32]
Shorts: TypeAlias = NDArray[np.uint16]
Words: TypeAlias = NDArray[np.uint64]
Flags: TypeAlias = NDArray[np.bool_]
Bytes: TypeAlias = NDArray[np.uint8]

FIXED = "Array(int64, 1, 'C', readonly=True)"  # in a signature

F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
T = TypeVar("T")

_jit = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True)
_lock = threading.RLock()
# For a thread that holds something which others should not wait seconds for.
before_loading: ContextVar[Callable[[], None] | None] = ContextVar("before_loading", default=None)


@cache
def _announce() -> None:
    logging.getLogger("datapricer").info(
        "compiling for this machine, which takes some seconds the first time"
    )


class _NotCached(Exception):
    pass


def _refuse_to_compile(*_: object) -> None:
    """In place of Numba's pipeline, which it sets up only when its cache has nothing."""
    raise _NotCached


class Compiled(Generic[P, T]):
    """Calling it loads it, which may take seconds. So an event loop calls only what is `loaded`."""

    def __init__(self, function: Callable[P, T], signature: str, make: Any) -> None:
        self._function, self._signature, self._make = function, signature, make
        self.module = function.__module__
        self.loaded: Any = None
        _all.append(self)

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> T:
        return (self.loaded or self.load())(*arguments)  # type: ignore[no-any-return]

    @property
    def _numba_type_(self) -> Any:
        """Lets compiled code call it."""
        return numba.typeof(self.load())

    @cached_property
    def unchecked(self) -> Callable[P, T]:
        """The machine code itself, twice as quick to call. Other types than its own would crash it."""
        [overload] = (self.loaded or self.load()).overloads.values()
        return cast(Callable[P, T], overload.entry_point)

    def address(self) -> int:
        """Of a callback."""
        return int((self.loaded or self.load()).address)

    def load(self) -> Any:
        if not self.loaded and (make_way := before_loading.get()):
            make_way()
        with _lock:
            if not self.loaded:
                try:
                    made = self._cached()
                except Exception:
                    # No writable cache directory, or a full disk, costs only start-up time.
                    # A fault in the function itself is raised again here.
                    made = self._make(self._signature)(self._function)
                if hasattr(made, "stats") and made.stats.cache_misses:
                    _announce()
                self.loaded = made
        return self.loaded

    def load_if_cached(self) -> bool:
        """Never compiles. Returns whether it is loaded."""
        with _lock:
            if not self.loaded:
                self.loaded = self._read_cache()
        return self.loaded is not None

    def is_cached(self) -> bool:
        return self._read_cache() is not None

    def _read_cache(self) -> Any:
        make = self._make(self._signature, cache=True, pipeline_class=_refuse_to_compile)
        try:
            return make(self._function)
        except Exception:  # also a torn cache, or none at all
            return None

    def _cached(self) -> Any:
        make = self._make(self._signature, cache=True)
        try:
            return make(self._function)
        except OSError:
            raise
        except Exception:  # a torn cache, which Numba would neither read nor replace
            _jit(cache=True)(self._function).recompile()  # with nothing compiled, this writes an empty index
            return make(self._function)


Kernels: TypeAlias = tuple[Compiled[..., Any], ...]

_all: list[Compiled[..., Any]] = []


def imported_kernels() -> Kernels:
    return tuple(_all)


def cache_folder() -> str | None:
    """Where Numba keeps this folder's machine code. None if it finds no place that it may write."""
    try:
        return str(_jit(cache=True)(cache_folder).stats.cache_path)  # any function here would do
    except RuntimeError:
        return None


def load_all(package: str) -> None:
    """All that has been imported from a package, so that nothing waits for it later."""
    for kernel in _all:
        if kernel.module.startswith(package):
            kernel.load()


def compiled(signature: str, *, allocates: bool = True) -> Callable[[Callable[P, T]], Compiled[P, T]]:
    """One that never `allocates` is spared the counting of references to its arrays."""
    return lambda function: Compiled(function, signature, partial(_jit, _nrt=allocates))


def callback(signature: str) -> Callable[[Callable[P, T]], Compiled[P, T]]:
    """For compiled code to call by its address."""
    return lambda function: Compiled(function, signature, partial(numba.cfunc, error_model="numpy"))


def helper(function: F) -> F:
    """Compile as part of the `compiled` functions that call it."""
    return cast(F, _jit(no_cpython_wrapper=True, forceinline=True)(function))
