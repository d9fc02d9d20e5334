"""The JetStream journal with several writers, a long history, lost replies and damage."""

import asyncio
import base64
import gzip
import json
import random
import signal
import zlib
from contextlib import AsyncExitStack, nullcontext

import pytest

from cluster import Tenant
from datapricer import Engine, Message, StateError, StateReader
from datapricer.events import limits
from datapricer.journal import FORMAT_VERSION, Snapshot
from datapricer.ledger import checkpoints
from datapricer_adapters.brokers.base import Lost
from datapricer_adapters.brokers.nats.connection import Connection
from datapricer_adapters.cluster import index, log, records
from datapricer_adapters.cluster.store import Write
from model import Model, accounts_in, comparable, random_events, unmarked
from support import ROOT
from test_journal import commit, entry
from test_state import CATALOGUE, GO_LIVE

BUYER = {"type": "buyer", "id": "acme", "budget": 10}


@pytest.fixture
def short_segments(monkeypatch):
    monkeypatch.setattr(index, "_SEGMENT_SIZE", 40)
    monkeypatch.setattr(log, "_UNINDEXED_RECORDS", 3)
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 3)


def problems(tenant):
    with StateReader(tenant.journal(write=False)) as reader:
        return list(reader.verify())


async def test_of_two_writers_at_once_exactly_one_succeeds(tenant):
    writers = tenant.journal(), tenant.journal()
    for seq in range(1, 31):
        for writer in writers:
            assert writer.take(["a"]) == {"a": seq - 1}
        rivals = [entry("a", seq, f"{seq} by {number}") for number in range(2)]
        commits = (asyncio.to_thread(w.commit, commit([e])) for w, e in zip(writers, rivals, strict=True))
        outcomes = await asyncio.gather(*commits, return_exceptions=True)
        assert {type(outcome) for outcome in outcomes} == {type(None), StateError}
        assert tenant.journal(write=False).after_seq("a", seq - 1) == [rivals[outcomes.index(None)]]


async def test_a_writer_that_was_overtaken_cannot_post_a_second_price(tenant):
    async with Engine(tenant.journal()) as stale, Engine(tenant.journal()) as fresh:
        await stale.submit(BUYER)
        await fresh.price("first", values={"acme": 8})
        posted = await fresh.price("second", values={"acme": 7})
        with pytest.raises(StateError, match="another worker has written to market 'default'"):
            await stale.price("second", values={"acme": 7})
        again = await stale.price("second", values={"acme": 7})
    assert (again.duplicate, again.seq, again.revenue) == (True, 3, 2) == (True, posted.seq, posted.revenue)


async def test_a_rejection_holds_for_the_markets_next_writer(tenant):
    messages = [Message({"id": "early", "values": {"acme": 1}}, None, "1"), Message(BUYER, None, "2")]
    async with Engine(tenant.journal()) as first, Engine(tenant.journal()) as second:
        await second.add_buyer("other", 1, market="elsewhere")
        [[rejected], _] = await first.deliver(messages, source="stream")
        for _ in range(2):
            assert (await second.deliver(messages, source="stream"))[0] == [rejected]


@pytest.mark.usefixtures("short_segments")
@pytest.mark.parametrize("seed", range(4))
async def test_random_events_through_rival_writers_get_the_models_answers(tenant, seed, monkeypatch):
    if seed % 2:  # so that most hashes collide
        real = index.key_of
        for module in (index, log):
            monkeypatch.setattr(module, "key_of", lambda *name: real(*name)[:1] * 8)
    rng, model = random.Random(seed), Model()
    waiting = random_events(rng, 500, catalogue=True)
    async with AsyncExitStack() as stack:
        journals = [tenant.journal() for _ in range(3)]
        engines = [await stack.enter_async_context(Engine(journal)) for journal in journals]
        turn = 0
        while waiting:
            turn = rng.choice([turn] * 5 + [0, 1, 2])
            if rng.random() < 0.1:
                journals[turn].surrender(["eu"])
            size = rng.choice([1, 1, 1, 4, 30])
            batch = [Message(e, None, str(len(waiting) - i)) for i, e in enumerate(waiting[:size])]
            expected, waiting = list(map(model.answer, waiting[:size])), waiting[size:]
            try:
                groups = await engines[turn].deliver(batch, source="stream")
            except StateError:  # one of its markets may be stored, and so comes back as duplicates
                groups = await engines[turn].deliver(batch, source="stream")
                assert unmarked(comparable(answer) for [answer] in groups) == unmarked(expected)
            else:
                assert [comparable(answer) for [answer] in groups] == expected
    async with Engine(tenant.journal()) as engine:
        for name, market in model.markets.items():
            assert await accounts_in(engine, name) == market.accounts()
    assert problems(tenant) == []


