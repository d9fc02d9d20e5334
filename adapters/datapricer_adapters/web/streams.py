"""Prices as server-sent events.

A client is a cursor into the journal, so one that is slow holds a page and no more. Those at the same place
share one read. Sends take turns, as do the reads of those who are behind, so pricing keeps most of the time.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncGenerator, Hashable
from contextlib import aclosing, suppress
from time import monotonic

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from datapricer import StateError
from datapricer.browsing import Browser, Listing

from .replies import GUARDS, UNCACHED, unavailable

_log = logging.getLogger("datapricer")

MAX_CLIENTS, MAX_FOR_A_TOKEN = 2048, 512
_PAGE_PRICES, _PAGE_BYTES = 512, 2**17
_PAGES_KEPT, _KEPT_S = 64, 3
_SENDS = 4  # in one turn of the event loop
_PAUSE_S = 0.0005  # for each client, between looks: it bounds the share of time that goes to waking them
_QUIET_S = 15  # a proxy may take a longer silence for a dead connection
_HEADERS = (b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no"), UNCACHED, *GUARDS


class Streams:
    def __init__(self, browser: Browser) -> None:
        self.closing = asyncio.Event()
        self._browser = browser
        self._clients = Counter[Hashable]()
        self._reads: dict[object, asyncio.Task[tuple[bytes, int]]] = {}  # the latest, by market and seq
        self._catching_up, self._sending = asyncio.Lock(), asyncio.Semaphore(_SENDS)

    async def _read(self, listing: Listing) -> tuple[bytes, int]:
        """The frames, and the seq that they reach."""
        (entries, more), frames = await self._browser.next_page(listing), bytearray()
        for entry in entries:
            frames += b"id: %d\ndata: %s\n\n" % (entry.seq, entry.answer)
            if len(frames) >= _PAGE_BYTES:
                return bytes(frames), entry.seq
        return bytes(frames), entries[-1].seq if more else listing.last

    async def _read_in_turn(self, listing: Listing) -> tuple[bytes, int]:
        async with self._catching_up:
            start_s = monotonic()
            page = await self._read(listing)
            await asyncio.sleep(min(3 * (monotonic() - start_s), 0.1))
            return page

    async def _page(self, listing: Listing, *, behind: bool) -> tuple[bytes, int]:
        def expire(done: asyncio.Task[tuple[bytes, int]]) -> None:
            unfit = done.cancelled() or done.exception() or len(done.result()[0]) > 2 * _PAGE_BYTES
            done.get_loop().call_later(0 if unfit else _KEPT_S, self._reads.pop, place, None)

        if not (read := self._reads.get(place := (listing.market, listing.past))):
            read = asyncio.create_task((self._read_in_turn if behind else self._read)(listing))
            read.add_done_callback(expire)
            self._reads[place] = read
            if len(self._reads) > _PAGES_KEPT:
                del self._reads[next(iter(self._reads))]
        page = await asyncio.shield(read)
        async with self._sending:
            await asyncio.sleep(0)
        return page

    async def _frames(self, market: str, seq: int) -> AsyncGenerator[bytes, None]:
        yield b": prices after seq %d\n\n" % seq
        sent_s, closed, behind = monotonic(), False, True
        while not closed:
            ends, closed = await self._browser.ends()
            end = ends.get(market, 0)
            while seq < end:
                frames, seq = await self._page(
                    Listing(market, "dataset", seq, _PAGE_PRICES, last=end), behind=behind
                )
                if frames:
                    yield frames
                    sent_s, behind = monotonic(), True
            if monotonic() > sent_s + _QUIET_S:
                yield b":\n\n"
                sent_s = monotonic()
            behind = False
            await asyncio.sleep(_PAUSE_S * self._clients.total())

    async def serve(self, client: Hashable, market: str, seq: int, receive: Receive, send: Send) -> None:
        async def speak() -> None:
            try:
                async with aclosing(self._frames(market, seq)) as pages:
                    async for frames in pages:
                        await send({"type": "http.response.body", "body": frames, "more_body": True})
            except StateError as error:
                _log.error("a stream of prices ends: %s", error)

        async def listen() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        self._clients[client] += 1
        tasks: list[asyncio.Task[object]] = []
        done: set[asyncio.Task[object]] = set()
        try:
            await send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
            tasks += map(asyncio.create_task, (speak(), listen(), self.closing.wait()))
            with suppress(asyncio.CancelledError):  # how a host's server ends it, and then logs as a fault
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._clients[client] -= 1
            for task in tasks:
                task.cancel()
        with suppress(OSError):  # how some servers tell of a client that has gone
            for task in done:
                task.result()
            await send({"type": "http.response.body"})

    def reply(self, client: Hashable, market: str, seq: int) -> Response:
        if self._clients[client] >= MAX_FOR_A_TOKEN or self._clients.total() >= MAX_CLIENTS:
            raise unavailable(
                f"too many streams: at most {MAX_FOR_A_TOKEN} for a token, and {MAX_CLIENTS} in all"
            )
        return _Stream(self, client, market, seq)


class _Stream(Response):
    def __init__(self, streams: Streams, client: Hashable, market: str, seq: int) -> None:
        self._streams, self._asked = streams, (client, market, seq)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":
            await send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
            await send({"type": "http.response.body"})
        else:
            await self._streams.serve(*self._asked, receive, send)
