"""A sender and listener in this process, on any broker."""

import asyncio
import json
from contextlib import asynccontextmanager

import pytest

from brokers import PATIENCE_S
from datapricer import Engine, StateReader
from datapricer_adapters import Broker, Service
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.address import kind_of
from datapricer_adapters.brokers.topics import NatsTopics
from datapricer_adapters.cluster.journal import JetStreamJournal
from datapricer_adapters.cluster.worker import Worker
from kafka_server import TOPICS
from model import Model, comparable

BUYER = {"type": "buyer", "id": "acme", "budget": 100}
DATASET = {"id": "d", "values": {"acme": 7}}
EVENTS = "datapricer/default/events"

only_nats = pytest.mark.parametrize("server", ["nats"], indirect=True)
only_mqtt = pytest.mark.parametrize("server", ["mqtt-5", "mqtt-3.1.1"], indirect=True)
only_kafka = pytest.mark.parametrize("server", ["kafka"], indirect=True)
with_wildcards = pytest.mark.parametrize("server", ["nats", "mqtt-5", "mqtt-3.1.1"], indirect=True)
told_of_refusals = pytest.mark.parametrize("server", ["nats", "mqtt-5", "kafka"], indirect=True)


def address(server, **options):
    return Broker(server.url, mqtt_version=server.version, **options)


def start_with_limit(server, size_bytes):
    """On the size of an answer."""
    if server.is_kafka:
        server.start().create(*TOPICS[1:], max_message_bytes=size_bytes)
    else:
        server.start(f"max_payload: {size_bytes}" if server.is_nats else f"max_packet_size {size_bytes}")


class Peer:
    def __init__(self, server, link, topics):
        self.server, self.link, self.topics, self.heard = server, link, topics, []

    async def send(self, *events, topic=EVENTS):
        payloads = [event if isinstance(event, bytes) else json.dumps(event).encode() for event in events]
        assert await self.link.publish([(self.server.topic(topic), payload) for payload in payloads]) == {}

    async def hear(self, count):
        """The next answers, each with the market and leaf of its topic."""
        while len(self.heard) < count:
            assert await self.link.inbox.until(self.link.inbox.__len__, PATIENCE_S)
            for delivery in self.link.inbox.take():
                place = "/".join(self.topics.split(delivery.topic))
                self.heard.append(comparable(delivery.data) | {"on": place})
        answers, self.heard = self.heard[:count], self.heard[count:]
        return answers

    async def hear_price(self):
        while (answer := (await self.hear(1))[0])["type"] != "price":
            pass
        return answer

    async def is_quiet(self):
        return not self.heard and not await self.link.inbox.until(self.link.inbox.__len__, 0.5)


@asynccontextmanager
async def peer_of(server, prefix="datapricer", **options):
    async with open_link(address(server, **options)) as link:
        topics = kind_of(address(server)).topics(prefix)
        await link.listen(topics.answers())
        yield Peer(server, link, topics)


def by_topic(answers):
    return sorted(answers, key=lambda answer: answer["on"])


def models_answers(events):
    """As a peer hears them."""
    answers = map(Model().answer, events)
    return [a | {"on": f"{a['market']}/{a['type'].replace('price', 'prices')}"} for a in answers]


def accepted(state):
    with StateReader(state) as reader:
        return list(reader.answers())


def by_market(texts):
    """Each market's answers keep their order."""
    return sorted(texts, key=lambda text: json.loads(text)["market"])


async def eventually(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


def logged(caplog, words):
    return [record for record in caplog.records if words in f"{record.getMessage()} {vars(record)}"]


def losses(service):
    return dict(+service._monitor.possible_losses)


@asynccontextmanager
async def worker_on(url, prefix="datapricer"):
    journal = JetStreamJournal(Broker(url), NatsTopics(prefix), write=True)
    async with (
        Engine(journal) as engine,
        Worker(engine, journal, Broker(url), lease_s=60, prefix=prefix) as worker,
    ):
        yield worker


@asynccontextmanager
async def serving(url, shared):
    async with Engine() as engine, worker_on(url) if shared else Service(engine, url) as service:
        yield service


alone_and_shared = pytest.mark.parametrize("shared", [False, True], ids=["alone", "shared"])
