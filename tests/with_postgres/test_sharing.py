"""Several engines on one state give the answers of one, on a shared file and on PostgreSQL."""

import asyncio
import random
import sqlite3
import subprocess
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace

import pytest

from datapricer import Engine, Message, StateError, StateReader, read_answer
from datapricer.events import limits
from datapricer.journal import FORMAT_VERSION, LASTING, patience
from datapricer.journal.memory import MemoryJournal
from datapricer.journal.stores import opened
from datapricer.kernel.search import best_price
from datapricer.ledger import checkpoints, recovery
from datapricer.ledger.ledger import Ledger
from datapricer.ledger.owners import Alone
from datapricer.policies.greedy import Greedy
from datapricer.simulate.driver import answers_of
from datapricer_adapters import replay
from datapricer_adapters.logs.generate import generate
from datapricer_adapters.replaying.pricers import LocalPricer
from model import Model, accounts_in, comparable, random_events
from shoppers import Shoppers
from support import COMMAND
from test_journal import commit, entry

BUYER = {"type": "buyer", "id": "acme", "budget": 10}


@asynccontextmanager
async def engines_on(store, count=2, **options):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(Engine(store, shared=True, **options)) for _ in range(count)]


def as_one_engine(store):
    """The stored answers, once they have proved to be those of a replay of the export."""
    with StateReader(store) as reader:
        assert list(reader.verify()) == []
        answers, events = list(map(read_answer, reader.answers())), list(reader.events())
    assert answers_of(Ledger(Alone(MemoryJournal())), events) == [[answer] for answer in answers]
    return answers


