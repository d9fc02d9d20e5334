"""The single writer: a bounded queue on the event loop, and one thread that works it off.

Whatever is waiting when the thread comes free is the next batch, so a lone caller waits for
nobody and many callers share one commit.
"""

import asyncio
from collections import deque
from concurrent.futures import Executor
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from .jobs import Job

if TYPE_CHECKING:
    from .ledger import Ledger

# Sizes are rough counts of the values in a job; a batch of them bounds memory and latency.
EVENT_SIZE = 50
_BATCH_SIZE = 100_000
# With no disk to wait for, a batch this small takes less time than handing it to the thread.
_INLINE_SIZE = 2_000
_INLINE_BUYERS = 10_000


class _Call(NamedTuple):
    job: Job
    size: int
    future: asyncio.Future[Any]


class Writer:
    def __init__(self, ledger: "Ledger", thread: Executor, max_pending: int) -> None:
        self.position = ledger.position  # entries committed, as far as callers have been told
        self.closed = False
        self._ledger = ledger
        self._thread = thread
        self._loop = asyncio.get_running_loop()
        self._room = asyncio.Semaphore(max_pending)
        self._queue: deque[_Call] = deque()
        self._calls = 0  # waiting for room, queued or being worked on
        self._busy = False
        self._progress = asyncio.Event()

    async def call(self, job: Job, size: int) -> Any:
        """If cancelled, the job is dropped while it waits, and done whole once it has begun."""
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
        self._queue.append(_Call(job, size, future))
        if not self._busy:
            self._busy = True
            self._loop.call_soon(self._dispatch)
        return await future

    def _dispatch(self) -> None:
        batch, size = [], 0
        while self._queue and size < _BATCH_SIZE:
            call = self._queue.popleft()
            if call.future.cancelled():
                self._calls -= 1
                self._room.release()
            else:
                batch.append(call)
                size += call.size
        ledger = self._ledger
        if not batch:
            self._finish(batch, [], self.position)
        elif size <= _INLINE_SIZE and not ledger.journal.durable and ledger.buyers <= _INLINE_BUYERS:
            self._finish(batch, ledger.run([call.job for call in batch]), ledger.position)
        else:
            self._thread.submit(self._work, batch)

    def _work(self, batch: list[_Call]) -> None:
        results = self._ledger.run([call.job for call in batch])
        with suppress(RuntimeError):  # the loop is gone, and with it everyone who waited
            self._loop.call_soon_threadsafe(self._finish, batch, results, self._ledger.position)

    def _finish(self, batch: list[_Call], results: list[Any], position: int) -> None:
        self.position = position
        self._calls -= len(batch)
        for (_, _, future), result in zip(batch, results, strict=True):
            self._room.release()
            if future.cancelled():
                continue
            if isinstance(result, Exception):
                future.set_exception(result)
            else:
                future.set_result(result)
        self._busy = bool(self._queue)
        if self._busy:
            # After the callers just answered have run, so that their next calls join the batch.
            self._loop.call_soon(self._dispatch)
        self._wake()

    def _wake(self) -> None:
        self._progress.set()
        self._progress.clear()

    async def progress(self) -> None:
        """Wait until another batch is done, or the writer has closed."""
        await self._progress.wait()

    async def close(self) -> None:
        """Finish every call made so far, then close the ledger."""
        while self._calls or self._busy:
            await self.progress()
        try:
            await self._loop.run_in_executor(self._thread, self._ledger.close)
        finally:
            self.closed = True
            self._thread.shutdown(wait=False)
            self._wake()
