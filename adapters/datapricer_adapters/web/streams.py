"""Prices as server-sent events.

A client is a cursor into the journal, so one that is slow holds a page and no more. A token's clients at the
same place share one read. Tokens take turns at catching up, so pricing keeps most of the time.
"""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import NamedTuple

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from datapricer import StateError
from datapricer.browsing import Browser, Listing, LostEvent, Slots, Unavailable, bookmark, working_for
from datapricer.journal import PAGE_ENTRIES, Entry

from .figures import Figures
from .replies import GUARDS, UNCACHED, send_body, unavailable
from .tokens import Access

_log = logging.getLogger("datapricer")

MAX_CLIENTS, MAX_FOR_A_TOKEN = 2048, 512
SURE_FOR_A_TOKEN = 16  # whatever the other tokens have open
_PAGE_BYTES = 2**17
_PAGES_KEPT, _KEPT_S = 64, 3
_SENDS = 4  # for a token, in one pass of the event loop
_PAUSE_S = 0.0005  # for each client, between looks: it bounds the share of time that goes to waking them
_QUIET_S = 15  # a proxy may take a longer silence for a dead connection
_LEAP = 50_000  # events that one read may look through for prices
_BOOKMARKS, _FIRST_BOOKMARKS_BACK = 32, (4096, 256, 16, 0)
_HEADERS = (b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no"), UNCACHED, *GUARDS


class Place(NamedTuple):
    market: str
    seq: int
    last: Entry | None  # a bookmark of the event with that seq, if there is one


class Page(NamedTuple):
    frames: bytes
    reached: Place


@dataclass
class _Share:
    """What one token's clients have in common."""

    clients: int = 0
    reads: dict[Place, asyncio.Task[Page]] = field(default_factory=dict)  # the latest
    sending: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_SENDS))


