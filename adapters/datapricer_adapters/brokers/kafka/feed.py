"""Kafka for an engine: a consumer group, whose members must all have one state."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from operator import attrgetter

from datapricer import StateError
from datapricer.journal import LASTING

from ..address import Broker
from ..base import TIMEOUT_S, Delivery, Inbox, Link, Lost, TakenOver
from ..transport import Subscriber
from .clients import POLL_S
from .link import KafkaLink, open_link
from .member import LONGEST_BATCH_S, SESSION_S, Member
from .thread import ClientThread

_LEAVING_S = SESSION_S + 3  # by when the group has dropped a member that was killed


class KafkaFeed:
    source = LASTING
    expiry_s: int | None = None

    def __init__(self, link: KafkaLink, subscriber: Subscriber, name: str) -> None:
        self.inbox = Inbox()
        self.link: Link = link
        self.resumed = self.forgotten = False
        self._link, self._group, self._name = link, subscriber.client_id, name
        self._topic = subscriber.topics.events
        self._member = Member(link.admin, subscriber, name)
        self._thread = ClientThread(link.admin.broker)
        self._paused = False

    @property
    def backlog(self) -> int:
        return self._member.backlog + len(self.inbox)

    async def _has_strangers(self) -> bool:
        """Members with another state, which would take some of the events there."""
        names = await self._link.thread.call(self._link.admin.members, self._group)
        return any(name != self._name for name in names)

    async def open(self) -> None:
        deadline_s = time.monotonic() + _LEAVING_S
        while time.monotonic() < deadline_s and await self._has_strangers():
            await asyncio.sleep(POLL_S)
        await self.probe()
        self.resumed = await self._thread.call(self._member.join)
        self.forgotten = not self.resumed
        deadline_s = time.monotonic() + LONGEST_BATCH_S + TIMEOUT_S
        while not self._member.has_joined:
            if time.monotonic() > deadline_s:
                raise Lost("the consumer group has not let this engine join")
            await self._fetch(POLL_S)
        await self.probe()  # two may have come at once

    async def _fetch(self, timeout_s: float) -> None:
        try:
            self.inbox.put_all(await self._thread.call(self._member.fetch, timeout_s))
        except Lost as error:
            self.inbox.fail(error)
            raise

    async def receive(self, timeout_s: float) -> list[Delivery]:
        if not self._paused and not len(self.inbox):
            await self._fetch(timeout_s)
        batch = self.inbox.take()
        # The engine is quicker on a run of one market's events. A record without a key may be any market's.
        if self._topic not in {delivery.topic for delivery in batch if not delivery.ignored}:
            batch.sort(key=attrgetter("topic"))
        return batch

    async def acknowledge(self, batch: Sequence[Delivery]) -> None:
        in_order = sorted(batch, key=attrgetter("handle"))
        offsets = {delivery.partition: delivery.handle for delivery in in_order}
        await self._thread.call(self._member.commit, offsets)

    async def probe(self) -> None:
        if await self._has_strangers():
            raise TakenOver("engines can share a consumer group only if they share a PostgreSQL state")

    def pause(self) -> None:
        self._paused = True

    async def close(self) -> None:
        await self._thread.end(self._member.close)


@asynccontextmanager
async def open_feed(broker: Broker, subscriber: Subscriber) -> AsyncIterator[KafkaFeed]:
    try:
        name = f"datapricer-{await subscriber.state_id()}"
    except StateError as error:
        raise Lost(str(error)) from None
    async with open_link(broker) as link:
        answers = subscriber.topics.answers()
        await link.thread.call(link.admin.ensure, [subscriber.topics.events, *answers])
        await link.thread.call(link.sender.prepare, answers)
        feed = KafkaFeed(link, subscriber, name)
        try:
            await feed.open()
            yield feed
        finally:
            await feed.close()