@pytest.mark.usefixtures("short_segments")
async def test_a_new_writer_reads_few_records_and_knows_the_oldest_retry(tenant, monkeypatch):
    async with Engine(tenant.journal()) as engine:
        await engine.submit(BUYER)
        first = [await engine.price(number, values={"acme": 1}) for number in range(300)]
    read, real = [], records.load
    monkeypatch.setattr(records, "load", lambda data: read.append(1) or real(data))
    async with Engine(tenant.journal()) as engine:
        assert (await engine.totals()).datasets == 300
        assert len(read) < 10
        again = await engine.submit_many({"id": number, "values": {"acme": 1}} for number in range(300))
        [other] = await engine.submit_many([{"id": 0, "values": {"acme": 2}}])
    assert [(a.seq, a.revenue, a.duplicate) for a in again] == [(a.seq, a.revenue, True) for a in first]
    assert other.code == "conflict"
    # What was replaced has been deleted.
    assert tenant.stored("index") <= 301 // 20 + 1
    assert tenant.stored("snapshot") == len(tenant.journal().snapshot_seqs("default")) < 5


@pytest.mark.parametrize("too_late", [False, True])
def test_a_commit_whose_reply_is_lost_is_stored_once_and_whole(tenant, monkeypatch, too_late):
    """A second try that comes `too_late` for the server to know its id is refused as another's."""
    real, losses = Connection.store_all, [Lost("cut off")]

    async def store(link, messages):
        if too_late and not losses:
            messages[0][2].pop("Nats-Msg-Id")
        places = await real(link, messages)
        if losses and ".record." in messages[0][0]:
            raise losses.pop()
        return places

    monkeypatch.setattr(Connection, "store_all", store)
    changes = commit([entry("a", 1, event=b"x" * 2**20)], [Snapshot("a", 1, b"market")])
    with pytest.raises(StateError, match="another worker") if too_late else nullcontext():
        tenant.journal().commit(changes)
    reader = tenant.journal(write=False)
    assert (losses, reader.after(0), [reader.snapshot("a", 1)]) == (
        [],
        changes.entries,
        changes.snapshots,
    )


@pytest.mark.long
def test_a_commit_gets_round_a_server_that_freezes(cluster, request):
    journal = Tenant(cluster.start()).journal()
    request.addfinalizer(journal.close)
    journal.commit(commit([entry("a", 1)]))
    [name] = [name for name, url in cluster.urls.items() if url == str(journal._store._link.broker)]
    cluster.processes[name].send_signal(signal.SIGSTOP)
    try:
        snapshots = [Snapshot(market, 1, bytes(8 * 2**20)) for market in "bcd"]
        journal.commit(commit([entry(market, 1) for market in "bcd"], snapshots))
    finally:
        cluster.processes[name].send_signal(signal.SIGCONT)
    assert journal.snapshot("d", 1) == snapshots[-1]


