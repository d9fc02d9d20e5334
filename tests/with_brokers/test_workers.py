"""Workers in this process: sharing, handing over, and moving to and from a state file."""

import asyncio
import json
import random
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from brokers import free_port
from datapricer import Engine, StateReader
from datapricer_adapters import Broker, BrokerError, Service, replay
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.nats import connection as nats_connection
from datapricer_adapters.brokers.nats.streams import own_streams
from datapricer_adapters.brokers.topics import NatsTopics
from datapricer_adapters.cluster.journal import JetStreamJournal
from datapricer_adapters.cluster.sharing import SHARDS, Table, fair_share
from model import Model, comparable, random_events, unmarked
from peers import BUYER, DATASET, eventually, only_nats, worker_on
from support import LOGS, ROOT, blocks

MARKETS = [f"m{number}" for number in range(6)]


class Sender:
    def __init__(self, link, topics):
        self.link, self.topics, self.heard, self.tags = link, topics, [], []

    async def send(self, events, tags=None):
        tags = tags or [str(len(self.tags) + number) for number in range(len(events))]
        self.tags += tags
        topics = (self.topics.of(event.get("market", "default"), "events") for event in events)
        messages = [(topic, json.dumps(event).encode()) for topic, event in zip(topics, events, strict=True)]
        assert await self.link.publish(messages, tags) == {}

    async def hear_all(self):
        """The first answer to each event, in the order of sending."""
        while len(self.heard) < len(self.tags) or set(self.tags) - {delivery.tag for delivery in self.heard}:
            assert await self.link.inbox.until(self.link.inbox.__len__, 60)
            self.heard += self.link.inbox.take()
        first = {delivery.tag: delivery.data for delivery in reversed(self.heard)}
        return [comparable(first[tag]) for tag in self.tags]


@asynccontextmanager
async def sender_on(url, prefix="datapricer"):
    async with open_link(Broker(url)) as link:
        link.timeout_s, topics = 60, NatsTopics(prefix)
        await link.listen(topics.answers())
        yield Sender(link, topics)


def shares(*workers):
    return sorted(worker._monitor.shards for worker in workers)


@given(st.sets(st.sampled_from(sorted(SHARDS))), st.randoms(use_true_random=False), st.integers(1, 70))
def test_from_any_table_workers_settle_on_fair_shares(used, rng, count):
    table = Table({str(worker): [] for worker in range(count)}, sorted(used))
    for shard in SHARDS:
        table.owners.get(str(rng.randint(-1, min(count, 3))), []).append(shard)
    for _ in range(3):
        for worker in rng.sample(sorted(table.owners), count):
            table.owners[worker] = sorted(fair_share(table, worker))
            held = [shard for shards in table.owners.values() for shard in shards]
            assert len(held) == len(set(held))
    assert set(held) == SHARDS
    assert all(fair_share(table, worker) == set(shards) for worker, shards in table.owners.items())
    loads = [len(used.intersection(shards)) for shards in table.owners.values()]
    assert max(loads) - min(loads) <= 1


async def test_workers_come_and_go_and_each_event_is_answered_once(tenant, caplog, monkeypatch):
    tenant.journal().markets()  # which waits for a leader
    monkeypatch.setattr(nats_connection, "_CLUSTER_TIMEOUT_S", 30)  # a slow machine is no fault here
    place, events = (
        (tenant.url, tenant.prefix),
        random_events(random.Random(1), 2400, markets=MARKETS, catalogue=True),
    )
    async with worker_on(*place) as first, sender_on(*place) as sender:
        await sender.send(events[:600])
        async with worker_on(*place) as second:
            await sender.send(events[600:1200])
            await eventually(lambda: shares(first, second) == [3, 3])
            async with worker_on(*place) as third:
                await sender.send(events[1200:1800])
                await eventually(lambda: shares(first, second, third) == [2, 2, 2])
                await eventually(lambda: len(first._monitor.takings) <= 2)
                await sender.send(events[1800:])
        # Their leases are a minute long, so they must have been given back.
        await eventually(lambda: shares(first) == [6])
        assert await sender.hear_all() == list(map(Model().answer, events))
        assert not await sender.link.inbox.until(sender.link.inbox.__len__, 0.5)
        assert len(sender.heard) == len(events)
    assert "cannot commit" not in caplog.text


async def test_a_topic_that_names_no_market_is_rejected_and_blocks_nothing(tenant):
    async with worker_on(tenant.url, tenant.prefix), sender_on(tenant.url, tenant.prefix) as sender:
        await sender.send([BUYER | {"market": name} for name in ("*", "no~name", "é", "fine")])
        assert sorted(answer.get("code", "") for answer in await sender.hear_all()) == ["", *["invalid"] * 3]


