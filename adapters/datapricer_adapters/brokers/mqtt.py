"""MQTT 3.1.1 and 5: a persistent session at QoS 1.

Answers leave on a second connection. On the first, their PUBACKs would queue behind a backlog
of events that is deliberately not being read.
"""

import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from .address import Broker
from .base import Delivery, Link, Lost, TakenOver
from .mqtt_client import Client, OldBroker
from .topics import Topics

_ROUND_TRIP_S = 0.5


@asynccontextmanager
async def _connected(broker: Broker, client_id: str, *, durable: bool) -> AsyncIterator[Client]:
    versions = [broker.mqtt_version] if broker.mqtt_version else ["5", "3.1.1"]
    for version in versions:
        client = Client(broker, client_id, version, durable=durable)
        try:
            try:
                await client.open()
            except OldBroker:
                if version != versions[-1]:
                    continue
                raise
            yield client
            return
        finally:
            await client.close()


class MqttLink:
    def __init__(self, client: Client) -> None:
        self.inbox = client.inbox
        self.max_bytes = client.max_bytes
        self._client = client

    async def listen(self, topics: Sequence[str]) -> None:
        self._client.start_subscribing(topics, 0)
        await self.inbox.expect(self._client.answered, "SUBACK")

    async def publish(
        self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None] = ()
    ) -> dict[int, str]:
        refusals = await self._client.publish_all(messages)
        self.max_bytes = self._client.max_bytes
        return refusals


@asynccontextmanager
async def open_link(broker: Broker) -> AsyncIterator[Link]:
    async with _connected(broker, f"datapricer-{secrets.token_hex(6)}", durable=False) as client:
        yield MqttLink(client)


class MqttFeed:
    def __init__(self, events: Client, answers: Client, source: str) -> None:
        self.inbox = events.inbox
        self.link: Link = MqttLink(answers)
        self.source = source
        self.resumed = events.session_present
        self._events = events

    @property
    def backlog(self) -> int:
        return len(self.inbox)

    async def receive(self, timeout_s: float) -> list[Delivery]:
        if self.link.inbox.failure:
            raise self.link.inbox.failure
        await self.inbox.until(self.inbox.__len__, timeout_s)
        batch = self.inbox.take()
        self._events.resume()
        return batch

    async def acknowledge(self, batch: Sequence[Delivery]) -> None:
        for delivery in batch:
            self._events.acknowledge(delivery.handle)

    async def probe(self) -> None:
        # The end of a connection that is not being read shows only in a failed write.
        self._events.start_round_trip()
        await self.inbox.until(lambda: True, 0)

    def pause(self) -> None:
        self._events.pause()


async def _is_alive(client: Client) -> bool:
    # Twice, as a broker that is shutting down may get one reply out.
    with suppress(Lost):
        for _ in range(2):
            client.start_round_trip()
            if not await client.inbox.until(client.answered, _ROUND_TRIP_S):
                return False
        return True
    return False


@asynccontextmanager
async def open_feed(broker: Broker, topics: Topics, client_id: str) -> AsyncIterator[MqttFeed]:
    async with (
        _connected(broker, f"{client_id}-{secrets.token_hex(4)}", durable=False) as answers,
        _connected(broker, client_id, durable=True) as events,
    ):
        try:
            # Always afresh: the broker may have lost the session, or kept one with another topic.
            events.start_subscribing([topics.events], 1)
            # A backlog comes ahead of the SUBACK. If that refuses, the inbox fails when it is read.
            await events.inbox.expect(lambda: events.answered() or events.inbox.full, "SUBACK")
            yield MqttFeed(events, answers, f"mqtt {client_id}")
        except Lost as error:
            # Most brokers end the older of two sessions without a word, and leave other connections be.
            if error is events.inbox.failure and await _is_alive(answers):
                raise TakenOver from error
            raise
