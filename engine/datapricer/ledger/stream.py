"""Decisions as an async stream. It is a cursor into the journal, with no buffer to overflow."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from operator import methodcaller
from typing import Any

from ..events.answers import Decision, read_decision
from ..journal import Entry, Journal
from ..journal.patience import Unavailable
from .writer import Writer

_log = logging.getLogger("datapricer")

_POLL_S = 0.05  # PostgreSQL's notifications would not pass a pooler, and would make all commits take turns
_START_S = 1.0


def _read(journal: Journal, read: Callable[[Journal], Any]) -> Any:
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
            page = await asyncio.to_thread(_read, journal, read)
        cursor += len(page)
        for decision in _decisions(page, market):
            yield decision
        if not page:
            if closed:
                return
            while writer.position == position and not writer.closed:
                await writer.progress()


def of_all_writers(
    journal: Journal, writer: Writer, market: str | None, after: int | None
) -> AsyncIterator[Decision]:
    """Markets commit side by side, in no one order, so it has a cursor in each."""
    start: Future[dict[str, int]] = Future()
    if market is not None and after is not None:
        start.set_result({market: after})
    else:
        # Only the journal knows where "now" is, and another process may commit as soon as this returns.
        thread = ThreadPoolExecutor(1, "datapricer")
        wait([start := thread.submit(_read, journal, methodcaller("markets"))], _START_S)
        thread.shutdown(wait=False)
    return _follow(journal, writer, market, start)


async def _follow(
    journal: Journal, writer: Writer, market: str | None, start: Future[dict[str, int]]
) -> AsyncIterator[Decision]:
    async def ask(method: str, *arguments: object) -> Any:
        warned = False
        while True:
            try:
                return await asyncio.to_thread(_read, journal, methodcaller(method, *arguments))
            except Unavailable as error:
                if writer.closed:
                    raise
                if not warned:
                    _log.warning("the stream of decisions waits: %s", error)
                warned = True
                await asyncio.sleep(10 * _POLL_S)

    seqs = await asyncio.wrap_future(start)
    while True:
        closed, position, moved = writer.closed, writer.position, False
        if market is None:
            ends = await ask("markets") if await ask("position") != sum(seqs.values()) else {}
        else:  # others may go on writing after the engine has closed, so the last round needs an end
            ends = {market: (await ask("markets")).get(market, 0) if closed else seqs.get(market, 0) + 1}
        for name, end in ends.items():
            while (seq := seqs.get(name, 0)) < end and (page := await ask("after_seq", name, seq)):
                seqs[name], moved = seq + len(page), True
                for decision in _decisions(page, market):
                    yield decision
        if closed:
            return
        if not moved and writer.position == position and not writer.closed:
            with suppress(TimeoutError):
                async with asyncio.timeout(_POLL_S):
                    await writer.progress()
