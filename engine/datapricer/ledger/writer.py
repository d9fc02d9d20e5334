"""The single writer: a bounded queue on the event loop, and one thread that works it off.

Whatever is waiting when the thread comes free is the next batch, so a lone caller waits for
nobody and many callers share one commit.
"""

import asyncio
import gc
import os
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate
from queue import SimpleQueue
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakSet

from .jobs import Job

if TYPE_CHECKING:
    from .ledger import Ledger

_BATCH_BYTES = 2**19  # it bounds memory and latency
# The event loop does so much of a batch itself, as most take less than handing them to the thread.
_INLINE_US = 1000

Futures: TypeAlias = list[asyncio.Future[Any]]


_abandoned: WeakSet[threading.Thread] = WeakSet()


def finish_abandoned() -> None:
    """Wait until every engine that nothing refers to has let go of its state."""
    gc.collect()
    for thread in list(_abandoned):
        thread.join()


class Writer:
    def __init__(self, ledger: "Ledger", max_pending: int) -> None:
        self.position = ledger.position  # entries committed, as far as callers have been told
        self.closed = False
        self._ledger = ledger
        self._pid = os.getpid()
        self._loop = asyncio.get_running_loop()
        self._room = asyncio.Semaphore(max_pending)
        self._queue: deque[tuple[Job, int, asyncio.Future[Any]]] = deque()
        self._calls = 0  # waiting for room, queued or being worked on
        self._busy = False
        self._turns = 0  # as the last caller asked
        self._alone = False  # whether the loop's last turn brought just one call, and did it
        self._turn_due = 0.0  # when a caller who has not paused must leave the loop a turn
        self._progress: asyncio.Event | None = None
        self._batches: SimpleQueue[tuple[Iterator[float], Futures, list[Any]] | None] = SimpleQueue()
        # A daemon, so that an engine left open cannot hang the exit. To the journal that is a crash.
        self._thread = threading.Thread(target=self._work, name="datapricer", daemon=True)
        self._thread.start()

    @property
    def forked(self) -> bool:
        """Whether this is a child's copy, which has no thread to do its work."""
        return os.getpid() != self._pid

    async def call(self, job: Job, size_bytes: int, turns: int = 0) -> Any:
        """If cancelled, the job is dropped while it waits, and done whole once it has begun.

        Its batch waits so many more `turns` of the loop for others to join it.
        """
        if asyncio.get_running_loop() is not self._loop:
            raise RuntimeError("an Engine must be used on the event loop that opened it")
        self._calls += 1
        try:
            await self._room.acquire()
        except BaseException:
            self._calls -= 1
            self._wake()
            raise
        future = self._loop.create_future()
        self._queue.append((job, size_bytes, future))
        self._turns = turns
        if not self._busy:
            self._busy = True
            if self._alone and self._had_turn_lately():
                self._dispatch()  # two turns of the loop would take as long as the job
            else:
                self._loop.call_soon(self._take_turn)
        return await future

    def _had_turn_lately(self) -> bool:
        if not self._turn_due:
            self._turn_due = monotonic() + _INLINE_US / 2e6
            self._loop.call_soon(setattr, self, "_turn_due", 0.0)
        return monotonic() < self._turn_due

    def _take_turn(self, waited: int = 0) -> None:
        if waited < self._turns:
            self._loop.call_soon(self._take_turn, waited + 1)
            return
        if self._queue:
            self._alone = len(self._queue) == 1
        self._dispatch()

    def _dispatch(self) -> None:
        jobs, futures, batch_bytes = [], [], 0
        while self._queue and batch_bytes < _BATCH_BYTES:
            job, size_bytes, future = self._queue.popleft()
            if future.cancelled():
                self._calls -= 1
                self._room.release()
            else:
                jobs.append(job)
                futures.append(future)
                batch_bytes += size_bytes
        results: list[Any] = []
        for spent_us in accumulate(steps := self._ledger.work(jobs, results)) if jobs else ():
            if spent_us > _INLINE_US:
                self._alone = False  # for the thread, company is worth a turn's wait
                self._batches.put((steps, futures, results))
                return
        self._finish(futures, results, self._ledger.position)

    def _work(self) -> None:
        with suppress(RuntimeError):  # the loop is gone, and with it everyone who waited
            while batch := self._batches.get():
                deque(batch[0], 0)
                self._loop.call_soon_threadsafe(self._finish, *batch[1:], self._ledger.position)
                del batch  # it may be large, and the next may be long in coming
        if self._thread in _abandoned:
            self._ledger.close()
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._end)

    def _finish(self, futures: Futures, results: list[Any], position: int) -> None:
        self.position = position
        self._calls -= len(futures)
        for future, result in zip(futures, results, strict=True):
            self._room.release()
            if future.cancelled():
                continue
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)
        # After the callers just answered have run, so that their next calls join the batch at once.
        self._busy = bool(self._queue) or len(futures) > 1
        if self._busy:
            self._loop.call_soon(self._take_turn)
        self._wake()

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
        self._wake()
