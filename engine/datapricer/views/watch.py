"""How followers learn that the journal has grown, and the library's stream of decisions."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import monotonic
from typing import NamedTuple, TypeVar

from ..events.answers import Decision, read_decision
from ..journal import Entry, Journal, LockingJournal
from ..journal.patience import Unavailable
from ..ledger.writer import Writer
from .follower import Follower, Page, Place, read_page
from .reading import read_with

_log = logging.getLogger("datapricer")

T = TypeVar("T")

_POLL_S = 0.05  # PostgreSQL's notifications would not pass a pooler, and would make all commits take turns


class Look(NamedTuple):
    ends: dict[str, int]  # each market's last seq
    closed: bool  # whether the engine had closed before the look, so that no more is to come


class Watch:
    """Its followers share one look at where the markets end, and one thread, which may have to wait."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._thread = ThreadPoolExecutor(1, "datapricer-streams")
        self._looking: asyncio.Task[Look] | None = None
        self._ends: dict[str, int] = {}
        self._pause_s = _POLL_S

    async def _read_patiently(self, read: Callable[[Journal], T]) -> T:
        """It waits out an outage, unless the engine closes."""
        warned = False
        while True:
            try:
                return await asyncio.wrap_future(self._thread.submit(read_with, self._writer.journal, read))
            except Unavailable as error:
                if self._writer.closed:
                    raise
                if not warned:
                    _log.warning("the stream of decisions waits: %s", error)
                warned = True
                await asyncio.sleep(10 * _POLL_S)

    def _read_ends(self, journal: Journal) -> dict[str, int]:
        unchanged = journal.position() == sum(self._ends.values())
        return self._ends if unchanged else journal.markets()

    async def _look(self) -> Look:
        await asyncio.sleep(0 if self._writer.closed else self._pause_s)
        closed = self._writer.closed
        start_s = monotonic()
        self._ends = await self._read_patiently(self._read_ends)
        # With very many markets a look is dear, and so comes less often.
        self._pause_s = min(max(_POLL_S, 4 * (monotonic() - start_s)), 1)
        return Look(self._ends, closed)

    async def look(self) -> Look:
        """After a short pause."""
        if not self._looking or self._looking.done():
            self._looking = asyncio.create_task(self._look())
            # All who wait for it may have left by the time that it fails.
            self._looking.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self._looking)

    def decisions(self, market: str | None, after: int | None) -> AsyncIterator[Decision]:
        """As `Engine.decisions`. The stream begins at this call, not when it is first read."""
        journal = self._writer.journal
        if not isinstance(journal, LockingJournal):
            follower = Follower(None, self._writer.position) if after is None else Follower(market, after)
            return self._decisions(market, self._own_ends(follower))
        if market is not None and after is not None:
            starts = {market: after}
        else:
            # Only the journal knows where "now" is, and another process may commit as soon as this returns.
            starts = read_with(journal, lambda reader: reader.markets())
        return self._decisions(market, self._shared_ends(market, starts))

    async def _own_ends(self, follower: Follower) -> AsyncIterator[tuple[Follower, int]]:
        """The only writer knows at once of each commit. No market's seq is past its position."""
        writer = self._writer
        closed = False
        while not closed:
            closed, position = writer.closed, writer.position
            yield follower, position
            while writer.position == position and not writer.closed:
                await writer.progress()

    async def _shared_ends(
        self, market: str | None, starts: dict[str, int]
    ) -> AsyncIterator[tuple[Follower, int]]:
        """Many writers commit side by side, in no one order, so each market has its own follower."""
        followers: dict[str, Follower] = {}
        closed = False
        while not closed:
            ends, closed = await self.look()
            names = list(ends | followers) if market is None else [market]
            for name in names:
                start, end = starts.get(name, 0), ends.get(name, 0)
                if name not in followers and end > start:
                    followers[name] = Follower(name, start)
                if name in followers and followers[name].place.seq != end:
                    yield followers[name], end

    async def _decisions(
        self, market: str | None, ends: AsyncIterator[tuple[Follower, int]]
    ) -> AsyncIterator[Decision]:
        def answers_of(prices: list[Entry]) -> list[bytes]:
            return [entry.answer for entry in prices if market in (None, entry.market)]

        async def read(start: Place, end: int) -> Page[list[bytes]]:
            return await self._read_patiently(partial(read_page, start=start, end=end, form=answers_of))

        async for follower, end in ends:
            async for page in follower.pages(end, read):
                for answer in page.prices:
                    yield read_decision(answer)