@pytest.mark.parametrize("seed", range(3))
async def test_random_events_through_any_engine_get_the_models_answers(store, seed, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", [1, 3, 25][seed])
    rng, model = random.Random(seed), Model()
    waiting = random_events(rng, 500, catalogue=True)
    async with engines_on(store, 3) as engines:
        while waiting:
            size = rng.choice([1, 1, 1, 4, 30])
            batch, waiting = waiting[:size], waiting[size:]
            answers = await rng.choices(engines, [10, 3, 1])[0].submit_many(batch)
            assert list(map(comparable, answers)) == list(map(model.answer, batch))
            if rng.random() < 0.2:
                reader, name = rng.choice(engines), batch[-1]["market"]
                assert await accounts_in(reader, name) == model.markets[name].accounts()
                assert await reader.markets() == sorted(model.markets)
    as_one_engine(store)


async def test_engines_that_race_with_the_same_events_accept_each_once(store):
    events = random_events(random.Random(7), 400, markets="abcdef", catalogue=True)

    async def send(engine, rng):
        batches = [events[start : start + 8] for start in range(0, len(events), 8)]
        return [a for batch in batches for a in await engine.submit_many(rng.sample(batch, len(batch)))]

    async with engines_on(store, 4) as engines:
        told = await asyncio.gather(*(send(engine, random.Random(n)) for n, engine in enumerate(engines)))
    accepted, stored = [a for answers in told for a in answers if a.type != "rejected"], as_one_engine(store)
    assert sorted(a.to_json() for a in accepted if not a.duplicate) == sorted(a.to_json() for a in stored)
    assert {replace(answer, duplicate=False) for answer in accepted} == set(stored)


async def test_a_read_sees_every_call_that_has_returned_anywhere(store):
    async with engines_on(store) as (writer, reader):
        assert (await reader.markets(), (await reader.totals()).events) == ([], 0)
        await writer.submit(BUYER)
        assert await reader.buyer_ids() == ["acme"]
        first = await writer.price("first", values={"acme": 7})
        assert (await reader.quote(values={"acme": 7})).revenue == 3
        await writer.price("second", values={"acme": 1})
        assert [buyer.residual for buyer in await reader.top_buyers()] == [2]
        assert await reader.decision("first") == first == (await reader.explain("first")).decision


async def test_catching_up_never_asks_a_policy(store, monkeypatch):
    async with engines_on(store) as (writer, reader):
        await reader.submit(BUYER)
        await writer.submit_many(random_events(random.Random(1), 60, markets=["default"]))
        monkeypatch.setattr(Greedy, "choose", None)
        monkeypatch.setattr(Greedy.rule, "address", None)
        assert await accounts_in(reader, "default") == await accounts_in(writer, "default")


@pytest.mark.parametrize("store", ["file"], indirect=True)
@pytest.mark.parametrize("policy", ["adaptive", "balance", "forecast", "randomized"])
async def test_a_policys_memory_follows_the_other_engines(store, policy, engine, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 3)
    rng, history = random.Random(0), list(generate(20, 40, 2, 5))
    events = list(generate(20, 120, 1, 5))
    if policy == "adaptive":
        await (shoppers := await Shoppers(engine, buyers=20, bias=1.4).open()).sell(40)
        events = shoppers.sent
    options = {"policy": policy, "history": history if policy == "forecast" else None}
    async with engines_on(store, 3, **options) as engines, Engine(**options) as alone:
        assert [await rng.choice(engines).submit(e) for e in events] == await alone.submit_many(events)
    with StateReader(store) as reader:
        assert list(reader.verify()) == []


async def test_the_stream_hears_every_engine_from_now_and_in_each_markets_order(store):
    async with engines_on(store) as (listener, other):
        before = await other.price("before", values={}, market="a")
        streams = (
            listener.decisions(),
            listener.decisions(market="a"),
            listener.decisions(market="a", after=0),
        )
        first = await other.price("first", values={}, market="a")
        assert [await asyncio.wait_for(anext(stream), 30) for stream in streams] == [first, first, before]
        waiting = asyncio.ensure_future(anext(streams[0]))
        await asyncio.sleep(0.1)
        assert await other.price("second", values={}, market="b") == await asyncio.wait_for(waiting, 30)
        for number, engine in enumerate([listener, other] * 2):
            await engine.submit_many(
                {"id": f"{number} {n}", "market": "ab"[n % 2], "values": {}} for n in range(600)
            )
    heard = [[(decision.market, decision.seq) async for decision in stream] for stream in streams]
    own = [("a", seq) for seq in range(2, 1203)]
    assert sorted(heard[0], key=lambda pair: pair[0]) == own[1:] + [("b", seq) for seq in range(2, 1202)]
    assert heard[1:] == [own[1:], own]


async def test_any_text_stays_text(store):
    ids = [
        "o'brien",
        'a"b',
        "100%",
        "%s %(a)s",
        "$1",
        "{0}",
        "a\0b",
        "a\0",
        "\\x00",
        "a b",
        "😀" * 256,
        "NULL",
    ]
    async with engines_on(store) as (one, other):
        await one.change_settings("live", sales="reported")
        for id in ids:
            await one.add_buyer(id, 9)
            decision = await other.price(id, values={id: 4}, meta={id: id})
            await one.purchase(id, buyer=id, dataset=id)
            await other.refund(id, purchase=id, amount=1)
            explanation = await one.explain(id)
            assert (explanation.decision, explanation.reported_revenue) == (decision, 3)
        for market in ("default dataset", "a\0", "\ud800", "'", "{0}"):
            assert (await one.decision("b", market=market), (await one.totals(market=market)).events) == (
                None,
                0,
            )
        await one.price("dataset b", values={})
        assert await one.decision("b", market="default dataset") is None
    as_one_engine(store)


async def test_a_rejection_holds_in_every_engine_until_another_source_is_heard(store):
    messages = [
        Message({"id": "early", "values": {"acme": 1}}, None, "é\0" * 2000),
        Message(BUYER, None, "2"),
    ]
    async with engines_on(store) as (first, second):
        [[rejected], _] = await first.deliver(messages, source="log")
        assert (await second.deliver(messages, source="log"))[0] == [rejected]
        await second.start_period("next", market="elsewhere")
        assert (await first.deliver(messages, source="log"))[0][0].price == 1


async def test_a_lasting_rejection_holds_whoever_else_writes(store):
    messages = [Message({"id": "early", "values": {"acme": 1}}, None, "1"), Message(BUYER, None, "2")]
    stranger = Message({"id": "other", "values": {"nobody": 1}}, None, "1")
    async with engines_on(store) as (first, second):
        [[rejected], _] = await first.deliver(messages, source=LASTING)
        await second.deliver([stranger], source="log")
        await second.start_period("next", market="elsewhere")
        assert (await second.deliver(messages, source=LASTING))[0] == [rejected]
        [[sent_again]] = await first.deliver([messages[0]._replace(receipt="3")], source=LASTING)
        assert (await first.deliver(messages, source=LASTING))[0] == [rejected]
    assert (rejected.code, sent_again.price) == ("unknown_buyer", 1)


async def test_the_limit_on_markets_holds_over_all_engines(store, monkeypatch):
    monkeypatch.setattr(limits, "MAX_MARKETS", 5)
    async with engines_on(store, 4) as engines:
        unknown = {"id": "d", "market": "never", "values": {"nobody": 1}}
        await engines[0].submit_many([unknown, BUYER])
        calls = (e.submit_many([BUYER | {"market": f"{n}{m}"} for m in "ab"]) for n, e in enumerate(engines))
        codes = [getattr(a, "code", None) for answers in await asyncio.gather(*calls) for a in answers]
        assert (codes.count("too_large"), len(await engines[1].markets())) == (4, 5)


def test_a_seq_is_stored_once_whatever_its_writer_believes(store):
    with closing(opened(store, write=True, shared=True)) as one:
        with closing(opened(store, write=True, shared=True)) as other:
            one.commit(commit([entry("a", 1, "one's")]))
            with pytest.raises(StateError, match="another process has written"):
                other.commit(commit([entry("b", 1), entry("a", 1, "the other's")]))
        assert one.after(0) == [entry("a", 1, "one's")]


async def test_a_lock_that_stays_taken_fails_writes_in_time_and_no_read(store, monkeypatch):
    monkeypatch.setattr(patience, "WAIT_S", 0.3)
    async with Engine(store, shared=True) as engine:
        await engine.submit(BUYER)
        with closing(opened(store, write=True, shared=True)) as holder:
            holder.lock({("default", "dataset"): []})
            write, read = engine.price("d", values={"acme": 1}), engine.buyer("acme")
            refusal, buyer = await asyncio.gather(write, read, return_exceptions=True)
        assert (type(refusal), buyer.residual) == (patience.Unavailable, 10)
        assert "waited 0.3 s in vain" in str(refusal)
        monkeypatch.undo()
        assert not (await engine.price("d", values={"acme": 1})).duplicate


@pytest.mark.parametrize("overtaken", [False, True])
async def test_nobody_waits_for_an_engine_that_is_compiling(store, monkeypatch, overtaken):
    loop, loaded = asyncio.get_running_loop(), best_price.loaded
    buyers = [BUYER | {"id": number} for number in range(40)]
    async with engines_on(store) as (compiling, other):
        await compiling.submit_many(buyers)

        def compile():
            call = other.submit_many([{"id": "first", "values": {"0": 10}}] if overtaken else buyers[:1])
            asyncio.run_coroutine_threadsafe(call, loop).result(30)
            return loaded

        monkeypatch.setattr(best_price, "loaded", None)
        monkeypatch.setattr(best_price, "_cached", compile)
        decision = await compiling.price("wide", values=dict.fromkeys(range(40), 1))
    assert (decision.buyers, decision.duplicate) == (40 - overtaken, False)
    as_one_engine(store)


async def test_nobody_waits_for_an_engine_that_first_reads_a_market(store, monkeypatch):
    loop, real = asyncio.get_running_loop(), recovery.rebuild
    async with engines_on(store) as (reading, other):
        await other.submit_many([BUYER | {"market": "cold"}, BUYER])

        def rebuild(journal, name, *rest):
            if name == "cold":
                asyncio.run_coroutine_threadsafe(other.start_period("meanwhile"), loop).result(30)
            return real(journal, name, *rest)

        monkeypatch.setattr(recovery, "rebuild", rebuild)
        decision, totals = await asyncio.gather(reading.price("d", values={}), reading.totals(market="cold"))
        assert (await other.totals()).period == 2
    assert (decision.id, totals.buyers) == ("d", 1)


async def test_a_later_releases_format_stops_the_engines_that_are_open(store, request):
    async with Engine(store, shared=True) as engine:
        await engine.submit(BUYER)
        if "://" in store:
            newer = f"UPDATE datapricer_state SET format = {FORMAT_VERSION + 1}"
            request.getfixturevalue("calm_postgres").sql(newer, store)
        else:
            with closing(sqlite3.connect(store)) as database:
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")
        for call in (engine.price("d", values={}), engine.totals(), Engine(store, shared=True).open()):
            with pytest.raises(StateError, match="upgrade datapricer"):
                await call


async def test_shared_writers_and_a_lone_one_exclude_each_other(state):
    def elsewhere(*flags):
        command = [*COMMAND, "replay", "-", "--state", state, *flags]
        return subprocess.run(command, input="", capture_output=True, text=True, check=False).stderr

    async with Engine(state, shared=True):
        with pytest.raises(StateError, match="or open both with shared=True"):
            await Engine(state).open()
        assert "is in use by shared writers; stop them first" in elsewhere()
        assert "error" not in elsewhere("--shared")
    async with Engine(state):
        with pytest.raises(StateError, match="in this process"):
            await Engine(state, shared=True).open()
        assert "it has the file alone" in elsewhere("--shared")
    assert {path.name for path in state.parent.iterdir()} == {"prices.db", "prices.db.lock"}
    with pytest.raises(ValueError, match="shared needs a state"):
        Engine(shared=True)


def test_a_replay_beside_other_writers_counts_its_own_revenue_and_lists_every_price(
    state, write, monkeypatch
):
    datasets = [{"id": id, "values": {"acme": price}} for id, price in [("ours", 1), ("theirs", 2)]]
    real, theirs = LocalPricer.answer, [write("theirs", datasets[1:])]

    async def answer(pricer, messages, **options):
        answers = await real(pricer, messages, **options)
        if theirs:
            await asyncio.to_thread(replay, theirs.pop(), state=state, shared=True)
        return answers

    monkeypatch.setattr(LocalPricer, "answer", answer)
    logs, prices = (write("a", [BUYER, datasets[0]]), write("b", datasets)), state.with_name("prices.csv")
    summary = replay(*logs, state=state, shared=True, prices=prices)
    assert (summary.datasets, summary.revenue, summary.markets[0].revenue) == (1, 1, 3)
    assert prices.read_text("utf-8-sig").splitlines()[1:] == ["default,ours,1", "default,theirs,2"]
