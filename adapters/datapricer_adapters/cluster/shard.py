"""A shard that this worker reads, from its first event that is not acknowledged."""

import asyncio
import time

from ..brokers.base import TIMEOUT_S, BrokerError, Lost
from ..brokers.nats import shards
from ..brokers.nats.connection import Connection
from ..brokers.nats.puller import Puller
from .roster import Roster

_RESET_S, _PAUSE_S = 1, 0.2


class Shard:
    """Its consumer is reset, not replaced: while a server is down, making one takes an election."""

    def __init__(self, link: Connection, stream: str, number: int, roster: Roster) -> None:
        self.puller: Puller | None = None
        self._starting = asyncio.create_task(self._start(link, stream, shards.CONSUMERS[number], roster))

    async def _start(self, link: Connection, stream: str, consumer: str, roster: Roster) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while not (link.inbox.failure or roster.lapsed):
            try:
                await link.api(f"CONSUMER.RESET.{stream}.{consumer}", None, _RESET_S)
                self.puller = await Puller(link, stream, consumer, shards.topic_of).open()
            except (Lost, BrokerError) as error:
                if time.monotonic() > deadline:  # longer than any election, so it may have been deleted
                    link.inbox.fail(Lost(f"{consumer}: {error}"))
                await asyncio.sleep(_PAUSE_S)
            else:
                link.inbox.wake()
                return

    @property
    def broken(self) -> bool:
        return bool(self.puller and self.puller.fault)

    async def close(self) -> None:
        self._starting.cancel()
        if self.puller:
            await self.puller.close()