@only_nats
@pytest.mark.parametrize("shared", [False, True])
async def test_a_tagged_event_that_is_sent_again_keeps_its_rejection(server, engine, shared):
    url = server.start().url
    async with worker_on(url) if shared else Service(engine, url), sender_on(url) as sender:
        await sender.send([DATASET, BUYER, DATASET, DATASET], ["a", "b", "a", "c"])
        await sender.hear_all()
    assert sorted((d.tag, json.loads(d.data)["type"]) for d in sender.heard) == [
        ("a", "rejected"),
        ("a", "rejected"),
        ("b", "applied"),
        ("c", "price"),
    ]


async def test_a_service_moves_to_workers_and_back_while_events_wait(tenant, state, cli):
    place, events = (
        (tenant.url, tenant.prefix),
        random_events(random.Random(2), 2500, markets=MARKETS, catalogue=True),
    )
    async with sender_on(*place) as sender:
        async with Engine(state) as engine, Service(engine, tenant.url, prefix=tenant.prefix):
            await sender.send(events[:500])
            await sender.hear_all()
            with pytest.raises(BrokerError, match="an engine with a state file is serving"):
                await worker_on(*place).__aenter__()
        await sender.send(events[500:1500])
        with pytest.raises(BrokerError, match="this state has 0; bring the engine's file over"):
            await worker_on(*place).__aenter__()
        assert cli("copy", state, tenant.url, "--prefix", tenant.prefix).exit_code == 0
        async with worker_on(*place), worker_on(*place):
            await sender.send(
                events[1500:2000]
            )  # these must wait for those sent before the stream was divided
            await sender.hear_all()
            async with Engine(state) as engine:
                with pytest.raises(BrokerError, match="join them with --shared"):
                    await Service(engine, tenant.url, prefix=tenant.prefix).__aenter__()
            for name in own_streams(tenant.topics):  # the lone engine made them with one
                assert tenant.ask("api", f"STREAM.INFO.{name}")["config"]["num_replicas"] == 3
        await sender.send(events[2000:])
        async with Engine(state) as engine:
            with pytest.raises(BrokerError, match="bring the workers' state over"):
                await Service(engine, tenant.url, prefix=tenant.prefix).__aenter__()
        assert cli("copy", tenant.url, state, "--prefix", tenant.prefix).exit_code == 0
        async with Engine(state) as engine, Service(engine, tenant.url, prefix=tenant.prefix):
            assert unmarked(await sender.hear_all()) == unmarked(map(Model().answer, events))


@only_nats
async def test_the_largest_events_in_many_shards_at_once_are_answered_once(server, caplog):
    url, size = server.start("max_payload: 6MB").url, 6 * 2**20
    async with worker_on(url):
        pass
    async with sender_on(url) as sender:
        for number in range(14):
            event = {"market": f"m{number}", "id": "big", "values": {}, "time": ""}
            largest = event | {"time": "x" * (size - len(json.dumps(event)))}
            await sender.send([largest, event | {"id": "next"}], [None, None])  # no tag would fit
        async with worker_on(url):
            await sender.hear_all()
    answers = [json.loads(delivery.data) for delivery in sender.heard]
    assert (
        sorted((answer["id"], answer["seq"]) for answer in answers) == [("big", 1)] * 14 + [("next", 2)] * 14
    )
    assert "no connection" not in caplog.text


async def residuals(state):
    async with Engine(state) as engine:
        return [
            await engine.buyer(id, market=market)
            for market in MARKETS
            for id in await engine.buyer_ids(market=market)
        ]


async def test_a_state_goes_to_a_cluster_and_back_unchanged(tenant, state, write, cli, tmp_path):
    events, back = (
        random_events(random.Random(3), 3000, markets=MARKETS, catalogue=True),
        tmp_path / "back.db",
    )
    replay(write("start", events[:1000]), state=state, policy="balance")
    assert "Copied 577" in cli("copy", state, tenant.url, "--prefix", tenant.prefix).stdout
    replay(write("rest", events[1000:]), state=state)
    for source, target in ((state, tenant.url), (tenant.url, back)):
        assert cli("copy", source, target, "--prefix", tenant.prefix).exit_code == 0
    assert json.loads(cli("copy", state, back, "--json").stdout)["copied"] == 0
    with StateReader(state) as reader:
        priced = next(a for a in map(json.loads, reader.answers()) if a.get("buyers"))
        bought = next(e for e in map(json.loads, reader.events()) if e["type"] == "purchase")
    explains = [["explain", e.get("dataset", e["id"]), "--market", e["market"]] for e in (priced, bought)]
    for command in (["status"], ["export"], ["export", "--answers"], ["verify", "--json"], *explains):
        shown = [cli(*command, *place) for place in (["--state", state], tenant.state, ["--state", back])]
        assert [(result.exit_code, result.stdout) for result in shown] == [(0, shown[0].stdout)] * 3
    assert await residuals(state) == await residuals(tenant.journal()) == await residuals(back)
    assert tenant.stored("snapshot")  # its snapshots came too


