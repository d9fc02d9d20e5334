"""The serving loop, in this process, on every broker."""

import asyncio
import gc
import json
import random
import re
import shutil
import socket
from pathlib import Path

import nats
import pytest
import trustme

from datapricer import Engine
from datapricer.market import handlers
from datapricer_adapters import BrokerError, Service
from datapricer_adapters.brokers.base import Lost
from datapricer_adapters.brokers.nats.link import NatsLink
from datapricer_adapters.serving import answering
from kafka_server import TOPICS, WITH_RIGHTS, plain_logins, tls_with
from model import random_events
from peers import (
    BUYER,
    DATASET,
    address,
    by_topic,
    eventually,
    logged,
    losses,
    models_answers,
    only_nats,
    peer_of,
    start_with_limit,
    told_of_refusals,
    with_wildcards,
)


async def test_events_get_the_models_answers_on_their_markets_topics(server, engine):
    events = random_events(random.Random(4), 600, catalogue=True)
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        await peer.link.publish(
            [(server.topic(f"datapricer/{e['market']}/events"), json.dumps(e).encode()) for e in events]
        )
        answers = await peer.hear(len(events))
    assert by_topic(answers) == by_topic(models_answers(events))


async def test_a_policy_and_its_history_can_come_from_the_broker(server, engine):
    settings = {"type": "settings", "id": 1, "policy": "forecast", "history": {"values": [{"acme": 5}] * 9}}
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        await peer.send(settings, BUYER, DATASET)
        assert by_topic(await peer.hear(3))[-1].items() >= {"policy": "forecast", "price": 7}.items()


async def test_the_topic_names_the_market(server, engine):
    async with Service(engine, address(server.start()), prefix="a/b"), peer_of(server, "a/b") as peer:
        await peer.send(BUYER, DATASET | {"market": "default"}, topic="a/b/eu/events")
        await peer.send(BUYER, topic="a/b/no~name/events")
        answers = by_topic(await peer.hear(3))
    assert [(a["on"], a.get("code")) for a in answers] == [
        ("eu/applied", None),
        ("eu/rejected", "invalid"),
        ("no~name/rejected", "invalid"),
    ]
    assert await engine.markets() == ["eu"]


async def test_a_topic_that_no_answer_could_use_blocks_nothing(server, engine):
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        if server.is_nats:
            with socket.create_connection(("127.0.0.1", server.port)) as raw:
                raw.sendall(b"CONNECT {}\r\nPUB datapricer.caf\xe9.events 2\r\n{}\r\n")
                raw.sendall(b"PUB datapricer.%s.events 2\r\n{}\r\n" % (b"x" * 4050))
                answers = await peer.hear(2)
        else:
            await peer.send(BUYER, topic=f"datapricer/{'x' * 65517}/events")
            await peer.send(BUYER, topic=f"datapricer/{'*' if server.is_kafka else ''}/events")
            answers = await peer.hear(2)
        await peer.send(BUYER)
        assert [a["on"] for a in answers + await peer.hear(1)] == ["default/rejected"] * 2 + [
            "default/applied"
        ]


async def test_bytes_that_are_not_json_get_a_rejection_and_block_nothing(server, engine):
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        await peer.send(b"\xff\x00", b"" if server.is_nats else b" ", b"{", [BUYER, DATASET])
        answers = by_topic(await peer.hear(5))
    assert [a.get("code") for a in answers] == [None] * 2 + ["malformed"] * 3
    assert answers[1]["price"] == 7


@with_wildcards
@pytest.mark.parametrize(
    ("wildcard", "topic"), [("datapricer/#", "datapricer/in"), ("listings/+", "listings/new")]
)
async def test_a_topic_of_the_users_never_feeds_on_answers(server, engine, wildcard, topic):
    async with Service(engine, address(server.start()), topic=wildcard), peer_of(server) as peer:
        await peer.send(BUYER | {"market": "eu"}, DATASET | {"market": "eu"}, b"?", topic=topic)
        assert {a["on"] for a in await peer.hear(3)} == {"eu/applied", "eu/prices", "default/rejected"}
        assert await peer.is_quiet()


async def test_events_wait_at_the_broker_and_acknowledged_ones_do_not_return(server, engine):
    async with peer_of(server.start()) as peer:
        async with Service(engine, address(server)):
            await peer.send(BUYER)
            await peer.hear(1)
        await peer.send(DATASET)
        async with Service(engine, address(server)):
            assert (await peer.hear(1))[0]["price"] == 7
            assert await peer.is_quiet()


