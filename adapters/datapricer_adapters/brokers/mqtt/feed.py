"""MQTT 3.1.1 and 5: a persistent session at QoS 1.

Answers leave on a second connection. On the first, their PUBACKs would queue behind a backlog
of events that is deliberately not being read.
"""

import asyncio
import logging
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from ..address import Broker
from ..base import Delivery, Link, Lost, TakenOver
from ..transport import Subscriber
from .client import Client, HungUp, OldBroker
from .strays import Strays

_log = logging.getLogger("datapricer")

_ROUND_TRIP_S = 0.5


@asynccontextmanager
async def _connected(
    broker: Broker, client_id: str, *, durable: bool, version: str | None = None
) -> AsyncIterator[Client]:
    # 5 twice, so that one passing hang-up does not cost the version that reports refusals.
    versions = [known] if (known := version or broker.mqtt_version) else ["5", "5", "3.1.1"]
    for version in versions:
        client = Client(broker, client_id, version, durable=durable)
        try:
            try:
                await client.open()
            except (OldBroker, HungUp):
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
        self._client = client

    @property
    def max_bytes(self) -> int:
        return self._client.max_bytes

    async def listen(self, topics: Sequence[str]) -> None:
        self._client.start_subscribing(topics, 0)
        await self.inbox.expect(self._client.answered, "SUBACK")

    async def publish(
        self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None] = ()
    ) -> dict[int, str]:
        return await self._client.publish_all(messages)


@asynccontextmanager
async def open_link(broker: Broker) -> AsyncIterator[Link]:
    async with _connected(broker, f"datapricer-{secrets.token_hex(6)}", durable=False) as client:
        yield MqttLink(client)


class MqttFeed:
    def __init__(self, events: Client, answers: Client, topic: str, source: str, *, resumed: bool) -> None:
        self.inbox = events.inbox
        self.link: Link = MqttLink(answers)
        self.source = source
        self.resumed, self.forgotten, self.expiry_s = resumed, not resumed, events.expiry_s
        self._events, self._strays = events, Strays(topic, events)

    @property
    def backlog(self) -> int:
        return len(self.inbox)

    async def receive(self, timeout_s: float) -> list[Delivery]:
        if self.link.inbox.failure:
            raise self.link.inbox.failure
        await self.inbox.until(self.inbox.__len__, timeout_s)
        batch = self.inbox.take()
        self._events.resume()
        strays = self._strays.among({delivery.topic for delivery in batch})
        return [d._replace(ignored="old_topic") if d.topic in strays else d for d in batch]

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


async def _is_listening(broker: Broker) -> bool:
    await asyncio.sleep(_ROUND_TRIP_S / 5)  # one that is shutting down has closed its port by then
    with suppress(OSError):
        async with asyncio.timeout(_ROUND_TRIP_S):
            (await asyncio.open_connection(broker.host, broker.port))[1].close()
            return True
    return False


async def _two_connections(
    stack: AsyncExitStack, broker: Broker, client_id: str
) -> tuple[Client, Client, bool]:
    """For events and for answers, and whether the session was there already.

    A broker may give all of a user's connections one id, as Mosquitto's use_username_as_clientid does.
    A clean second connection would then wipe the session, so a durable one first looks whether it finds it.
    """
    events = await stack.enter_async_context(_connected(broker, client_id, durable=True))
    resumed, version, other_id = events.session_present, events.version, f"{client_id}-{secrets.token_hex(4)}"
    async with _connected(broker, other_id, durable=True, version=version) as scout:
        one_id = scout.session_present
    if one_id:
        _log.info("the broker allows this user one connection, so answers leave on that")
        await events.close()
    second = await stack.enter_async_context(
        _connected(broker, client_id if one_id else other_id, durable=one_id, version=version)
    )
    return second if one_id else events, second, resumed


@asynccontextmanager
async def open_feed(broker: Broker, subscriber: Subscriber) -> AsyncIterator[MqttFeed]:
    topics, client_id = subscriber.topics, subscriber.client_id
    async with AsyncExitStack() as stack:
        events, answers, resumed = await _two_connections(stack, broker, client_id)
        try:
            # Always afresh: the broker may have lost the session, or kept one with another topic.
            events.start_subscribing([topics.events], 1, again=resumed and subscriber.has_history)
            # A backlog comes ahead of the SUBACK. If that refuses, the inbox fails when it is read.
            await events.inbox.expect(lambda: events.answered() or events.inbox.full, "SUBACK")
            yield MqttFeed(events, answers, topics.events, f"mqtt {client_id}", resumed=resumed)
        except Lost as error:
            # Most brokers end the older of two sessions without a word, and leave other connections be.
            if error is events.inbox.failure and await (
                _is_listening(broker) if answers is events else _is_alive(answers)
            ):
                raise TakenOver from error
            raise
