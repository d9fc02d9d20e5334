"""An event loop on a thread of its own. The caller may then block on a pipe, or be in a loop already."""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


def run(call: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, whose loop on Windows cannot watch the MQTT client's socket."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(call)


class Loop:
    def __init__(self) -> None:
        started: Future[asyncio.AbstractEventLoop] = Future()
        self._closing = asyncio.Event()

        async def idle() -> None:
            started.set_result(asyncio.get_running_loop())
            await self._closing.wait()

        self._thread = threading.Thread(target=run, args=(idle(),), name="datapricer-loop", daemon=True)
        self._thread.start()
        self._loop = started.result()

    def run(self, call: Coroutine[Any, Any, T]) -> T:
        result = asyncio.run_coroutine_threadsafe(call, self._loop)
        try:
            return result.result()
        finally:
            result.cancel()  # on Ctrl-C

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join()
