"""Decisions as an async stream. It is a cursor into the journal, with no buffer to overflow."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from operator import methodcaller
from time import monotonic
from typing import Any, TypeAlias, TypeVar

from ..events.answers import Decision, read_decision
from ..events.errors import StateError
from ..journal import Entry, Journal, bookmark, still_has
from ..journal.patience import Unavailable
from .writer import Writer

_log = logging.getLogger("datapricer")

_POLL_S = 0.05  # PostgreSQL's notifications would not pass a pooler, and would make all commits take turns

T = TypeVar("T")
Seqs: TypeAlias = dict[str, int]  # by market


class LostEvent(StateError):
    """The state no longer has an event that a stream has passed, so later events reuse its seq."""


def read_with(journal: Journal, read: Callable[[Journal], T]) -> T:
    # A handle for each page leaves nothing to clean up when a reader just walks away.
    with closing(journal.reader()) as reader:
        return read(reader)


def _decisions(page: list[Entry], market: str | None) -> Iterator[Decision]:
    return (read_decision(e.answer) for e in page if e.type == "dataset" and market in (None, e.market))


async def decisions(
    journal: Journal, writer: Writer, market: str | None, cursor: int, *, by_seq: bool
) -> AsyncIterator[Decision]:
    """Of the only writer. `cursor` is a seq in `market` if `by_seq`, or else a position in the journal."""
    while True:
        closed, position = writer.closed, writer.position
        page = []
        if by_seq or cursor < position:
            read = methodcaller("after_seq", market, cursor) if by_seq else methodcaller("after", cursor)
            page = await asyncio.to_thread(read_with, journal, read)
        cursor += len(page)
        for decision in _decisions(page, market):
            yield decision
        if not page:
            if closed:
                return
            while writer.position == position and not writer.closed:
                await writer.progress()


class Watch:
    """Streams that poll, as those of one of many writers must. Markets commit side by side, in no one
    order, so a stream has a cursor in each. They share one look at where the markets end, and one thread,
    which may have to wait."""

    def __init__(self, journal: Journal, writer: Writer) -> None:
        self._journal, self._writer = journal, writer
        self._thread = ThreadPoolExecutor(1, "datapricer-streams")
        self._looking: asyncio.Task[tuple[Seqs, bool]] | None = None
        self._ends: Seqs = {}
        self._pause_s = _POLL_S

    async def _ask(self, read: Callable[[Journal], Any]) -> Any:
        warned = False
        while True:
            try:
                return await asyncio.wrap_future(self._thread.submit(read_with, self._journal, read))
            except Unavailable as error:
                if self._writer.closed:
                    raise
                if not warned:
                    _log.warning("the stream of decisions waits: %s", error)
                warned = True
                await asyncio.sleep(10 * _POLL_S)

    async def _look(self) -> tuple[Seqs, bool]:
        await asyncio.sleep(0 if self._writer.closed else self._pause_s)
        closed, start_s = self._writer.closed, monotonic()
        if await self._ask(methodcaller("position")) != sum(self._ends.values()):
            self._ends = await self._ask(methodcaller("markets"))
        # With very many markets a look is dear, and so comes less often.
        self._pause_s = min(max(_POLL_S, 4 * (monotonic() - start_s)), 1)
        return self._ends, closed

    async def look(self) -> tuple[Seqs, bool]:
        """Where the markets end after a short pause, and whether the engine had closed by then."""
        if not self._looking or self._looking.done():
            self._looking = asyncio.create_task(self._look())
            # All who wait for it may have left by the time that it fails.
            self._looking.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(self._looking)

    def decisions(self, market: str | None, after: int | None) -> AsyncIterator[Decision]:
        if market is not None and after is not None:
            return self._follow(market, {market: after})
        # Only the journal knows where "now" is, and another process may commit as soon as this returns.
        return self._follow(market, read_with(self._journal, methodcaller("markets")))

    async def _follow(self, market: str | None, seqs: Seqs) -> AsyncIterator[Decision]:
        lasts, closed = dict[str, Entry](), False
        while not closed:
            ends, closed = await self.look()
            for name in list(ends | seqs) if market is None else [market]:
                while (seq := seqs.get(name, 0)) != (end := ends.get(name, 0)):
                    if not (page := await self._ask(partial(_next_page, name, seq, lasts.get(name)))):
                        break
                    seqs[name], lasts[name] = page[-1].seq, bookmark(page[-1])
                    for decision in _decisions(page, market):
                        yield decision
                    if seqs[name] > end:
                        break


def check_kept(last: Entry | None, reader: Journal) -> None:
    """Of a bookmark, after the read of what follows it."""
    if last and not still_has(reader, last):
        raise LostEvent(
            f"{reader.name}: market {last.market!r} has lost event {last.seq}, which this stream has passed"
        )


def _next_page(market: str, seq: int, last: Entry | None, reader: Journal) -> list[Entry]:
    page = reader.after_seq(market, seq)
    check_kept(last, reader)
    return page
