"""Consumers of a broker's events. Each is entered with a URL, and gives a way to count its work."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiomqtt
import nats

from datapricer_adapters import Broker
from datapricer_adapters.brokers import Subscriber, open_feed
from datapricer_adapters.brokers.address import kind_of

Count = Callable[[], Awaitable[int]]

MQTT_EVENTS, MQTT_PRICES = "datapricer/default/events", "datapricer/default/prices"
EVENTS, PRICES = "datapricer.default.events", "datapricer.default.prices"


class Tally:
    def __init__(self) -> None:
        self.done = 0

    async def count(self) -> int:
        return self.done


@asynccontextmanager
async def running(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def _make_streams(url: str) -> None:
    client = await nats.connect(url)
    await client.jetstream().add_stream(name="events", subjects=[EVENTS], retention="workqueue")
    await client.jetstream().add_stream(name="answers", subjects=[PRICES])
    await client.close()


@asynccontextmanager
async def batched_echo(url: str) -> AsyncIterator[Count]:
    """The client library as its documentation has it, publishing a batch at a time."""
    tally, broker = Tally(), Broker(url)

    async def on_mqtt(client: aiomqtt.Client) -> None:
        async for first in client.messages:
            # A hundred, as aiomqtt's cost for each publish grows with the number outstanding.
            batch = [first, *[await anext(client.messages) for _ in range(min(len(client.messages), 99))]]
            await asyncio.gather(*(client.publish(MQTT_PRICES, message.payload, 1) for message in batch))
            tally.done += len(batch)

    async def on_nats(stream: Any, consumer: Any) -> None:
        while True:
            with suppress(TimeoutError):
                batch = await consumer.fetch(512, timeout=0.5)
                await asyncio.gather(*(stream.publish(PRICES, message.data) for message in batch))
                for message in batch:
                    await message.ack()
                tally.done += len(batch)

    if broker.is_nats:
        await _make_streams(url)
        connection = await nats.connect(url)
        stream = connection.jetstream()
        async with running(on_nats(stream, await stream.pull_subscribe(EVENTS, "echo"))):
            yield tally.count
        await connection.close()
        return
    options = {"identifier": "echo", "clean_session": False, "max_inflight_messages": 0}
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(broker.host, broker.port, socket_options=nodelay, **options) as client:
        client.pending_calls_threshold = 10**6
        await client.subscribe(MQTT_EVENTS, 1)
        async with running(on_mqtt(client)):
            yield tally.count


@asynccontextmanager
async def adapter_echo(url: str) -> AsyncIterator[Count]:
    """datapricer's own adapter with no engine behind it: the most that serving could reach."""
    tally, broker = Tally(), Broker(url)
    topics = kind_of(broker).topics()
    prices = topics.of("default", "prices")

    async def work(feed: Any) -> None:
        while True:
            batch = await feed.receive(1)
            await feed.link.publish([(prices, each.data) for each in batch])
            await feed.acknowledge(batch)
            tally.done += len(batch)

    async def no_state() -> dict[str, int]:
        return {}

    async def state_id() -> str:
        return "echo"

    async with open_feed(broker, Subscriber(topics, "echo", no_state, state_id)) as feed, running(work(feed)):
        yield tally.count


@asynccontextmanager
async def faststream_echo(url: str) -> AsyncIterator[Count]:
    from faststream.mqtt import MQTTBroker, QoS
    from faststream.nats import JStream, NatsBroker, PullSub

    tally = Tally()
    if Broker(url).is_nats:
        await _make_streams(url)
        app: Any = NatsBroker(url, logger=None)
        events, answers = JStream("events", declare=False), JStream("answers", declare=False)
        subscriber = app.subscriber(
            EVENTS, stream=events, durable="echo", pull_sub=PullSub(batch_size=512, timeout=0.5)
        )
        publisher = app.publisher(PRICES, stream=answers)
    else:
        app = MQTTBroker(url, logger=None)
        subscriber = app.subscriber(MQTT_EVENTS, qos=QoS.AT_LEAST_ONCE)
        publisher = app.publisher(MQTT_PRICES, qos=QoS.AT_LEAST_ONCE)

    @subscriber
    @publisher
    async def echo(event: Any) -> Any:
        tally.done += 1
        return event

    await app.start()
    try:
        yield tally.count
    finally:
        await app.stop()
