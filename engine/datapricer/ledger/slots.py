"""Slots and threads that tenants take in rotation, so that a long queue holds up only its own tenant."""

import asyncio
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

from ..journal import patience
from ..journal.patience import Unavailable
from .turns import current_tenant

T = TypeVar("T")


class Slots:
    def __init__(self, purpose: str, count: int, *, each: int, one_for_all: bool = False) -> None:
        """A tenant holds at most `each`. With `one_for_all`, one who holds none never waits."""
        self._purpose, self._each, self._one_for_all = purpose, each, one_for_all
        self._free = count
        self._held = Counter[Hashable]()
        self._waiting: dict[Hashable, deque[asyncio.Future[None]]] = {}  # the next to be served is first

    def _has_room_for(self, tenant: Hashable) -> bool:
        if self._one_for_all and not self._held[tenant]:
            return True
        return self._free > 0 and self._held[tenant] < self._each

    def _hold(self, tenant: Hashable) -> None:
        self._held[tenant] += 1
        self._free -= 1

    def _release(self, tenant: Hashable) -> None:
        self._held[tenant] -= 1
        self._free += 1
        if tenant in self._waiting:  # it has just had its turn
            self._waiting[tenant] = self._waiting.pop(tenant)
        for other, queue in list(self._waiting.items()):
            while queue and self._has_room_for(other):
                granted = queue.popleft()
                if not granted.cancelled():
                    self._hold(other)
                    granted.set_result(None)
            if not queue:
                del self._waiting[other]

    async def take(self) -> Callable[[], None]:
        """Returns the call that gives the slot back. Raises `Unavailable` if none comes free in time."""
        tenant = current_tenant.get()
        release = partial(self._release, tenant)
        if self._has_room_for(tenant):
            self._hold(tenant)
            return release
        granted = asyncio.get_running_loop().create_future()
        self._waiting.setdefault(tenant, deque()).append(granted)
        try:
            async with asyncio.timeout(patience.TENANT_WAIT_S):
                await granted
        except BaseException as error:
            granted.cancel()
            if not granted.cancelled():  # the slot came just too late
                release()
            if isinstance(error, TimeoutError):
                raise Unavailable(f"a call waited {patience.TENANT_WAIT_S:g} s {self._purpose}") from None
            raise
        return release

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[None]:
        release = await self.take()
        try:
            yield
        finally:
            release()


class Threads:
    def __init__(self, purpose: str, count: int, *, each: int) -> None:
        self._slots = Slots(purpose, count, each=each)
        self._pool = ThreadPoolExecutor(count, "datapricer-reads")

    async def run(self, work: Callable[[], T], limit_s: float | None = None) -> T:
        """Work that outlasts its caller or its limit goes on, and keeps its slot until it ends."""

        def finish(done: asyncio.Future[T]) -> None:
            release()
            done.exception()  # or asyncio would log one that no caller is left to hear

        release = await self._slots.take()
        running = asyncio.wrap_future(self._pool.submit(work))
        running.add_done_callback(finish)
        done, _ = await asyncio.wait([running], timeout=limit_s)
        if not done:
            raise Unavailable(f"a read of the state did not end within {limit_s} s")
        return running.result()
