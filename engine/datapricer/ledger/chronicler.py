"""Chronicles of the markets that were last asked about, each brought up to date when it is asked."""

import asyncio
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from time import monotonic
from typing import TypeVar

from ..events.errors import StateError
from ..journal import PAGE_ENTRIES, Journal, still_has
from ..kernel.offers import Workspace
from .chronicle import Chronicle
from .slots import Slots, Threads
from .tape import Tape

T = TypeVar("T")

_MAX_MARKETS = 8
_WAIT_S = 0.5  # after that, a read gets what there is
_STEP_S = 0.02  # between chances for a read


class Chronicler:
    """One thread does both the going on and the reads, so a chronicle needs no lock."""

    def __init__(self, journal: Callable[[], Journal], is_open: Callable[[], bool]) -> None:
        # A lock for each tenant: its chronicles rest during its other long work, which would share the GIL.
        self.pause = Slots("for its tenant's other long reads", 0, each=1, one_for_all=True)
        self._journal, self._is_open = journal, is_open
        self._thread = Threads("to read a market's past", 1, each=1)
        self._tape, self._workspace = Tape(), Workspace()
        self._chronicles: dict[str, Chronicle] = {}  # the one that was read last comes last
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def _blank(self, name: str) -> Chronicle:
        return Chronicle(name, self._workspace, self._tape)

    def _go_on(self, name: str, last: int, for_s: float) -> bool:
        """Whether there is more to do."""
        if not (chronicle := self._chronicles.get(name)):
            return False
        with closing(self._journal().reader()) as journal:
            if chronicle.last_entry and not still_has(journal, chronicle.last_entry):
                chronicle = self._chronicles[name] = self._blank(name)
            counters, end_s = chronicle.counters, monotonic() + for_s
            try:
                while counters.seq < last and monotonic() < end_s:
                    start_s, step = monotonic(), chronicle.step
                    stop = min(counters.seq + step, last)
                    chronicle.advance(journal, stop)
                    was_quick = monotonic() - start_s < 2 * _STEP_S
                    chronicle.step = min(2 * step, PAGE_ENTRIES) if was_quick else max(step // 2, 1)
            except BaseException:
                del self._chronicles[name]  # it may have taken half a run
                raise
        return counters.seq < last

    def _read(self, name: str, last: int, wait_s: float, read: Callable[[Chronicle], T]) -> tuple[T, int]:
        if not last:  # a market that does not exist must not take another's place
            return read(self._blank(name)), 0
        held = self._chronicles.pop(name, None)
        self._chronicles[name] = held or self._blank(name)
        if len(self._chronicles) > _MAX_MARKETS:
            del self._chronicles[next(iter(self._chronicles))]
        self._go_on(name, last, wait_s)
        return read(self._chronicles[name]), self._chronicles[name].counters.seq

    async def _catch_up(self, name: str, last: int) -> None:
        try:
            with suppress(StateError):  # the next read meets it too, and has a caller to tell
                more = True
                while more and self._is_open():
                    async with self.pause.taken():
                        more = await self._thread.run(partial(self._go_on, name, last, _STEP_S))
        finally:
            del self._tasks[name]

    async def read(self, name: str, last: int, read: Callable[[Chronicle], T]) -> tuple[T, float]:
        """With the share that the chronicle has of the events up to `last`. It then goes on unasked."""
        wait_s = 0 if name in self._tasks else _WAIT_S
        result, seq = await self._thread.run(partial(self._read, name, last, wait_s, read))
        if seq < last and name not in self._tasks:
            self._tasks[name] = asyncio.create_task(self._catch_up(name, last))
        return result, min(seq / last, 1) if last else 1
