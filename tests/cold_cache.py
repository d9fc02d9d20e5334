"""A cold start without its minute of compiling."""

import fcntl
import os
import shutil
from pathlib import Path
from unittest.mock import patch

import numba
from numba.core.caching import FunctionCache

from datapricer.kernel.compiler import imported_kernels

MISSING = "balance.weigh-*"  # which only the policies `balance` and `adaptive` need


class ColdCache:
    """A copy of the tests' own cache, less one kernel. It is locked, as if another server were compiling."""

    def __init__(self, folder):
        self.folder = folder
        for kernel in imported_kernels():
            source = Path(FunctionCache(kernel._function).cache_path)
            with patch.object(numba.config, "CACHE_DIR", str(folder)):
                target = FunctionCache(kernel._function).cache_path
            for file in source.glob(f"*.{kernel._function.__name__}-*.nb[ic]"):
                if not file.match(MISSING):
                    shutil.copy(file, target)
        [locked] = folder.glob("kernel_*")
        self._lock = os.open(locked, os.O_RDONLY)
        fcntl.flock(self._lock, fcntl.LOCK_EX)

    def let_compile(self):
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def is_complete(self):
        return any(self.folder.rglob(f"{MISSING}.nbc"))