async def test_the_limit_on_markets_counts_every_writers(tenant, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MARKETS", 3)
    async with Engine(tenant.journal()) as one, Engine(tenant.journal()) as other:
        await one.submit_many(BUYER | {"market": market} for market in "ab")
        messages = [Message(BUYER | {"id": "x"}, market, market) for market in "cadb"]
        answers = await other.deliver(messages, source="stream")
    assert [getattr(answer, "code", None) for [answer] in answers] == [None, None, "too_large", None]
    assert tenant.journal().market_count() == 3


@pytest.fixture
async def filled(tenant):
    async with Engine(tenant.journal()) as engine:
        await engine.submit(BUYER)
        for id in "abc":
            await engine.price(id, values={"acme": 2})
    return tenant


@pytest.mark.parametrize("command", ["status", "export", "verify"])
@pytest.mark.parametrize("harm", ["lacks events", "fails its checksum", "newer format"])
def test_damage_is_named(filled, cli, harm, command):
    if harm == "lacks events":
        filled.ask("api", f"STREAM.MSG.DELETE.{filled.stream}", {"seq": 2})
    else:
        data = b"!" + zlib.crc32(b"!new").to_bytes(4) + (b"new" if harm == "newer format" else b"rubbish")
        filled.ask("store", f"{filled.stream}.record.default", data)
    result = cli(command, *filled.state)
    assert (result.exit_code in (1, 2), harm in result.output) == (True, True)


def test_verify_finds_an_index_that_hides_a_name(filled, cli):
    journal = filled.journal()
    journal.take(["default"])
    segment = journal._logs["default"].index.open_segment()
    journal._run(
        journal._store.put([Write("index", "default", segment._replace(keys=segment.keys + 1).dump())])
    )
    journal._logs["default"]._indexed = True
    journal.commit(commit([entry("default", 5)]))
    assert "the index of market 'default' differs" in cli("verify", *filled.state).stdout


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"metadata": {"datapricer.format": "99"}}, "has format 99.*upgrade"),
        ({"metadata": {}}, "another program's"),
        ({"max_age": 10**15}, "max_age .* would delete prices"),
    ],
)
def test_a_stream_that_is_unfit_is_refused(filled, change, words):
    config = filled.ask("api", f"STREAM.INFO.{filled.stream}")["config"]
    filled.ask("api", f"STREAM.UPDATE.{filled.stream}", config | change)
    with pytest.raises(StateError, match=words):
        filled.journal().markets()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_every_released_format_opens_whole_and_takes_reported_sales(tenant, cli, version):
    """The fixture has a released version's messages, each at its place. Never make it anew."""
    tenant.journal().markets()
    fixtures = ROOT / "tests" / "fixtures"
    kept = json.loads(gzip.decompress((fixtures / f"cluster-format-{version}.json.gz").read_bytes()))
    for place, message in enumerate(kept["messages"], 1):
        subject, data = message or ("snapshot.gone", "")
        assert tenant.ask("store", f"{tenant.stream}.{subject}", base64.b64decode(data)) == place
        if not message:
            tenant.ask("api", f"STREAM.MSG.DELETE.{tenant.stream}", {"seq": place})
    assert cli("export", "--answers", *tenant.state).stdout.splitlines() == kept["answers"]
    assert problems(tenant) == []
    async with Engine(tenant.journal()) as engine:
        retries = await engine.submit_many(cli("export", *tenant.state).stdout.splitlines())
        assert [answer.duplicate for answer in retries] == [True] * len(kept["answers"])
        [[rejection]] = await engine.deliver([Message(*kept["rejected"])], source="stream")
        assert rejection.code == "unknown_buyer"
        answers = await engine.submit_many(kept.get("next_events", []))
        assert [answer.to_json().decode() for answer in answers] == kept.get("next_answers", [])
        await engine.submit_many(GO_LIVE)
    async with Engine(tenant.journal()) as engine:
        await engine.refund("rest", purchase="p")
        assert (await engine.buyer("new")).residual == 9
        await engine.submit_many(CATALOGUE)
    async with Engine(tenant.journal()) as engine:
        assert (await engine.delist("gone", dataset="listed")).previous == 4
        assert (await engine.decision("listed")).reason == "delisted"
    assert problems(tenant) == []


async def test_a_market_with_books_or_estimates_is_marked_as_newer_for_earlier_releases(filled):
    """Those check the stream's format as they connect, and each message's mark as they read it."""

    def marks():
        config = filled.ask("api", f"STREAM.INFO.{filled.stream}")["config"]
        bodies = ({"last_by_subj": f"{filled.stream}.record.{market}"} for market in ("default", "eu"))
        lasts = (filled.ask("api", f"STREAM.MSG.GET.{filled.stream}", body)["message"] for body in bodies)
        return config["metadata"]["datapricer.format"], *(
            base64.b64decode(last["data"])[:1] for last in lasts
        )

    seen = []
    large = {"id": "large", "values": {}, "time": "x" * 2**20}
    estimated = {"id": "estimated", "values": {}, "priced_with": {"policy": "adaptive"}}
    for events in ([], GO_LIVE[:1], [], [large], [estimated], [], [large | {"id": "larger"}], CATALOGUE):
        async with Engine(filled.journal()) as engine:
            periods = [{"type": "period", "id": len(seen), "market": market} for market in ("default", "eu")]
            await engine.submit_many(periods + events)
        seen.append(marks())
    assert seen[:4] == [("1", b"=", b"="), ("2", b"+", b"="), ("2", b"+", b"="), ("2", b"&", b"=")]
    assert seen[4:] == [("3", b"*", b"="), ("3", b"*", b"="), ("3", b"%", b"="), ("4", b"\x84", b"=")]
