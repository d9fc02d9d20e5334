"""Prices as server-sent events."""

import asyncio
import logging
from collections import Counter
from contextlib import aclosing, suppress
from functools import cached_property

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from datapricer import StateError
from datapricer.browsing import Audience, Browser, Follower, LostEvent, working_for
from datapricer.journal import Entry

from .figures import Figures
from .replies import GUARDS, UNCACHED, send_body, unavailable
from .tokens import Access

_log = logging.getLogger("datapricer")

MAX_CLIENTS, MAX_FOR_A_TOKEN = 2048, 512
SURE_FOR_A_TOKEN = 16  # whatever the other tokens have open
_HEADERS = (b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no"), UNCACHED, *GUARDS
_STILL_HERE = b":\n\n"


def _price_frames(prices: list[Entry]) -> bytes:
    return b"".join(b"id: %d\ndata: %s\n\n" % (price.seq, price.answer) for price in prices)


def _id_frame(seq: int) -> bytes:
    """It tells a client where to resume. With no data, it is no event."""
    return b": prices after seq %d\nid: %d\n\n" % (seq, seq)


class Streams:
    def __init__(self, browser: Browser, figures: Figures) -> None:
        self.closing = asyncio.Event()
        self._browser, self._figures = browser, figures
        self._clients = Counter[Access]()

    @cached_property
    def _audience(self) -> Audience:
        """Made at its first use, as the engine may open after this was made."""
        return self._browser.audience(_price_frames)

    async def _speak(self, follower: Follower, send: Send) -> None:
        try:
            await send_body(send, _id_frame(follower.place.seq), more=True)
            async with aclosing(self._audience.prices(follower)) as pages:
                async for frames in pages:
                    await send_body(send, frames or _STILL_HERE, more=True)
        except StateError as error:
            _log.error("a stream of prices ends: %s", error)
            if isinstance(error, LostEvent):
                # With the id that it has, the client would come back and skip those prices after all.
                with suppress(StateError):
                    kept = await self._audience.last_kept(follower)
                    await send_body(send, _id_frame(kept), more=True)

    async def serve(
        self, access: Access, market: str, follower: Follower, receive: Receive, send: Send
    ) -> None:
        async def listen() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass

        figures = self._figures.of(market)
        self._clients[access] += 1
        figures.streams += 1
        tasks: list[asyncio.Task[object]] = []
        done: set[asyncio.Task[object]] = set()
        try:
            await send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
            with working_for(access):
                tasks.append(asyncio.create_task(self._speak(follower, send)))
            tasks += map(asyncio.create_task, (listen(), self.closing.wait()))
            with suppress(asyncio.CancelledError):  # how a host's server ends it, and then logs as a fault
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            figures.streams -= 1
            self._clients[access] -= 1
            for task in tasks:
                task.cancel()
        with suppress(OSError):  # a client that reads nothing, or how some servers tell of one that has gone
            for task in done:
                task.result()
            await send_body(send, b"", more=False)

    def _has_room_for(self, access: Access) -> bool:
        own = self._clients[access]
        return own < MAX_FOR_A_TOKEN and (self._clients.total() < MAX_CLIENTS or own < SURE_FOR_A_TOKEN)

    async def reply(self, access: Access, market: str, seq: int, end: int) -> Response:
        follower = await self._audience.follower(market, seq, end)
        if not self._has_room_for(access):
            raise unavailable(
                f"too many streams: at most {MAX_FOR_A_TOKEN} for a token, and {MAX_CLIENTS} in all"
            )
        return _Stream(self, access, market, follower)


class _Stream(Response):
    status_code = 200

    def __init__(self, streams: Streams, access: Access, market: str, follower: Follower) -> None:
        self._streams, self._access, self._market, self._follower = streams, access, market, follower

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] == "HEAD":
            await send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
            await send({"type": "http.response.body"})
        else:
            await self._streams.serve(self._access, self._market, self._follower, receive, send)
