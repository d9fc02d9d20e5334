"""Decisions as an async stream. It is a cursor into the journal, with no buffer to overflow."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import closing

from ..events.answers import Decision, read_decision
from ..journal import Entry, Journal
from .writer import Writer


def _read(journal: Journal, market: str | None, cursor: int) -> list[Entry]:
    # A handle for each page leaves nothing to clean up when a reader just walks away.
    with closing(journal.reader()) as reader:
        return reader.after(cursor) if market is None else reader.after_seq(market, cursor)


async def decisions(
    journal: Journal, writer: Writer, market: str | None, cursor: int, *, by_seq: bool
) -> AsyncIterator[Decision]:
    """`cursor` is a seq in `market` if `by_seq`, or else a position in the whole journal."""
    while True:
        closed, position = writer.closed, writer.position
        page = []
        if by_seq or cursor < position:
            page = await asyncio.to_thread(_read, journal, market if by_seq else None, cursor)
        cursor += len(page)
        for entry in page:
            if entry.type == "dataset" and market in (None, entry.market):
                yield read_decision(entry.answer)
        if not page:
            if closed:
                return
            while writer.position == position and not writer.closed:
                await writer.progress()
