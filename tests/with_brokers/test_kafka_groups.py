"""Engines on one PostgreSQL state share a topic's partitions, and give the answers of one."""

import asyncio
import json
import random
import signal

import pytest
from confluent_kafka import Consumer

from brokers import wait_for
from datapricer import Engine
from datapricer_adapters import BrokerError, Service, replay
from datapricer_adapters.brokers.kafka import member
from datapricer_adapters.brokers.kafka.feed import KafkaFeed
from kafka_server import TOPICS, send
from model import random_events
from peers import BUYER, DATASET, accepted, by_market, by_topic, eventually, logged, only_kafka, peer_of

pytestmark = only_kafka


def assignments(caplog):
    return [record.partitions for record in caplog.records if record.getMessage() == "assigned"]


async def test_a_market_that_is_spread_over_two_engines_is_noticed(
    server, calm_postgres, caplog, monkeypatch
):
    monkeypatch.setattr(member, "_LOOK_AROUND_S", 0.1)
    caplog.set_level("INFO")
    server.start().create(*TOPICS, partitions=2)
    url, producer = calm_postgres.url(), server.producer()
    async with (
        Engine(url) as one,
        Engine(url.replace("127.0.0.1", "localhost")) as other,
        Service(one, server.url),
        Service(other, server.url),
        peer_of(server) as peer,
    ):
        await eventually(lambda: sorted(assignments(caplog)[-2:]) == [[0], [1]])
        send(producer, BUYER, key="eu", partition=0)
        await peer.hear(1)
        send(producer, DATASET, key="eu", partition=1)
        assert (await peer.hear_price())["price"] == 7
        await eventually(lambda: logged(caplog, "several partitions"))


async def test_an_engine_on_another_state_is_kept_out_of_the_group(server, calm_postgres):
    async with (
        Engine(calm_postgres.url()) as one,
        Engine(calm_postgres.url()) as other,
        Service(one, server.start().url) as first,
    ):
        with pytest.raises(BrokerError, match="only if they share a PostgreSQL state"):
            await Service(other, server.url).__aenter__()
        assert first.ready


async def test_an_engine_that_is_held_up_in_a_batch_gives_the_answers_that_its_successor_gave(
    server, calm_postgres, monkeypatch, caplog
):
    monkeypatch.setattr(member, "LONGEST_BATCH_S", member.SESSION_S)
    real, has_batch, woken = KafkaFeed.receive, asyncio.Event(), asyncio.Event()

    async def receive(feed, timeout_s):
        batch = await real(feed, timeout_s)
        if batch and not has_batch.is_set():
            has_batch.set()
            await woken.wait()
        return batch

    monkeypatch.setattr(KafkaFeed, "receive", receive)
    server.start().create(*TOPICS)
    send(server.producer(), [DATASET | {"id": "early"}, BUYER, DATASET])
    url = calm_postgres.url()
    async with peer_of(server) as peer, Engine(url) as one, Engine(url) as other, Service(one, server.url):
        await has_batch.wait()
        async with Service(other, server.url):
            first = by_topic(await peer.hear(3))
            await other.start_period("next", market="elsewhere")  # from another source
            woken.set()
            again = by_topic(await peer.hear(3))
        await peer.send(DATASET | {"id": "later"})
        assert (await peer.hear(1))[0].items() >= {"id": "later", "seq": 3}.items()
    assert first[-1]["code"] == "unknown_buyer"
    assert again == [first[0] | {"duplicate": True}, first[1] | {"duplicate": True}, first[2]]


def all_answers(server):
    """Each different one, whether it came once or more."""
    consumer = Consumer(server.settings | {"group.id": "reader", "auto.offset.reset": "earliest"})
    consumer.subscribe(TOPICS[1:])
    left, texts = sum(sum(server.ends(topic)) for topic in TOPICS[1:]), []
    while len(texts) < left:
        texts += [record.value() for record in consumer.consume(1000, 0.1)]
    consumer.close()
    return distinct(texts)


def distinct(texts):
    return {json.dumps(json.loads(text) | {"duplicate": None}, sort_keys=True) for text in texts}


@pytest.mark.long
@pytest.mark.timeout(600)
def test_kills_freezes_and_rebalances_under_load_change_no_price_and_lose_no_answer(
    server, serve, calm_postgres, write, tmp_path
):
    events = random_events(random.Random(31), 12_000, markets=[f"m{i}" for i in range(12)], catalogue=True)
    assert replay(write("log", events), state=tmp_path / "calm.db", out=tmp_path / "calm").rejected
    server.start().create(*TOPICS, partitions=4)
    url, producer = calm_postgres.url(), server.producer(enable_idempotence=True)
    parts = (events[start : start + 2000] for start in range(0, len(events), 2000))

    def pour_until_answered_by(served):
        before = served.answered()
        for event in next(parts):
            producer.produce(TOPICS[0], json.dumps(event), event["market"])
        producer.flush(0.01)  # the rest is on its way during the fault
        wait_for(lambda: served.answered() > before)

    first = serve(server.url, "--state", url).ready()
    pour_until_answered_by(first)
    second = serve(server.url, "--state", url).ready()
    pour_until_answered_by(first)
    first.process.send_signal(signal.SIGSTOP)
    try:
        pour_until_answered_by(second)
        wait_for(lambda: server.lag() == 0)
    finally:
        first.process.send_signal(signal.SIGCONT)
    wait_for(lambda: [line["event"] for line in first.log()].count("subscribed") > 1)
    pour_until_answered_by(second)
    second.end(signal.SIGKILL)
    third = serve(server.url, "--state", url).ready()
    pour_until_answered_by(third)
    server.stop(signal.SIGKILL)
    server.start()
    assert first.end() == 0
    pour_until_answered_by(third.ready())
    wait_for(lambda: not producer.flush(1) and server.lag() == 0)

    assert by_market(accepted(url)) == by_market(accepted(tmp_path / "calm.db"))
    assert all_answers(server) == distinct((tmp_path / "calm").read_bytes().splitlines())
    assert third.metrics()["datapricer_partition_changes_total"] == 0
