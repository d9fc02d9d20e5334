"""A broker's limits are fitted or named, and none keeps other markets waiting."""

import asyncio
import json
from types import SimpleNamespace

import pytest

from datapricer_adapters import Broker, BrokerError, Service
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.nats import puller as puller_module
from datapricer_adapters.brokers.nats.client import Client
from datapricer_adapters.brokers.nats.handover import retire
from datapricer_adapters.brokers.nats.puller import Puller
from datapricer_adapters.brokers.nats.streams import message_of
from peers import (
    BUYER,
    DATASET,
    address,
    alone_and_shared,
    eventually,
    logged,
    losses,
    only_nats,
    peer_of,
    serving,
    start_with_limit,
)

EU = "datapricer/eu/events"


def account(settings):
    return f"accounts {{ shop {{ users: [{{user: u, password: p}}], {settings} }} }}\nno_auth_user: u"


def filling(size):
    """An event of this size, whose answer is larger."""
    event = {"id": "big", "values": {}, "meta": {"text": ""}}
    return event | {"meta": {"text": "x" * (size - len(json.dumps(event)))}}


async def ask(server, call, body=None):
    async with open_link(Broker(server.url)) as link:
        return await link.api(call, body)


async def change_stream(server, name, **changes):
    config = (await ask(server, f"STREAM.INFO.{name}"))["config"]
    await ask(server, f"STREAM.UPDATE.{name}", config | changes)


@only_nats
@alone_and_shared
@pytest.mark.parametrize("limit", ["max_payload", "max_msg_size", "max_msg_size, set while serving"])
async def test_a_large_meta_is_left_out(server, shared, limit, caplog):
    server.start(
        account("jetstream: enabled, limits { max_payload: 4096 }") if limit == "max_payload" else ""
    )
    if limit == "max_msg_size":
        subjects = [f"datapricer.*.{leaf}" for leaf in ("prices", "applied", "rejected")]
        await ask(server, "STREAM.CREATE.OUT", {"name": "OUT", "subjects": subjects, "max_msg_size": 4096})
    async with serving(server.url, shared), peer_of(server) as peer:
        if limit.endswith("serving"):
            await change_stream(server, "datapricer-answers", max_msg_size=4096)
        await peer.send(filling(4090))
        while "meta" in (answer := (await peer.hear(1))[0]):  # subscribers hear what the stream refuses
            assert limit.endswith("serving")
        await peer.send(BUYER, topic=EU)
        assert (answer["id"], (await peer.hear(1))[0]["market"]) == ("big", "eu")
    assert not logged(caplog, "trying again")


@pytest.mark.parametrize(
    "server", ["nats", "mqtt-5", "kafka", pytest.param("mqtt-3.1.1", marks=pytest.mark.long)], indirect=True
)
async def test_an_answer_that_cannot_fit_is_counted_and_blocks_nothing(server, engine):
    start_with_limit(server, 1100)
    async with Service(engine, address(server)) as service, peer_of(server) as peer:
        await peer.send(json.dumps({"id": "😀" * 256, "values": {}}, ensure_ascii=False).encode())
        await peer.send(BUYER, topic=EU)
        assert (await peer.hear(1))[0]["market"] == "eu"
        assert list(losses(service)) == ["answer_too_large"]


@only_nats
async def test_a_workers_backlog_is_committed_in_pieces_that_max_payload_allows(server, caplog):
    server.start("max_payload: 2048")
    async with serving(server.url, shared=True):
        pass
    async with peer_of(server) as peer:
        await peer.send(*({"id": id, "values": {}, "time": "x" * 1900} for id in range(300)))
        async with serving(server.url, shared=True):
            assert [answer["seq"] for answer in await peer.hear(300)] == list(range(1, 301))
    assert not logged(caplog, "cannot commit")


@pytest.mark.parametrize("server", ["mqtt-3.1.1"], indirect=True)
async def test_a_limit_that_is_told_only_by_hanging_up_is_found(server, engine):
    async with Service(engine, address(server.start("max_packet_size 1024"))), peer_of(server) as peer:
        await peer.send(filling(885))  # its answer, even as a duplicate, is just under the limit
        assert "meta" not in (await peer.hear(1))[0]


@only_nats
@alone_and_shared
async def test_an_event_stored_under_a_wider_limit_still_comes(server, shared):
    async with serving(server.start("max_payload: 8MB").url, shared):
        pass
    async with peer_of(server) as peer:
        await peer.send({"id": "big", "values": {}, "time": "x" * 6 * 2**20}, BUYER)
    server.stop()
    async with peer_of(server.start()) as peer, serving(server.url, shared):
        assert {answer["id"] for answer in await peer.hear(2)} == {"big", "acme"}


@only_nats
@alone_and_shared
@pytest.mark.parametrize(
    ("jetstream", "extra"),
    [
        ("limits { max_request_batch: 16 }", ""),
        ("limits { max_ack_pending: 1000 }", account("jetstream { max_ack_pending: 50 }")),
        ("", account("jetstream { max_bytes_required: true, max_file: 50MB }")),
        ("", account("jetstream { max_bytes_required: true, disk_max_stream_bytes: 4MB }")),
    ],
    ids=["max_request_batch", "max_ack_pending", "max_bytes_required", "max_stream_bytes"],
)
async def test_jetstreams_limits_are_fitted(server, shared, jetstream, extra, caplog):
    async with serving(server.start(extra, jetstream=jetstream).url, shared), peer_of(server) as peer:
        await peer.send(*({"id": id, "values": {}} for id in range(300)))
        assert [answer["seq"] for answer in await peer.hear(300)] == list(range(1, 301))
    if "required" in extra:
        assert (await ask(server, "STREAM.INFO.datapricer-events"))["config"]["discard"] == "new"
        assert len(logged(caplog, "raise that before it is full")) == (4 if shared else 2)
    assert not logged(caplog, "trying again")


