"""The serving loop on a worker's share of a cluster's markets."""

import asyncio
import logging
import math
import re
import secrets
import socket
import time
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, closing, suppress

from datapricer import Engine, StateError

from ..brokers.address import Broker
from ..brokers.base import TIMEOUT_S, BrokerError, Feed, Lost
from ..brokers.nats.link import open_link
from ..serving.service import Service
from .feed import SharedFeed
from .journal import JetStreamJournal
from .owner import Member
from .streams import prepare_cluster

_log = logging.getLogger("datapricer")


class Worker(Service):
    """`engine` is open on `journal`. `compiled` is set once no price would wait for the compiler."""

    def __init__(
        self,
        engine: Engine,
        journal: JetStreamJournal,
        broker: Broker,
        *,
        lease_s: int,
        prefix: str,
        http: tuple[str, int] | None = None,
        compiled: asyncio.Event | None = None,
    ) -> None:
        host = re.sub(r"[^A-Za-z0-9-]", "_", socket.gethostname())[:64]
        name = f"{host}-{secrets.token_hex(4)}"
        super().__init__(engine, broker, prefix=prefix, client_id=name, http=http)
        self._journal, self._member = journal, Member(name, lease_s, self._on_share, self._on_loss)
        self._compiled = compiled
        self._monitor.shards = 0
        self._stream, self._answers_stored, self._trusted_until_s = "", True, -math.inf

    @asynccontextmanager
    async def _open_feed(self) -> AsyncIterator[Feed]:
        async with open_link(self._broker, private=True) as link:
            # Looking everything over needs every leader, so it is left out while an election may be on.
            prepared = time.monotonic() > self._trusted_until_s
            if prepared:
                self._stream = await prepare_cluster(link, self._topics, self._seqs)
                self._answers_stored = link.stored
            if not self._subscribed.is_set():
                await self._wait_for_compiler()
            link.stored, start_s = self._answers_stored, time.monotonic()
            feed = SharedFeed(link, self._stream, self._topics, self._member)
            try:
                await feed.owner.join()
                yield feed
            finally:
                if prepared or time.monotonic() - start_s > 2 * TIMEOUT_S:  # all was well until now
                    self._trusted_until_s = time.monotonic() + TIMEOUT_S
                await feed.owner.stop()
            with suppress(Lost, BrokerError):
                await feed.owner.leave()

    async def _wait_for_compiler(self) -> None:
        """Joining takes markets from workers that answer, and those markets should not wait for it."""
        if self._compiled is None or self._compiled.is_set():
            return
        if await self._seqs():
            _log.info("waiting for the compiler before taking any markets")
            await self._compiled.wait()

    async def _seqs(self) -> dict[str, int]:
        """Without reading the markets back, which are mostly other workers'."""

        def read() -> dict[str, int]:
            with closing(self._journal.reader()) as reader:
                return reader.markets()

        try:
            return await asyncio.to_thread(read)
        except StateError as error:
            raise Lost(str(error)) from None

    def _on_share(self, shards: int) -> None:
        self._monitor.shards = shards

    def _on_loss(self, markets: Collection[str]) -> None:
        self._journal.surrender(markets)
        for market in markets:
            self._monitor.takings.pop(market, None)