class _Cursor:
    """A client's place, and some earlier ones to go back to if the state loses events."""

    def __init__(self, market: str, seq: int, bookmarks: list[Entry]) -> None:
        self.bookmarks = bookmarks
        last = bookmarks[-1] if bookmarks and bookmarks[-1].seq == seq else None
        self.place = Place(market, seq, last)

    def move(self, place: Place) -> None:
        self.place = place
        if place.last:
            self.bookmarks.append(place.last)
        if len(self.bookmarks) > _BOOKMARKS:
            del self.bookmarks[1 : _BOOKMARKS // 2 : 2]  # the older they are, the further apart


def _id_frame(seq: int) -> bytes:
    """It tells a client where to resume. With no data, it is no event."""
    return b": prices after seq %d\nid: %d\n\n" % (seq, seq)


class Streams:
    def __init__(self, browser: Browser, figures: Figures) -> None:
        self.closing = asyncio.Event()
        self._browser, self._figures = browser, figures
        self._shares: dict[Access, _Share] = {}  # of the tokens that have a stream open
        self._clients = 0
        self._catching_up = Slots("for a stream to catch up", 2, each=1)

    async def _read(self, start: Place, end: int) -> Page:
        listing = Listing(start.market, "dataset", start.seq, PAGE_ENTRIES, last=min(start.seq + _LEAP, end))
        frames, last = bytearray(), None
        for last in await self._browser.next_prices(listing, start.last):
            if last.type == "dataset":
                frames += b"id: %d\ndata: %s\n\n" % (last.seq, last.answer)
            if len(frames) >= _PAGE_BYTES:
                break
        reached = Place(start.market, last.seq, bookmark(last)) if last else start
        return Page(bytes(frames), reached)

    async def _read_in_turn(self, start: Place, end: int) -> Page:
        release = await self._catching_up.take()
        start_s = monotonic()
        try:
            return await self._read(start, end)
        finally:
            rest_s = min(3 * (monotonic() - start_s), 0.1)
            asyncio.get_running_loop().call_later(rest_s, release)

    async def _page(self, share: _Share, start: Place, end: int, *, behind: bool) -> Page:
        def expire(done: asyncio.Task[Page]) -> None:
            page = None if done.cancelled() or done.exception() else done.result()
            if page and page.reached != start and len(page.frames) <= 2 * _PAGE_BYTES:
                done.get_loop().call_later(_KEPT_S, share.reads.pop, start, None)
            else:
                share.reads.pop(start, None)

        if not (read := share.reads.get(start)):
            read = asyncio.create_task(self._read_in_turn(start, end) if behind else self._read(start, end))
            read.add_done_callback(expire)
            share.reads[start] = read
            if len(share.reads) > _PAGES_KEPT:
                del share.reads[next(iter(share.reads))]
        page = await asyncio.shield(read)
        async with share.sending:
            await asyncio.sleep(0)
        return page

    async def _frames_until(self, end: int, share: _Share, cursor: _Cursor) -> AsyncGenerator[bytes, None]:
        """It reads at least once, which shows whether the state still has the cursor's event."""
        behind = end - cursor.place.seq > PAGE_ENTRIES
        with suppress(Unavailable):  # an outage or a long queue, which the next look may find over
            while True:
                page = await self._page(share, cursor.place, end, behind=behind)
                if page.reached == cursor.place:
                    return
                cursor.move(page.reached)
                if page.frames:
                    yield page.frames
                if page.reached.seq >= end:
                    return
                behind = end - page.reached.seq > PAGE_ENTRIES or len(page.frames) >= _PAGE_BYTES

    async def _frames(self, share: _Share, cursor: _Cursor) -> AsyncGenerator[bytes, None]:
        yield _id_frame(cursor.place.seq)
        sent_s, closed = monotonic(), False
        while not closed:
            ends, closed = await self._browser.ends()
            end = ends.get(cursor.place.market, 0)
            quiet = monotonic() > sent_s + _QUIET_S
            if quiet:
                yield b":\n\n"
                sent_s = monotonic()
            may_be_lost = cursor.place.last and (end < cursor.place.seq or quiet)
            if end > cursor.place.seq or may_be_lost:
                async for frames in self._frames_until(end, share, cursor):
                    yield frames
                    sent_s = monotonic()
            # A token with few clients does not pause for the many of another.
            await asyncio.sleep(_PAUSE_S * min(share.clients * len(self._shares), self._clients))

    async def _speak(self, share: _Share, cursor: _Cursor, send: Send) -> None:
        try:
            async with aclosing(self._frames(share, cursor)) as pages:
                async for frames in pages:
                    await send_body(send, frames, more=True)
        except StateError as error:
            _log.error("a stream of prices ends: %s", error)
            if isinstance(error, LostEvent):
                # With the id that it has, the client would come back and skip those prices after all.
                with suppress(StateError):
                    kept = await self._browser.last_kept(cursor.bookmarks)
                    await send_body(send, _id_frame(kept), more=True)

    async def serve(self, access: Access, cursor: _Cursor, receive: Receive, send: Send) -> None:
        async def listen() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        share, figures = self._shares.setdefault(access, _Share()), self._figures.of(cursor.place.market)
        self._clients += 1
        share.clients += 1
        figures.streams += 1
        tasks: list[asyncio.Task[object]] = []
        done: set[asyncio.Task[object]] = set()
        try:
            await send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
            with working_for(access):
                tasks.append(asyncio.create_task(self._speak(share, cursor, send)))
            tasks += map(asyncio.create_task, (listen(), self.closing.wait()))
            with suppress(asyncio.CancelledError):  # how a host's server ends it, and then logs as a fault
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            figures.streams -= 1
            self._clients -= 1
            share.clients -= 1
            if not share.clients:
                del self._shares[access]
            for task in tasks:
                task.cancel()
        with suppress(OSError):  # a client that reads nothing, or how some servers tell of one that has gone
            for task in done:
                task.result()
            await send_body(send, b"", more=False)

    def _has_room_for(self, access: Access) -> bool:
        own = self._shares[access].clients if access in self._shares else 0
        return own < MAX_FOR_A_TOKEN and (self._clients < MAX_CLIENTS or own < SURE_FOR_A_TOKEN)

    async def reply(self, access: Access, market: str, seq: int, end: int) -> Response:
        bookmarks = []
        if end - seq < PAGE_ENTRIES:  # one that is further behind is about to read many pages anyway
            bookmarks = await self._browser.bookmarks(market, [seq - back for back in _FIRST_BOOKMARKS_BACK])
        if not self._has_room_for(access):
            raise unavailable(
                f"too many streams: at most {MAX_FOR_A_TOKEN} for a token, and {MAX_CLIENTS} in all"
            )
        return _Stream(self, access, _Cursor(market, seq, bookmarks))


class _Stream(Response):
    status_code = 200

    def __init__(self, streams: Streams, access: Access, cursor: _Cursor) -> None:
        self._streams, self._access, self._cursor = streams, access, cursor

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":
            await send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
            await send({"type": "http.response.body"})
        else:
            await self._streams.serve(self._access, self._cursor, receive, send)