async def test_nothing_is_answered_or_acknowledged_before_its_commit(server, state, commits):
    early = {"id": "early", "values": {"acme": 1}}
    async with Engine(state) as engine, peer_of(server.start()) as peer:
        async with Service(engine, address(server)):
            pass
        await peer.send(early, BUYER, DATASET)
        commits.hold()
        commits.fail = "after"  # so that it is stored, as when a crash follows the commit
        async with Service(engine, address(server)):
            await commits.held()
            assert await peer.is_quiet()
            asyncio.get_running_loop().call_later(0.1, commits.gate.set)
        async with Service(engine, address(server)):
            answers = by_topic(await peer.hear(3))
    assert [(a.get("code"), a.get("duplicate")) for a in answers] == [
        (None, True),
        (None, True),
        ("unknown_buyer", None),
    ]


async def test_a_failed_commit_is_tried_again(server, state, commits, caplog):
    async with Engine(state) as engine, Service(engine, address(server.start())), peer_of(server) as peer:
        commits.fail = "before"
        await peer.send(BUYER, DATASET)
        assert {a["seq"] for a in await peer.hear(2)} == {1, 2}
    assert "cannot commit" in caplog.text


@only_nats
async def test_a_stream_of_the_users_is_read_in_place_and_left_whole(server, engine):
    client = await nats.connect(server.start().url)
    await client.jetstream().add_stream(name="LISTINGS", subjects=["listings.>"])
    async with peer_of(server) as peer:
        for event in (BUYER, DATASET, DATASET | {"id": "e"}):
            await peer.send(event, topic="listings/new")
            await peer.send(b"not for the engine", topic="listings/old")
            async with Service(engine, address(server), topic="listings.new"):
                assert (await peer.hear(1))[0]["id"] == event["id"]
    stream = (await client.jetstream().stream_info("LISTINGS")).state
    await client.close()
    assert (stream.messages, stream.consumer_count) == (6, 1)


@only_nats
async def test_a_stream_that_takes_only_part_of_the_topic_is_refused(server, engine):
    async with Service(engine, address(server.start()), topic="datapricer.eu.events"):
        pass
    with pytest.raises(BrokerError, match=r"no one stream takes all of datapricer.\*.events"):
        await Service(engine, address(server)).__aenter__()


@only_nats
async def test_a_work_queue_passes_to_a_new_client_id(server, engine):
    async with Service(engine, address(server.start())):
        pass
    async with peer_of(server) as peer:
        await peer.send(BUYER)
        async with Service(engine, address(server), client_id="renamed"):
            assert (await peer.hear(1))[0]["seq"] == 1


async def test_of_two_engines_with_one_client_id_the_newcomer_gives_way(server, engine, caplog):
    async with Service(engine, address(server.start())) as first, Engine() as other, peer_of(server) as peer:
        sending = asyncio.create_task(peer.send(BUYER, DATASET))
        with pytest.raises(BrokerError, match="another client is using the client id 'datapricer'"):
            async with Service(other, address(server)):
                pass
        await sending
        assert (await peer.hear_price())["price"] == 7  # the buyer's answer may come twice
        assert await other.markets() == []
        await eventually(lambda: first.ready)
    assert ("took over this client id" in caplog.text) != server.is_kafka  # there it asks before it joins


async def test_an_answer_too_large_for_the_broker_goes_without_its_meta(server, engine):
    start_with_limit(server, 2000)
    async with Service(engine, address(server)), peer_of(server) as peer:
        await peer.send({"id": "big", "values": {}, "meta": {"text": "x" * 1880}})
        [answer] = await peer.hear(1)
    assert (answer["reason"], "meta" in answer) == ("no_demand", False)


def nats_user(permissions="{}"):
    engine = f"{{user: engine, password: s3cret, permissions: {permissions}}}"
    return f"authorization {{ users: [{engine}, {{user: peer, password: p}}] }}"


