"""Compiling before a price needs it: all at once for an image, or behind a server that already answers.

Compiling everything takes about a minute, of which a usual price needs a few seconds. A server leaves the
rest to a child process, since on a thread the compiler would compete with the event loop for the GIL. The
child fills Numba's cache, and the server then reads it. A price that comes too early compiles what it needs
on the writer's thread, as it does in any engine.
"""

import asyncio
import logging
import os
import subprocess
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .kernel.compiler import Kernels

__all__ = ["compile_ahead", "load_kernels", "loading_kernels"]

_log = logging.getLogger("datapricer")

_NICENESS = 10  # not the lowest priority, or it would hardly get on beside a busy server
_POLL_S = 0.25
_NOWHERE = "compiled code cannot be kept; set NUMBA_CACHE_DIR to a directory that can be written"


def _kernels() -> "Kernels":
    """All that an engine may come to need. Importing them takes a second, so it waits until here."""
    from .kernel.compiler import imported_kernels

    import_module(".ledger.ledger", __package__)
    return imported_kernels()


def _cache_folder() -> str | None:
    from .kernel.compiler import cache_folder

    return cache_folder()


def load_kernels() -> None:
    """So that no price waits for the compiler."""
    for kernel in _kernels():
        kernel.load()


def compile_ahead() -> None:
    """Fill the cache for every command. Raises `OSError` if it cannot be written."""
    if _cache_folder() is None:
        raise OSError(_NOWHERE)
    import_module(".offline", __package__)  # which has kernels of its own
    load_kernels()
    if not all(kernel.is_cached() for kernel in _kernels()):  # as on a full disk
        raise OSError(_NOWHERE)


def _load_cached() -> bool:
    """Returns whether the cache had everything."""
    found = [kernel.load_if_cached() for kernel in _kernels()]
    return all(found)


def _start_child() -> "subprocess.Popen[bytes] | None":
    """None if there is no way for a child to help."""
    if _cache_folder() is None:
        _log.warning(f"compiling everything first, because {_NOWHERE}")
        return None
    try:
        # It must import the same files as we did, and nothing else from the working directory.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError as error:
        _log.warning("compiling everything first, as no process would start", extra={"cause": str(error)})
        return None


async def _load_after(child: "subprocess.Popen[bytes]", over: asyncio.Event) -> None:
    while child.poll() is None:
        await asyncio.sleep(_POLL_S)
    if await asyncio.to_thread(_load_cached):
        _log.info("everything is compiled")
    else:
        _log.warning(
            "compiling in the background failed, so some prices will wait; `datapricer compile` may say why",
            extra={"status": child.returncode},
        )
    over.set()


@asynccontextmanager
async def loading_kernels() -> AsyncIterator[asyncio.Event]:
    """Loads what the cache has, and has the rest compiled meanwhile. The event is set when that is over."""
    over = asyncio.Event()
    complete = await asyncio.to_thread(_load_cached)
    child = None if complete else _start_child()
    if child is None:
        await asyncio.to_thread(load_kernels)
        over.set()
        yield over
        return
    _log.info("compiling the rest in the background", extra={"pid": child.pid})
    with child:
        loading = asyncio.create_task(_load_after(child, over))
        try:
            yield over
        finally:
            loading.cancel()
            child.kill()  # Numba replaces its files whole, so none is left torn


def _exit_with_parent() -> None:
    """The parent writes nothing, and however it ends, its end of the pipe is closed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _compile_as_child() -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if sys.platform != "win32":
        import fcntl

        os.nice(_NICENESS)
        # The children of servers that share a cache take turns, so all but the first find the work done.
        if folder := _cache_folder():
            with suppress(OSError):  # not every file system has locks
                fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX)
    load_kernels()


if __name__ == "__main__":
    _compile_as_child()
