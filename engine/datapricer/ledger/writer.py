"""The single writer: a bounded queue on the event loop, and one thread that works it off.

Whatever is waiting when the thread comes free is the next batch, so a lone caller waits for
nobody and many callers share one commit. A spin is one pass of the event loop over its ready tasks.
"""

import asyncio
import gc
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue
from time import monotonic
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakSet

from ..journal import patience
from ..journal.patience import Unavailable
from .jobs import Job, Read
from .lanes import Call, Lanes, jobs_of
from .turns import Later, current_tenant

if TYPE_CHECKING:
    from ..market.market import Market
    from .ledger import Ledger
    from .readable import Readable

# The event loop does a batch itself if it takes no longer, as most take less than handing them to the thread.
_INLINE_US = 1000

T = TypeVar("T")

_abandoned: WeakSet[threading.Thread] = WeakSet()


def finish_abandoned() -> None:
    """Wait until every engine that nothing refers to has let go of its state."""
    gc.collect()
    for thread in list(_abandoned):
        thread.join()


class Writer:
    def __init__(self, ledger: "Ledger", max_pending: int) -> None:
        self.journal = ledger.journal  # others than the ledger may only ask it for a `reader`
        self.position = ledger.owner.position  # entries committed, as far as callers have been told
        self.closed = False
        self._ledger = ledger
        self._pid = os.getpid()
        self._loop = asyncio.get_running_loop()
        self._room = asyncio.Semaphore(max_pending)  # a tenant's calls have a deadline instead
        self._expiring: asyncio.TimerHandle | None = None
        self._lanes = Lanes()
        self._loading: set[str] = set()  # markets whose calls stay in their lanes until a load ends
        self._calls = 0  # waiting for room, queued or being worked on
        self._busy = False
        self._spins = 0  # as the last caller asked
        self._alone = False  # whether the loop's last spin brought just one call, and did it
        self._spin_due_s = 0.0  # when a caller who has not paused must leave the loop a spin
        self._progress: asyncio.Event | None = None
        self._batches: SimpleQueue[list[Call] | None] = SimpleQueue()
        # A daemon, so that an engine left open cannot hang the exit. To the journal that is a crash.
        self._thread = threading.Thread(target=self._work, name="datapricer", daemon=True)
        self._thread.start()

    @property
    def forked(self) -> bool:
        """Whether this is a child's copy, which has no thread to do its work."""
        return os.getpid() != self._pid

    async def read(self, market: str, read: Callable[["Readable"], T]) -> T:
        return await self.call(Read(market, read))

    async def call(self, job: Job[T], spins: int = 0) -> T:
        """If cancelled, the job is dropped while it waits, and done whole once it has begun.

        Its batch waits so many more `spins` of the loop for others to join it.
        """
        if asyncio.get_running_loop() is not self._loop:
            raise RuntimeError("an Engine must be used on the event loop that opened it")
        tenant = current_tenant.get()
        self._calls += 1
        if tenant is None:
            try:
                await self._room.acquire()
            except BaseException:
                self._calls -= 1
                self._wake()
                raise
        elif not self._expiring:
            self._expiring = self._loop.call_later(patience.TENANT_WAIT_S, self._expire)
        future = self._loop.create_future()
        self._lanes.add(Call(job, tenant, future, monotonic()))
        self._spins = spins
        if not self._busy:
            self._busy = True
            if self._alone and self._has_spun_lately():
                self._dispatch(self._lanes.next_batch(self._loading))  # two spins would take as long
            else:
                self._loop.call_soon(self._gather)
        await future
        return job.result()

    def _expire(self) -> None:
        """One timer for all tenants' calls, as one for each would slow them."""
        self._expiring = None
        for call in self._lanes.waiting():
            if call.tenant is not None and monotonic() > call.made_s + patience.TENANT_WAIT_S:
                call.future.set_exception(
                    Unavailable(f"a call waited {patience.TENANT_WAIT_S:g} s for the engine")
                )
        if self._calls:
            self._expiring = self._loop.call_later(patience.TENANT_WAIT_S / 30, self._expire)

    def _has_spun_lately(self) -> bool:
        if not self._spin_due_s:
            self._spin_due_s = monotonic() + _INLINE_US / 2e6
            self._loop.call_soon(setattr, self, "_spin_due_s", 0.0)
        return monotonic() < self._spin_due_s

    def _gather(self, waited: int = 0) -> None:
        if waited < self._spins:
            self._loop.call_soon(self._gather, waited + 1)
            return
        batch = self._lanes.next_batch(self._loading)
        if not batch:
            self._busy = False
            return
        self._alone = len(batch) == 1 and not self._lanes
        self._dispatch(batch)

    def _dispatch(self, batch: list[Call]) -> None:
        wanted = []
        for call in batch:
            if call.future.done():  # cancelled or expired
                self._release(call)
            else:
                wanted.append(call)
        jobs = jobs_of(wanted)
        if jobs and not self._ledger.is_quick(jobs, _INLINE_US):
            self._alone = False  # for the thread, company is worth a spin's wait
            self._batches.put(wanted)
            return
        if jobs:
            self._ledger.run(jobs, on_loop=True)
        self._finish(wanted, self._ledger.owner.position)

    def _work(self) -> None:
        with suppress(RuntimeError):  # the loop is gone, and with it everyone who waited
            while batch := self._batches.get():
                self._ledger.run([call.job for call in batch])
                self._loop.call_soon_threadsafe(self._finish, batch, self._ledger.owner.position)
                del batch  # it may be large, and the next may be long in coming
        if self._thread in _abandoned:
            self._ledger.close()
            self._call_on_loop(self._end)

    def _call_on_loop(self, callback: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # the loop is gone
            self._loop.call_soon_threadsafe(callback)

    def _finish(self, batch: list[Call], position: int) -> None:
        self.position = position
        put_off = []
        for call in batch:
            failure = call.job.failure
            if isinstance(failure, Later):
                put_off.append(call)
                call.awaited = failure.loads.keys()
                for market, load in failure.loads.items():
                    self._wait_for(market, load)
                continue
            self._release(call)
            if not call.future.done():
                call.future.set_result(None)
        self._lanes.put_back(put_off)
        # After the callers just answered have run, so that their next calls join the batch at once.
        self._busy = bool(self._lanes) or len(batch) > 1
        if self._busy:
            self._loop.call_soon(self._gather)
        self._wake()

    def _release(self, call: Call) -> None:
        self._calls -= 1
        if call.tenant is None:
            self._room.release()

    def _wait_for(self, market: str, load: "Future[Market]") -> None:
        def go_on() -> None:
            self._loading.discard(market)
            if not load.cancelled() and (failure := load.exception()):
                for call in self._lanes.waiting():
                    needed = call.job.market
                    if needed == market or (needed is None and market in call.awaited):
                        call.future.set_exception(failure)
            if not self._busy:
                self._busy = True
                self._gather()

        if market not in self._loading:
            self._loading.add(market)
            load.add_done_callback(lambda _: self._call_on_loop(go_on))

    def _wake(self) -> None:
        if self._progress:
            self._progress.set()
            self._progress = None

    async def progress(self) -> None:
        """Wait until another batch is done, or the writer has closed."""
        self._progress = self._progress or asyncio.Event()
        await self._progress.wait()

    async def close(self) -> None:
        """Finish every call made so far, then close the ledger."""
        while self._calls:
            await self.progress()
        self._batches.put(None)
        try:
            await asyncio.to_thread(self._ledger.close)
        finally:
            self._end()

    def abandon(self) -> None:
        """Close the ledger of an engine that was dropped. It waits for nothing, as a collector calls it."""
        _abandoned.add(self._thread)
        self._batches.put(None)

    def _end(self) -> None:
        self.closed = True
        if self._expiring:
            self._expiring.cancel()
        self._wake()