@told_of_refusals
async def test_a_refused_publish_is_named_and_held_until_it_is_allowed(server, engine, caplog):
    rules = server.folder / "rules"
    rules.write_text(
        "user peer\ntopic #\nuser engine\ntopic datapricer/+/events\ntopic datapricer/+/applied\n"
    )
    if server.is_kafka:
        server.start(WITH_RIGHTS + plain_logins(engine="s3cret", peer="p"), protocol="SASL_PLAINTEXT")
        server.create(*TOPICS)
        server.allow("engine", "GROUP", "datapricer", "READ")
        server.allow("engine", "TOPIC", "datapricer.", "READ")
        server.allow("engine", "TOPIC", "datapricer.applied", "WRITE")
    else:
        server.start(
            nats_user('{publish: {deny: "datapricer.*.prices"}}') if server.is_nats else "acl_file rules"
        )
    login = address(server, username="engine", password="s3cret")
    async with Service(engine, login) as service, peer_of(server, username="peer", password="p") as peer:
        await peer.send(BUYER, DATASET)
        words = f"refused a publish.*{server.topic('datapricer/default/prices')}"
        await eventually(lambda: any(re.search(words, str(vars(record))) for record in caplog.records))
        await eventually(lambda: not service.ready)
        if server.is_kafka:
            server.allow_serving("engine")
        else:
            rules.write_text("user peer\ntopic #\nuser engine\ntopic #\n")
            server.reconfigure("*.prices", "none")
        answer = await peer.hear_price()
        assert (answer["price"], answer["seq"]) == (7, 2)
        await eventually(lambda: service.ready)


