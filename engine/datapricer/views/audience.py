"""Many tenants' followers on one server.

A slow client holds a page and no more. A tenant's clients at the same place share one read. Tenants take
turns at catching up, so pricing keeps most of the time.
"""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Hashable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from ..journal import PAGE_ENTRIES, Entry, Journal
from ..journal.patience import Unavailable
from ..ledger.slots import Slots, Threads
from ..ledger.turns import current_tenant
from ..ledger.writer import Writer
from .follower import Follower, Page, Place, first_bookmarks, read_page
from .reading import PATIENCE_S, read_with
from .watch import Watch

_PAGE_BYTES = 2**17
_PAGES_KEPT = 64
_KEPT_S = 3
_SENDS = 4  # for a tenant, in one pass of the event loop
_PAUSE_S = 0.0005  # for each client, between looks: it bounds the share of time that goes to waking them
_QUIET_S = 15  # a proxy may take a longer silence for a dead connection


@dataclass
class _Share:
    """What one tenant's clients have in common."""

    clients: int = 0
    reads: dict[Place, asyncio.Task[Page[bytes]]] = field(default_factory=dict)  # the latest
    sending: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(_SENDS))

    def keep(self, start: Place, read: asyncio.Task[Page[bytes]]) -> None:
        self.reads[start] = read
        if len(self.reads) > _PAGES_KEPT:
            del self.reads[next(iter(self.reads))]
        read.add_done_callback(partial(self._expire, start))

    def _expire(self, start: Place, read: asyncio.Task[Page[bytes]]) -> None:
        page = None if read.cancelled() or read.exception() else read.result()
        if page and page.reached != start and page.size_bytes <= 2 * _PAGE_BYTES:
            read.get_loop().call_later(_KEPT_S, self.reads.pop, start, None)
        else:
            self.reads.pop(start, None)


class Audience:
    """It goes on reading once the engine has closed, as a stream ends only after the last price."""

    def __init__(self, writer: Writer, threads: Threads, form: Callable[[list[Entry]], bytes]) -> None:
        """`form` turns a page of prices into what is sent, once for all the clients who get it."""
        self._journal, self._threads, self._form = writer.journal, threads, form
        self._watch = Watch(writer)
        self._shares: dict[Hashable, _Share] = {}  # of the tenants that have a client
        self._clients = 0
        self._catching_up = Slots("for a stream to catch up", 2, each=1)

    async def follower(self, market: str, seq: int, end: int) -> Follower:
        """One that begins after `seq`, in a market that now ends at `end`."""
        if end - seq >= PAGE_ENTRIES:  # it is about to get bookmarks from many pages
            return Follower(market, seq)
        read = partial(first_bookmarks, market=market, seq=seq)
        bookmarks = await self._threads.run(partial(read_with, self._journal, read), PATIENCE_S)
        return Follower(market, seq, bookmarks)

    async def last_kept(self, follower: Follower) -> int:
        """Where a client can resume after a `LostEvent`."""
        return await self._threads.run(partial(read_with, self._journal, follower.last_kept), PATIENCE_S)

    async def prices(self, follower: Follower) -> AsyncGenerator[bytes, None]:
        """Pages until the engine closes. An empty one says that it has long been quiet."""
        assert follower.place.market is not None
        with self._joined() as share:
            sent_s, closed = monotonic(), False
            while not closed:
                ends, closed = await self._watch.look()
                end = ends.get(follower.place.market, 0)
                quiet = monotonic() > sent_s + _QUIET_S
                if quiet:
                    yield b""
                    sent_s = monotonic()
                async with aclosing(follower.pages(end, self._reader(share), recheck=quiet)) as pages:
                    async for page in pages:
                        yield page.prices
                        sent_s = monotonic()
                # A tenant with few clients does not pause for the many of another.
                await asyncio.sleep(_PAUSE_S * min(share.clients * len(self._shares), self._clients))

    @contextmanager
    def _joined(self) -> Iterator[_Share]:
        tenant = current_tenant.get()
        share = self._shares.setdefault(tenant, _Share())
        share.clients += 1
        self._clients += 1
        try:
            yield share
        finally:
            self._clients -= 1
            share.clients -= 1
            if not share.clients:
                del self._shares[tenant]

    def _reader(self, share: _Share) -> Callable[[Place, int], Awaitable[Page[bytes]]]:
        """For one client, between two looks."""
        was_full = False

        async def read(start: Place, end: int) -> Page[bytes]:
            nonlocal was_full
            if start not in share.reads:
                behind = was_full or end - start.seq > PAGE_ENTRIES
                reading = self._read_in_turn(start, end) if behind else self._read(start, end)
                share.keep(start, asyncio.create_task(reading))
            try:
                page = await asyncio.shield(share.reads[start])
            except Unavailable:  # an outage or a long queue, which the next look may find over
                return Page(b"", 0, start)
            was_full = page.size_bytes >= _PAGE_BYTES
            async with share.sending:
                await asyncio.sleep(0)
            return page

        return read

    async def _read(self, start: Place, end: int) -> Page[bytes]:
        def read(journal: Journal) -> Page[bytes]:
            return read_page(journal, start, end, self._form, _PAGE_BYTES)

        return await self._threads.run(partial(read_with, self._journal, read), PATIENCE_S)

    async def _read_in_turn(self, start: Place, end: int) -> Page[bytes]:
        release = await self._catching_up.take()
        start_s = monotonic()
        try:
            return await self._read(start, end)
        finally:
            rest_s = min(3 * (monotonic() - start_s), 0.1)
            asyncio.get_running_loop().call_later(rest_s, release)