async def test_an_export_published_to_workers_gives_the_same_answers(tenant, state, cli, tmp_path):
    replay(LOGS / "marketplace.jsonl", state=state, policy="balance", tick="0.01")
    cli("export", "--state", state, "--out", tmp_path / "log")
    async with worker_on(tenant.url, tenant.prefix):
        await asyncio.to_thread(
            cli, "publish", tmp_path / "log", "--to", tenant.url, "--prefix", tenant.prefix
        )
    assert (
        cli("export", "--answers", *tenant.state).stdout
        == cli("export", "--answers", "--state", state).stdout
    )


async def test_workers_wait_for_a_copy_that_was_cut_short(tenant, state, cli, monkeypatch, caplog):
    replay(LOGS / "marketplace.jsonl", state=state)
    copy, real = ["copy", state, tenant.url, "--prefix", tenant.prefix], JetStreamJournal.commit

    def commit(journal, changes):
        real(journal, changes)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(JetStreamJournal, "commit", commit)
        assert "may be incomplete" in cli(*copy).stderr
    async with AsyncExitStack() as stack:
        starting = asyncio.create_task(stack.enter_async_context(worker_on(tenant.url, tenant.prefix)))
        await eventually(lambda: any("is unfinished" in str(vars(record)) for record in caplog.records))
        assert (starting.done(), "512 were there already" in cli(*copy).stdout) == (False, True)
        await starting


@pytest.mark.parametrize(
    "target", ["w:s3cret@127.0.0.1:1", "nat://w:s3cret@127.0.0.1:1", "nats://w:s3cret@127.0.0.1:1"]
)
def test_a_mistyped_cluster_becomes_no_file_and_shows_no_password(state, cli, target, monkeypatch):
    replay(LOGS / "buyers.csv", state=state)
    monkeypatch.chdir(state.parent)
    for result in (cli("copy", state, target), cli("status", "--state", target)):
        assert (result.exit_code, "s3cret" in result.output) == (2, False)
    assert not list(state.parent.glob("*s3cret*"))


def test_a_copy_onto_a_market_that_went_another_way_writes_nothing(state, write, cli, tmp_path):
    other = tmp_path / "other.db"
    replay(write("ours", [BUYER | {"market": "a"}, BUYER, DATASET]), state=state)
    replay(write("theirs", [BUYER, DATASET | {"id": "x"}]), state=other)
    result = cli("copy", state, other)
    assert (result.exit_code, "market 'default' went another way at event 2" in result.stderr) == (2, True)
    with StateReader(other) as reader:
        assert reader.markets() == {"default": 2}


@only_nats
async def test_a_stream_of_the_users_is_not_changed(server):
    async with open_link(Broker(server.start().url)) as link:
        await link.api("STREAM.CREATE.MINE", {"name": "MINE", "subjects": ["datapricer.*.events"]})
    with pytest.raises(BrokerError, match=r"your stream MINE .* work queue with the subject transform"):
        await worker_on(server.url).__aenter__()


@only_nats
def test_the_documented_rights_are_enough_and_no_password_is_shown(server, serve, cli):
    [(_, rights)] = blocks(ROOT / "docs" / "cluster.md", "hocon")
    server.start(
        f"authorization {{ users: [{{user: w, password: s3cret, {rights}}}, {{user: p, password: p}}] }}"
    )
    url = f"nats://w:s3cret@127.0.0.1:{free_port()},{server.url}"
    served = serve(url, "--shared").ready()
    assert cli("publish", LOGS / "buyers.csv", "--to", server.url.replace("//", "//p:p@")).exit_code == 0
    shown = [cli(*command, "--state", url).output for command in (["verify"], ["explain", "none"])]
    assert ("all 4 events" in shown[0], served.end()) == (True, 0)
    assert "s3cret" not in "".join([*shown, served.err.read_text()])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--shared"], "needs a cluster's servers"),
        (["mqtt://127.0.0.1:1", "--shared"], "hold the state, not MQTT"),
        (["nats://127.0.0.1:1", "--shared", "--state", "prices.db"], "datapricer copy"),
        (["nats://127.0.0.1:1", "--shared", "--topic", "in"], "by the market in their topic"),
        (["nats://127.0.0.1:1", "--state", "nats://127.0.0.1:1"], "serve URL --shared"),
        (["nats://127.0.0.1:1", "--lease", 3], "needs --shared"),
        (["nats://127.0.0.1,127.0.0.2", "--shared"], "each is a whole URL"),
        (["nats://127.0.0.1:1,mqtt://127.0.0.1:1"], "one NATS or Kafka cluster"),
    ],
)
def test_words_that_cannot_work_are_refused(serve, arguments, words):
    refused = serve(*arguments)
    assert (refused.process.wait(60), words in refused.log()[-1]["event"]) == (2, True)


def test_a_cluster_with_no_state_says_so(tenant, cli):
    result = cli("status", *tenant.state)
    assert (result.exit_code, "holds no state" in result.stderr) == (2, True)


def test_a_list_of_servers():
    broker = Broker("nats://me:a,b@one, tls://two:5,nats://you:c@three")
    assert str(broker) == "nats://one:4222,tls://two:5,nats://three:4222"
    assert [server.credentials for server in broker.servers] == [("me", "a,b"), ("me", "a,b"), ("you", "c")]
