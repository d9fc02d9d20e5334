"""Loading a market of a shared state holds no lock, stops no other market, and does not grow with history."""

import asyncio
import random
import threading
from contextlib import closing

import pytest

from datapricer import Engine, StateError
from datapricer.browsing import read_only_engine
from datapricer.journal.stores import opened
from datapricer.ledger import checkpoints, locking, recovery
from datapricer.market.market import Market
from datapricer_adapters.logs.generate import generate
from model import Model, comparable, random_events
from peers import eventually
from test_sharing import BUYER, as_one_engine, engines_on

pytestmark = pytest.mark.parametrize("store", ["file", "postgres"], indirect=True)


def datasets(numbers):
    return [{"id": number, "values": {}} for number in numbers]


@pytest.fixture
def no_snapshots(monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 10**9)


@pytest.fixture
def big_is_held(monkeypatch):
    """Reading the market `big` back waits for the gate."""
    real, begun, gate = recovery.rebuild, threading.Event(), threading.Event()

    def rebuild(journal, name, *rest):
        if name == "big":
            begun.set()
            assert gate.wait(20)
        return real(journal, name, *rest)

    monkeypatch.setattr(recovery, "rebuild", rebuild)
    yield begun, gate
    gate.set()


@pytest.mark.parametrize("known", [True, False], ids=["idle", "new"])
async def test_other_markets_and_engines_go_on_during_a_load(store, no_snapshots, big_is_held, known):
    begun, gate = big_is_held
    async with engines_on(store) as (busy, loading):
        gate.set()
        await (loading if known else busy).submit(BUYER, market="big")
        await busy.submit_many(datasets(range(5000)), market="big")
        begun.clear()
        gate.clear()
        calls = loading.price("a", values={"acme": 1}, market="big"), loading.buyer("acme", market="big")
        waiting = asyncio.gather(*calls)
        assert await asyncio.to_thread(begun.wait, 20)
        assert (await busy.price("meanwhile", values={"acme": 2}, market="big")).seq == 5002
        assert (await loading.submit(BUYER, market="small")).seq == 1
        assert await loading.markets() == ["big", "small"]
        assert not waiting.done()
        gate.set()
        decision, buyer = await waiting
    assert (decision.seq, buyer.residual) == (5003, 7)


async def test_a_call_that_may_name_any_market_keeps_its_place_behind_a_load(store, big_is_held):
    begun, gate = big_is_held
    async with engines_on(store) as (writer, loading):
        await writer.submit(BUYER, market="big")
        first = asyncio.create_task(loading.price("first", values={}, market="big"))
        assert await asyncio.to_thread(begun.wait, 20)
        both = [{"id": "second", "values": {}, "market": market} for market in ("big", "small")]
        rest = asyncio.gather(loading.submit_many(both), loading.price("third", values={}, market="small"))
        await asyncio.sleep(0.05)
        gate.set()
        second, third = await rest
    assert [answer.seq for answer in (await first, *second, third)] == [2, 3, 1, 2]


async def test_a_writer_that_stays_ahead_cannot_starve_another(store, no_snapshots, monkeypatch):
    loop, real, numbers = asyncio.get_running_loop(), recovery.rebuild, iter(range(0, 10**6, 100))
    monkeypatch.setattr(locking, "_NEAR_US", 0)
    async with engines_on(store) as (ahead, behind):
        await ahead.submit(BUYER)

        def rebuild(*given):
            if threading.current_thread().name.startswith("datapricer-load"):
                more = datasets(range(start := next(numbers), start + 100))
                asyncio.run_coroutine_threadsafe(ahead.submit_many(more), loop).result(30)
            return real(*given)

        monkeypatch.setattr(recovery, "rebuild", rebuild)
        assert (await behind.price("last", values={})).seq == 302


async def test_a_load_that_fails_tells_its_callers_and_is_tried_again(store, monkeypatch):
    def fail(*_):
        raise StateError("the disk failed")

    async with engines_on(store) as (writer, reader):
        await writer.submit(BUYER)
        with monkeypatch.context() as patch:
            patch.setattr(recovery, "rebuild", fail)
            for call in (reader.totals(), reader.price("d", values={}), reader.submit_many([BUYER])):
                with pytest.raises(StateError, match="the disk failed"):
                    await call
        assert (await reader.price("d", values={})).seq == 2


async def test_a_load_that_failed_with_nobody_waiting_fails_no_later_call(store, monkeypatch):
    begun, gate = threading.Event(), threading.Event()

    def fail(*_):
        begun.set()
        gate.wait(20)
        raise StateError("the disk failed")

    async with engines_on(store) as (writer, reader):
        await writer.submit(BUYER)
        with monkeypatch.context() as patch:
            patch.setattr(recovery, "rebuild", fail)
            call = asyncio.create_task(reader.totals())
            assert await asyncio.to_thread(begun.wait, 20)
            await reader.markets()  # by its end, the writer knows of the load
            call.cancel()
            gate.set()
            await eventually(lambda: not reader._writer._loading)
        assert (await reader.price("d", values={})).seq == 2


@pytest.mark.parametrize("seed", range(2))
async def test_calls_keep_each_markets_order_through_any_loads(store, seed, monkeypatch):
    monkeypatch.setattr(locking, "_NEAR_US", 0)
    monkeypatch.setattr(locking, "_NEAR_EVENTS", 0)
    rng, model = random.Random(seed), Model()
    events = random_events(rng, 400, markets="abc", catalogue=True)
    async with engines_on(store, 3) as engines:
        for start in range(0, len(events), 20):
            engine, some = rng.choice(engines), events[start : start + 20]
            calls = [engine.submit_many([e], market=rng.choice([e["market"]] * 5 + [None])) for e in some]
            answers = [comparable(answer) for [answer] in await asyncio.gather(*calls)]
            assert answers == list(map(model.answer, some))
    as_one_engine(store)


def snapshot_seqs(store):
    with closing(opened(store, write=False)) as journal:
        return journal.snapshot_seqs("default")


async def test_after_a_clean_stop_no_event_is_read_again(store, no_snapshots, monkeypatch):
    live = {"type": "settings", "id": "live", "policy": "adaptive", "sales": "reported", "window": 100}
    async with engines_on(store) as engines:
        answers = await engines[1].submit_many([live, *generate(2000, 2000, 0)])
        totals = await engines[0].totals()
    assert snapshot_seqs(store)[-1] == len(answers)
    monkeypatch.delattr(Market, "count")
    async with Engine(store, shared=True) as engine:
        assert await engine.totals() == totals


async def test_only_the_last_writer_leaves_a_snapshot(store, no_snapshots):
    async with Engine(store, shared=True) as last:
        async with Engine(store, shared=True) as first:
            await first.submit_many(datasets(range(10_000)))
            await last.submit(BUYER)
        async with read_only_engine(store) as reader:
            await reader.totals()
        assert snapshot_seqs(store) == []
    assert snapshot_seqs(store) == [10_001]
