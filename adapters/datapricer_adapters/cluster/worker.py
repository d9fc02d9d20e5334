"""The serving loop on a worker's share of a cluster's markets."""

import re
import secrets
import socket
from collections.abc import Collection
from contextlib import AbstractAsyncContextManager

from datapricer import Engine

from ..brokers.address import Broker
from ..brokers.base import Feed
from ..serving.service import Service
from .feed import Member, open_feed
from .journal import JetStreamJournal


class Worker(Service):
    """`engine` is open on `journal`."""

    def __init__(
        self,
        engine: Engine,
        journal: JetStreamJournal,
        broker: Broker,
        *,
        lease_s: int,
        prefix: str,
        http: tuple[str, int] | None = None,
    ) -> None:
        host = re.sub(r"[^A-Za-z0-9-]", "_", socket.gethostname())[:64]
        name = f"{host}-{secrets.token_hex(4)}"
        super().__init__(engine, broker, prefix=prefix, client_id=name, http=http)
        self._journal, self._member = journal, Member(name, lease_s, self._on_share, self._on_loss)
        self._monitor.shards = 0

    def _open_feed(self) -> AbstractAsyncContextManager[Feed]:
        return open_feed(self._broker, self._topics, self._member)

    def _on_share(self, shards: int) -> None:
        self._monitor.shards = shards

    def _on_loss(self, markets: Collection[str]) -> None:
        self._journal.surrender(markets)
        for market in markets:
            self._monitor.revenue.pop(market, None)
