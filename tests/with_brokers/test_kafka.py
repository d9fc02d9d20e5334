"""What only Kafka has: keys, partitions, transactions, offsets, logins and rights."""

import asyncio
import json
import random
import signal
import subprocess
import sys

import pytest
import trustme
from confluent_kafka import TopicPartition
from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from brokers import PATIENCE_S, free_port, wait_for
from datapricer import Engine
from datapricer_adapters import Broker, BrokerError, Service
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.base import Lost
from datapricer_adapters.brokers.partitions import PartitionWatch, seqs_in
from kafka_server import TOPICS, WITH_RIGHTS, done, plain_logins, send, send_with_header, tls_with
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
    only_kafka,
    peer_of,
)

EVENTS = "datapricer.events"


def test_servers_are_listed_as_kafkas_own_clients_list_them():
    broker = Broker("kafka://me:a,b%40@one, two:9093,[::1]:9094")
    assert str(broker) == "kafka://one:9092,kafka://two:9093,kafka://[::1]:9094"
    assert {server.credentials for server in broker.servers} == {("me", "a,b@")}
    assert str(Broker(str(broker))) == str(broker)


def test_without_the_client_the_extra_is_named(tmp_path):
    script = "import sys; sys.modules['confluent_kafka'] = None; import datapricer_adapters.__main__"
    command = [sys.executable, "-c", script, "serve", f"kafka://127.0.0.1:{free_port()}"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (ended.returncode, "extra `kafka`" in ended.stderr) == (2, True)


def test_a_watch_counts_each_change_of_partition_and_warns_once_a_market(caplog):
    watch = PartitionWatch()
    watch.see_batch([("eu", 0, 7), ("us", 1, 2), ("asia", 0, 1)])
    assert (watch.changes, watch.notes) == (0, {0: "eu:7 asia:1", 1: "us:2"})
    assert seqs_in(watch.notes[0] + " not ours:x") == {"eu": 7, "asia": 1}
    watch.see_batch([("eu", 1, 8), ("us", 1, 3)])
    watch.see("eu", 0)
    assert (watch.changes, [record.market for record in caplog.records]) == (2, ["eu"])


@only_kafka
async def test_records_as_other_clients_write_them(server, engine):
    server.start().create(*TOPICS)
    envelope = {"specversion": "1.0", "id": "x", "source": "shop", "type": "listed"}
    binary_mode = {f"ce_{name}": value for name, value in envelope.items()}
    plain = server.producer()
    send(plain, BUYER, None, key="eu")
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        compressible = DATASET | {"id": codec, "time": "x" * 2000}
        send(server.producer(compression_type=codec), compressible, key="eu")
    send(plain, envelope | {"data": DATASET | {"id": "structured"}}, key="eu")
    send(plain, DATASET | {"id": "binary"}, key="eu", headers=binary_mode | {"Datapricer-Tag": b"\xff"})
    send(plain, DATASET | {"id": "keyless", "market": "eu"}, headers={"Datapricer-Tag": None})
    send_with_header(server, DATASET | {"id": "odd header", "market": "eu"}, b"caf\xe9")
    send(plain, DATASET | {"id": "odd key"}, key=b"\xff\x00")
    async with peer_of(server) as peer:
        async with Service(engine, server.url):
            answers = by_topic(await peer.hear(10))
        assert await peer.is_quiet()
    priced = ["gzip", "snappy", "lz4", "zstd", "structured", "binary", "keyless", "odd header"]
    assert [(a["id"], a["price"]) for a in answers if a["on"] == "eu/prices"] == [(id, 7) for id in priced]
    assert (answers[0]["on"], answers[0]["code"]) == ("default/rejected", "invalid")
    wait_for(lambda: server.lag() == 0)


@only_kafka
async def test_a_backlog_keeps_each_markets_order_with_and_without_keys(server, engine):
    events = random_events(random.Random(5), 3000, markets=["eu", "us", "asia"], catalogue=True)
    server.start().create(*TOPICS)
    producer = server.producer(enable_idempotence=True)
    for number, event in enumerate(events):
        has_key = number < 2000 or number % 3
        producer.produce(EVENTS, json.dumps(event), event["market"] if has_key else None)
    assert producer.flush(PATIENCE_S) == 0
    async with peer_of(server) as peer, Service(engine, server.url):
        answers = by_topic(await peer.hear(len(events)))
    assert answers == by_topic(models_answers(events))
    wait_for(lambda: server.lag() == 0)


@only_kafka
async def test_only_committed_records_are_read(server, engine):
    async with Service(engine, server.start().url), peer_of(server) as peer:
        producer = server.producer(transactional_id="shop")
        producer.init_transactions(PATIENCE_S)
        for id, end in (("aborted", producer.abort_transaction), ("kept", producer.commit_transaction)):
            producer.begin_transaction()
            send(producer, BUYER | {"id": id})
            assert await peer.is_quiet()
            end(PATIENCE_S)
        assert (await peer.hear(1))[0].items() >= {"id": "kept", "seq": 1}.items()
        await eventually(lambda: server.lag() == 0)  # or the marker that ends it would count as lost one day


@only_kafka
async def test_on_a_topic_of_the_users_keys_are_ignored_and_a_spread_market_is_warned_of(
    server, engine, caplog
):
    server.start().create("listings", partitions=2)
    producer = server.producer()
    async with Service(engine, server.url, topic="listings") as service, peer_of(server) as peer:
        for partition in (0, 1):
            send(producer, b"{", topic="listings", partition=partition)
        send(producer, BUYER | {"market": "eu"}, topic="listings", key="acme", partition=0)
        await peer.hear(3)
        assert not logged(caplog, "several partitions")
        send(producer, DATASET | {"market": "eu"}, topic="listings", key="d", partition=1)
        assert (await peer.hear(1))[0].items() >= {"on": "eu/prices", "price": 7}.items()
        metrics = {s.name: s.value for family in service._monitor.collect() for s in family.samples}
    [warning] = logged(caplog, "partitioner=murmur2_random")
    assert (warning.market, warning.partitions) == ("eu", [0, 1])
    assert metrics["datapricer_partition_changes_total"] == 1


@only_kafka
async def test_ids_as_keys_and_a_state_that_is_behind_the_offsets_are_warned_of(server, engine, caplog):
    async with Service(engine, server.start().url), peer_of(server) as peer:
        await peer.send(BUYER, topic="datapricer/eu/events")
        await peer.hear(1)
        assert not logged(caplog, "by event id")
        await peer.send(BUYER, topic="datapricer/acme/events")
        await peer.hear(1)
    assert [record.market for record in logged(caplog, "by event id")] == ["acme"]
    async with Service(engine, server.url) as service:
        assert losses(service) == {}
    async with Engine() as empty, Service(empty, server.url) as service:
        assert losses(service) == {"state_behind": 1}


@only_kafka
async def test_a_listener_finds_partitions_that_are_added(server):
    async with peer_of(server.start()) as peer:
        done(server.admin.create_partitions([NewPartitions("datapricer.applied", 2)]))
        wait_for(lambda: len(server.ends("datapricer.applied")) == 2)
        send(server.producer(), {"id": "late"}, topic="datapricer.applied", key="eu", partition=1)
        assert await peer.link.inbox.until(peer.link.inbox.__len__, PATIENCE_S)


@only_kafka
async def test_keys_are_hashed_as_javas_client_does(server):
    server.start().create(EVENTS, partitions=7)
    async with peer_of(server) as peer:
        await peer.send(BUYER, topic="datapricer/foobar/events")
    # Kafka's own tests give -790332482 as the murmur2 of this key.
    assert server.ends() == [int(number == (-790332482 & 0x7FFFFFFF) % 7) for number in range(7)]


@only_kafka
async def test_records_that_retention_took_are_counted_once(server, engine, caplog):
    async with Service(engine, server.start().url), peer_of(server) as peer:
        await peer.send(BUYER)
        await peer.hear(1)
    send(server.producer(), *(DATASET | {"id": id} for id in "abcd"))
    done(server.admin.delete_records([TopicPartition(EVENTS, 0, 4)]))
    async with peer_of(server) as peer:
        async with Service(engine, server.url) as service:
            assert ((await peer.hear(1))[0]["id"], losses(service)) == ("d", {"retention": 3})
        async with Service(engine, server.url) as service:
            assert losses(service) == {}
    assert [record.records for record in logged(caplog, "not yet read")] == [3]


@pytest.mark.long
@only_kafka
async def test_a_topic_that_is_made_anew_is_read_from_its_start(server, engine):
    async with Service(engine, server.start().url) as service, peer_of(server) as peer:
        await peer.send(DATASET, BUYER)
        await peer.hear(2)
        done(server.admin.delete_topics([EVENTS]))
        await eventually(lambda: losses(service) == {"session_lost": 1} and service.ready)
        send(server.producer(), DATASET, key="default")  # at the offset of the one that was rejected
        assert (await peer.hear(1))[0]["price"] == 7


@only_kafka
async def test_a_limit_that_is_lowered_while_serving_is_fitted(server, engine, caplog):
    async with Service(engine, server.start().url), peer_of(server) as peer:
        limit = ConfigEntry("max.message.bytes", "3000", incremental_operation=AlterConfigOpType.SET)
        prices = ConfigResource("topic", "datapricer.prices", incremental_configs=[limit])
        done(server.admin.incremental_alter_configs([prices]))
        wait_for(lambda: done(server.admin.describe_configs([prices]))[0][limit.name].value == "3000")
        small = [{"id": id, "values": {}, "meta": {"text": "x" * 100}} for id in range(200)]
        await peer.send([*small, {"id": "big", "values": {}, "meta": {"text": "x" * 3000}}])
        answers = await peer.hear(201)
    assert [answer["id"] for answer in answers if "meta" not in answer] == ["big"]
    assert sorted(answer["seq"] for answer in answers) == list(range(1, 202))
    assert not logged(caplog, "refused a publish")


@only_kafka
async def test_publish_rejects_only_what_the_topic_finds_too_large(server, engine, write, cli):
    server.start().create(EVENTS, max_message_bytes=2000)
    small = [{"id": id, "values": {}} for id in range(300)]
    log = write("log", [{"id": "big", "values": {}, "time": "x" * 2000}, *small])
    async with Service(engine, server.url):
        result = await asyncio.to_thread(cli, "publish", log, "--to", server.url, "--out", "-")
    answers = [json.loads(line) for line in result.stdout.splitlines()]
    assert [answer.get("code") or answer["seq"] for answer in answers] == ["too_large", *range(1, 301)]


@only_kafka
async def test_what_a_user_may_not_do_is_named_and_the_least_rights_will_do(
    server, engine, write, cli, capfd
):
    server.start(
        WITH_RIGHTS + plain_logins(engine="e", shop="s", onlooker="p", neighbour="p"),
        protocol="SASL_PLAINTEXT",
    )
    server.create("datapricer.prices", max_message_bytes=5000)

    async def is_refused(words):
        """Rights take a moment to reach the broker."""
        async with asyncio.timeout(PATIENCE_S):
            while True:
                with pytest.raises(BrokerError) as refusal:
                    await Service(engine, address(server, username="engine", password="e")).__aenter__()
                if words in str(refusal.value):
                    return True

    with pytest.raises(Lost, match=r"a login \(--username\)|SASL authentication"):
        await open_link(Broker(server.url)).__aenter__()
    assert await is_refused(f"does not permit this user to use {', '.join(TOPICS)}")
    server.allow("engine", "TOPIC", "datapricer.", "DESCRIBE")
    assert await is_refused("lacks datapricer.events, datapricer.applied, datapricer.rejected, and refused")
    server.create(EVENTS, *TOPICS[2:])
    assert await is_refused("to join the group 'datapricer'")
    server.allow_serving("engine")
    server.allow("shop", "TOPIC", EVENTS, "WRITE")
    for topic in TOPICS[1:]:
        server.allow("shop", "TOPIC", topic, "READ")
    for user in ("onlooker", "neighbour"):
        server.allow(user, "TOPIC", "datapricer.", "READ")
    server.allow("neighbour", "TOPIC", "elsewhere", "WRITE")
    log = write("log", [BUYER, DATASET | {"meta": {"text": "x" * 5000}}])  # over a limit that is not told
    async with Service(engine, address(server, username="engine", password="e")):
        url = server.url.replace("//", "//shop:s@")
        result = await asyncio.to_thread(cli, "publish", log, "--to", url, "--out", "-")
    answer = json.loads(result.stdout.splitlines()[1])
    assert (result.exit_code, answer["price"], "meta" in answer) == (0, 7, False)
    for user, words in (("onlooker", "to write to any topic"), ("neighbour", "refused the publish")):
        url = server.url.replace("//", f"//{user}:p@")
        refused = await asyncio.to_thread(cli, "publish", log, "--to", url)
        assert (refused.exit_code, words in refused.stderr) == (2, True), refused.stderr
    assert capfd.readouterr().err == ""


@only_kafka
async def test_each_scram_mechanism_over_tls(server, engine):
    authority, ca = trustme.CA(), server.folder / "ca"
    authority.cert_pem.write_to_path(ca)
    config = tls_with(server.folder, authority.issue_cert("127.0.0.1"))
    config += "sasl.enabled.mechanisms=SCRAM-SHA-256,SCRAM-SHA-512\n"
    for bits in (256, 512):
        config += f"listener.name.client.scram-sha-{bits}.sasl.jaas.config="
        config += "org.apache.kafka.common.security.scram.ScramLoginModule required;\n"
    server.start(config, protocol="SASL_SSL")
    for name in ("SCRAM_SHA_256", "SCRAM_SHA_512"):
        login = UserScramCredentialUpsertion(name, ScramCredentialInfo(ScramMechanism[name], 4096), b"a,b=c")
        done(server.admin.alter_user_scram_credentials([login]))
    server.create(*TOPICS)  # by when the broker has the logins too
    async with (
        Service(engine, address(server, username="SCRAM_SHA_256", password="a,b=c", tls_ca=ca)),
        peer_of(server, username="SCRAM_SHA_512", password="a,b=c", tls_ca=ca) as peer,
    ):
        await peer.send(BUYER, DATASET)
        assert (await peer.hear_price())["price"] == 7
    with pytest.raises(BrokerError, match="check the username and password"):
        await Service(
            engine, address(server, username="SCRAM_SHA_512", password="no", tls_ca=ca)
        ).__aenter__()
    with pytest.raises(BrokerError, match="is for another host"):
        await Service(engine, Broker(f"kafka://localhost:{server.port}", tls_ca=ca)).__aenter__()


@pytest.mark.long
@only_kafka
def test_it_starts_from_any_server_that_answers_and_stops_though_the_broker_is_frozen(server, serve):
    served = serve(server.start().url.replace("//", f"//127.0.0.1:{free_port()},")).ready()
    send(server.producer(), BUYER)
    wait_for(served.answered)
    server.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: served.get("/readyz")[0] == 503)
    assert (served.end(), served.log()[-1]["event"]) == (0, "stopped")