@only_nats
async def test_a_limit_that_cannot_be_fitted_is_named_with_its_remedy(server, engine):
    server.start(account("jetstream { max_streams: 1 }"))
    with pytest.raises(BrokerError, match="maximum number of streams reached; raise that limit"):
        await Service(engine, server.url).__aenter__()


@only_nats
async def test_an_unknown_refusal_of_a_pull_is_logged_and_ends_readiness(server, engine, caplog):
    async with Service(engine, server.start().url) as service, peer_of(server) as peer:
        consumer = "datapricer-events.datapricer_1"
        config = (await ask(server, f"CONSUMER.INFO.{consumer}"))["config"] | {"max_expires": 10**9}
        await ask(
            server, f"CONSUMER.CREATE.{consumer}", {"stream_name": "datapricer-events", "config": config}
        )
        await eventually(lambda: not service.ready)
        await eventually(lambda: logged(caplog, "409 Exceeded MaxRequestExpires"))
        await peer.send(BUYER)
        assert (await peer.hear(1))[0]["seq"] == 1


@only_nats
async def test_a_client_that_stops_reading_is_replaced(server, engine, monkeypatch, caplog):
    real, faults = Client._process_msg, [ZeroDivisionError]

    async def process(client, sid, subject, *rest):
        if subject.endswith(b".events") and faults:
            raise faults.pop()
        await real(client, sid, subject, *rest)

    monkeypatch.setattr(Client, "_process_msg", process)
    async with Service(engine, server.start().url), peer_of(server) as peer:
        await peer.send(BUYER, DATASET)
        assert {answer["seq"] for answer in await peer.hear(2)} == {1, 2}
    assert logged(caplog, "the client stopped reading")


@only_nats
async def test_publish_rejects_what_the_events_stream_finds_too_large(server, engine, write, cli):
    async with Service(engine, server.start().url):
        await change_stream(server, "datapricer-events", max_msg_size=1000)
        log = write("log", [filling(1500), BUYER])
        result = await asyncio.to_thread(cli, "publish", log, "--to", server.url, "--out", "-")
    assert [json.loads(line).get("code") for line in result.stdout.splitlines()] == ["too_large", None]


@only_nats
@pytest.mark.parametrize(("deny_purge", "left"), [(False, [2, 4, 5, 6]), (True, [1, 2, 3, 4, 5, 6])])
async def test_a_retired_consumer_takes_along_only_what_it_had_got_through(server, deny_purge, left):
    async with open_link(Broker(server.start().url)) as link:
        # It keeps what is acknowledged, as a work queue with replicas may.
        await link.api("STREAM.CREATE.kept", {"name": "kept", "subjects": ["e.*"], "deny_purge": deny_purge})
        await link.publish([(f"e.{name}", b"{}") for name in "axbaba"])
        for name, subjects in (("busy", ["e.a", "e.b"]), ("idle", ["e.x"])):
            config = {"durable_name": name, "ack_policy": "explicit", "filter_subjects": subjects}
            await link.api(f"CONSUMER.CREATE.kept.{name}", {"stream_name": "kept", "config": config})
        await (await Puller(link, "kept", "busy").open()).pull(4, 2**20)
        await eventually(lambda: len(link.inbox) == 4)
        first, third, _, fifth = link.inbox.take()
        for delivery in (first, third, fifth):
            await link.client.request(delivery.handle[1], timeout=30)
        for name in ("busy", "idle"):
            await retire(link, "kept", name)
        assert [seq for seq in range(1, 7) if await message_of(link, "kept", {"seq": seq})] == left
        assert not (await link.api("CONSUMER.NAMES.kept"))["consumers"]


@only_nats
@pytest.mark.parametrize("was_answered", [True, False])
async def test_a_request_that_ends_without_a_word_is_made_again_only_if_it_was_answered(
    server, monkeypatch, was_answered
):
    clock = SimpleNamespace(now_s=0.0)
    monkeypatch.setattr(puller_module, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    async with open_link(Broker(server.start().url)) as link:
        requests = asyncio.Queue()
        await link.client.subscribe("$JS.API.CONSUMER.MSG.NEXT.played.by_the_test", cb=requests.put)
        puller = await Puller(link, "played", "by_the_test").open()
        await puller.pull(4, 2**20)
        request = await asyncio.wait_for(requests.get(), 30)
        clock.now_s = 1
        if was_answered:
            await link.client.publish(request.reply, headers={"Status": "100"})  # a heartbeat
            await link.client.round_trip(30)
        clock.now_s = 60
        await puller.pull(4, 2**20)
        if was_answered:
            assert puller.fault is None
            assert (await asyncio.wait_for(requests.get(), 30)).reply != request.reply
        else:
            assert str(puller.fault) == "JetStream does not answer"
