"""Keeps a market's notes up with its journal whenever they are asked for, and reads them."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from time import monotonic
from typing import NamedTuple, TypeAlias, TypeVar

from ...events.errors import StateError
from ...journal import Journal
from ...ledger.slots import Slots, Threads
from ...ledger.writer import Writer
from ..reading import PATIENCE_S, read_with
from .errors import NotesError, WrongNotes
from .file import NotesFile
from .noter import IDLE_S, Noter
from .queries import MarketNotes
from .tables import progress_of

_log = logging.getLogger("datapricer")

T = TypeVar("T")
Read: TypeAlias = Callable[[Journal, MarketNotes | None], T]

_WAIT_S = 0.5  # after that, a read gets what there is
_REST_S = 5  # after a failure
_WARNINGS_APART_S = 60


class Head(NamedTuple):
    """Where a market ends now."""

    market: str
    seq: int
    money: str | None = None  # its `money_of`, if that is known


class _CatchUp(NamedTuple):
    task: asyncio.Task[None]
    start_s: float


class Notes:
    def __init__(self, writer: Writer, threads: Threads) -> None:
        # A lock for each tenant: its notes rest during its other long work, which would share the GIL.
        self.pause = Slots("for its tenant's other long reads", 0, each=1, one_for_all=True)
        self._writer, self._journal, self._threads = writer, writer.journal, threads
        self._file = NotesFile(writer.journal)
        self._noter = Noter(self._file)
        self._noting = Threads("to take notes", 1, each=1)
        self._catch_ups: dict[str, _CatchUp] = {}
        self._reached: dict[str, int] = {}  # each market's seq, as it was last seen
        self._resting_until_s: dict[str, float] = {}
        self._warned_s = -math.inf
        self._idling: asyncio.TimerHandle | None = None

    async def read(self, head: Head, read: Read[T], *, waits: bool = True) -> T:
        """Something quick. If it `waits`, notes that are behind get a moment. They then go on unasked."""
        await self._follow(head, waits=waits)
        expected = self._reached.get(head.market, 0)
        reading = partial(self.read_now, head, read)
        try:
            result = await self._threads.run(reading, PATIENCE_S)
        finally:
            were_lost = self._reached.get(head.market, 0) < expected
            if were_lost:
                await self._follow(head, waits=waits)
        return await self._threads.run(reading, PATIENCE_S) if were_lost and waits else result

    def read_now(self, head: Head, read: Read[T]) -> T:
        """It blocks. `read` gets None where the market has no notes, or none that can be used."""
        with closing(self._journal.reader()) as journal:
            if head.seq:
                try:
                    return self._read_notes(journal, head, read)
                except NotesError as error:
                    self._reached.pop(head.market, None)
                    if not isinstance(error, WrongNotes):
                        self._warn(error)
            return read(journal, None)

    def _read_notes(self, journal: Journal, head: Head, read: Read[T]) -> T:
        # A connection for each read finds a file that has been deleted or made again.
        with closing(self._file.connect()) as connection, connection.guarded():
            connection.database.execute("BEGIN")  # so that all its queries are of one moment
            progress = progress_of(connection.database, journal, head.market)
            connection.check()
            if progress and progress.seq == head.seq and head.money not in (None, progress.money):
                raise WrongNotes(f"market {head.market!r} has other sums than were noted")
            self._reached[head.market] = progress.seq if progress else 0
            return read(journal, MarketNotes(connection.database, progress) if progress else None)

    async def _follow(self, head: Head, *, waits: bool) -> None:
        market = head.market
        for _ in range(2):  # one that is under way may stop short of this head
            is_resting = monotonic() < self._resting_until_s.get(market, 0)
            if self._reached.get(market, 0) >= head.seq or is_resting:
                return
            if market not in self._catch_ups:
                task = asyncio.create_task(self._catch_up(market, head.seq))
                self._catch_ups[market] = _CatchUp(task, monotonic())
            task, start_s = self._catch_ups[market]
            wait_s = start_s + _WAIT_S - monotonic()
            if not waits or wait_s <= 0:
                return
            await asyncio.wait([task], timeout=wait_s)

    async def _catch_up(self, market: str, last: int) -> None:
        if self._idling:
            self._idling.cancel()
        try:
            try:
                await self._step_until(market, last)
            except WrongNotes:  # they have been removed
                await self._step_until(market, last)
        except (NotesError, StateError) as error:
            self._resting_until_s[market] = monotonic() + _REST_S
            self._warn(error)
        finally:
            del self._catch_ups[market]
            if not self._catch_ups:
                self._idling = asyncio.get_running_loop().call_later(IDLE_S, self._noter.drop_copies)

    async def _step_until(self, market: str, last: int) -> None:
        step = partial(read_with, self._journal, partial(self._noter.step, name=market, last=last))
        reached = 0
        while reached < last and not self._writer.closed:
            async with self.pause.taken():
                reached = await self._noting.run(step)
            self._reached[market] = reached

    async def close(self) -> None:
        """Stop taking notes, and let go of their file."""
        for catch_up in self._catch_ups.values():
            catch_up.task.cancel()
        await self._noting.run(self._noter.close)  # after the step that is under way
        await self._noting.run(self._file.close)

    def _warn(self, error: Exception) -> None:
        if monotonic() > self._warned_s + _WARNINGS_APART_S:
            self._warned_s = monotonic()
            _log.warning("%s: the notes cannot be kept up: %s", self._journal.name, error)