@with_wildcards
async def test_a_refused_subscription_is_named(server, engine):
    if server.is_nats:
        server.start(nats_user('{publish: {deny: "$JS.API.CONSUMER.>"}}'))
    else:
        plugins = sorted(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"))
        if not plugins:
            pytest.skip("Mosquitto's own access rules refuse no subscription, and its plugin is not here")
        (server.folder / "rules").write_text('{"defaultACLAccess": {"subscribe": false}}')
        server.start(f"plugin {plugins[0]}\nplugin_opt_config_file rules")
    login = address(server, username="engine", password="s3cret") if server.is_nats else address(server)
    with pytest.raises(
        BrokerError, match=r"refused the (subscription to 'datapricer/\+/events'|publish to .*CONSUMER)"
    ):
        async with Service(engine, login):
            pass


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # paho leaves a failed handshake's socket open
async def test_tls_with_a_client_certificate(server, engine, caplog):
    authority, folder = trustme.CA(), server.folder
    authority.cert_pem.write_to_path(folder / "ca")
    trustme.CA().cert_pem.write_to_path(folder / "other-ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "server")
    client = authority.issue_cert("engine.test")
    client.cert_chain_pems[0].write_to_path(folder / "cert")
    client.private_key_pem.write_to_path(folder / "key")
    if server.is_kafka:
        clients = "ssl.truststore.type=PEM\nssl.truststore.location=ca\nssl.client.auth=required"
        server.start(tls_with(folder, authority.issue_cert("127.0.0.1")) + clients, protocol="SSL")
    elif server.is_nats:
        server.start('tls { cert_file: "server", key_file: "server", ca_file: "ca", verify: true }')
    else:
        server.start("certfile server\nkeyfile server\ncafile ca\nrequire_certificate true")
    files = {"tls_ca": folder / "ca", "tls_cert": folder / "cert", "tls_key": folder / "key"}
    async with Service(engine, address(server, **files)), peer_of(server, **files) as peer:
        await peer.send(BUYER, *[DATASET] * 2000)
        assert by_topic(await peer.hear(2001))[-1]["price"] == 7
    with pytest.raises(BrokerError, match="certificate is not trusted"):
        await Service(engine, address(server, **files | {"tls_ca": folder / "other-ca"})).__aenter__()
    with pytest.raises(BrokerError, match="cannot be used for TLS"):
        await Service(engine, address(server, **files | {"tls_key": folder / "ca"})).__aenter__()
    caplog.clear()
    entering = asyncio.create_task(Service(engine, address(server, tls_ca=folder / "ca")).__aenter__())
    await eventually(lambda: "no connection" in caplog.text)
    assert entering.cancel()
    await asyncio.wait([entering])
    gc.collect()


@only_nats
async def test_tls_is_never_quietly_dropped(server, engine):
    with pytest.raises(BrokerError, match="does not offer TLS"):
        await Service(engine, server.start().url.replace("nats:", "tls:")).__aenter__()


@pytest.mark.parametrize(
    ("url", "options"),
    [
        ("http://me:s3cret@127.0.0.1", {}),
        ("mqtt://me:s3cret@127.0.0.1:port", {}),
        ("mqtt://me:s3cret/x@127.0.0.1", {}),
        ("127.0.0.1:1883", {}),
        ("mqtt://127.0.0.1", {"topic": "a/#/b"}),
        ("mqtt://127.0.0.1", {"topic": "$share/g/a"}),
        ("mqtt://127.0.0.1", {"prefix": "a/+"}),
        ("nats://127.0.0.1", {"topic": "a b"}),
        ("nats://127.0.0.1", {"client_id": "a.b"}),
        ("kafka://me:s3cret@127.0.0.1:1,", {}),
        ("kafka://me:s3cret@127.0.0.1:1,127.0.0.1:port", {}),
        ("kafka://:s3cret@127.0.0.1", {}),
        ("kafka://127.0.0.1,nats://127.0.0.1", {}),
        ("kafka://127.0.0.1", {"topic": "listings/+"}),
        ("kafka://127.0.0.1", {"topic": "datapricer.prices"}),
        ("kafka://127.0.0.1", {"client_id": "a b"}),
    ],
)
def test_an_address_that_cannot_work_is_refused_without_its_password(url, options):
    with pytest.raises(BrokerError) as refusal:
        Service(Engine(), url, **options)
    assert "s3cret" not in str(refusal.value)


@only_nats
async def test_lost_connections_do_not_cost_an_answer_its_meta(server, engine, monkeypatch):
    real, losses, meta = NatsLink.publish, [Lost("no leader")] * 4, {"text": "x" * 2000}

    async def publish(link, messages, tags=()):
        if losses and messages[0][0].endswith(".prices"):
            raise losses.pop()
        return await real(link, messages, tags)

    monkeypatch.setattr(NatsLink, "publish", publish)
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        await peer.send({"id": "d", "values": {}, "meta": meta})
        assert (await peer.hear(1))[0]["meta"] == meta


async def test_an_answer_is_never_answered(server, engine):
    answer = (await engine.add_buyer("acme", 1, market="elsewhere")).to_json()
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        await peer.send(answer, {"type": "price", "id": "mistaken", "values": {}})
        assert (await peer.hear(1))[0].items() >= {"id": "mistaken", "code": "invalid"}.items()


@only_nats
async def test_an_array_of_mistakes_is_not_read_again_for_each(server, engine, monkeypatch):
    reads, real = [], answering.read_answer
    monkeypatch.setattr(answering, "read_answer", lambda data: reads.append(data) or real(data))
    async with Service(engine, address(server.start())), peer_of(server) as peer:
        await peer.send([{"type": "datset", "id": id} for id in range(100)])
        assert {answer["code"] for answer in await peer.hear(100)} == {"invalid"}
    assert len(reads) <= 1


@only_nats
async def test_a_message_that_makes_the_engine_fail_is_rejected_and_blocks_nothing(
    server, engine, monkeypatch
):
    real = handlers.apply

    def apply(market, event, earlier):
        return 1 / 0 if event.id == "bad" else real(market, event, earlier)

    monkeypatch.setattr(handlers, "apply", apply)
    async with peer_of(server.start()) as peer:
        async with Service(engine, address(server)):
            pass
        await peer.send(BUYER, DATASET | {"id": "bad"}, DATASET, DATASET | {"id": "e"})
        async with Service(engine, address(server)):
            answers = by_topic(await peer.hear(4))
    assert [(a.get("seq"), a.get("code")) for a in answers] == [
        (1, None),
        (2, None),
        (3, None),
        (None, "invalid"),
    ]


async def test_a_lost_session_is_warned_of_and_counted(server, engine, caplog):
    async with Service(engine, address(server.start(mosquitto=""))) as service:
        assert losses(service) == {}
        server.stop()
        shutil.rmtree(server.folder / ("data" if server.is_kafka else "jetstream"), ignore_errors=True)
        server.start(mosquitto="")
        await eventually(lambda: losses(service) == {"session_lost": 1} and service.ready)
        await engine.submit(BUYER)
    async with Service(engine, address(server)) as service:
        assert losses(service) == {}
    async with Service(engine, address(server), prefix="new") as service:
        metrics = {
            s.labels.get("cause"): s.value for family in service._monitor.collect() for s in family.samples
        }
        assert metrics["session_lost"] == 1
    assert len(logged(caplog, "senders must repeat them")) == 2
