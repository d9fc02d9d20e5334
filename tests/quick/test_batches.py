"""An answer does not depend on how events are batched, and no batch holds up the event loop."""

import asyncio
import enum
import json
import random
import threading
import time
import uuid
from itertools import pairwise

import pytest

from datapricer import Engine, Message, StateError, StateReader
from datapricer.engine import exchange
from datapricer.events import POLICY_NAMES, Answers, parsing
from datapricer.journal.memory import MemoryJournal
from datapricer.kernel import compiler
from datapricer.ledger import jobs, recovery
from odd_logs import FIELDS, odd_log
from support import first_is_quick

every_policy = pytest.mark.parametrize("policy", [None, *POLICY_NAMES])


def pieces(rng, items):
    cuts = sorted(rng.choices(range(len(items)), k=rng.choice([0, 3, 30])))
    return [items[start:stop] for start, stop in pairwise([0, *cuts, len(items)])]


def stored(state):
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
        return list(reader.events()), list(reader.answers())


async def one_at_a_time(engine, messages, **options):
    return [(await engine.deliver([message], **options))[0] for message in messages]


@every_policy
@pytest.mark.parametrize("seed", first_is_quick(range(3)))
async def test_a_log_gets_the_same_answers_however_it_is_cut(policy, seed):
    rng = random.Random(f"{policy} {seed}")
    messages = [Message(line, rng.choice([None] * 30 + ["eu"])) for line in odd_log(rng, 500)]
    async with Engine(policy=policy) as engine:
        expected = await one_at_a_time(engine, messages)
    assert {a.type for group in expected for a in group} == {"price", "applied", "rejected"}
    for _ in range(2):
        async with Engine(policy=policy) as together, Engine(policy=policy) as as_text:
            groups = await asyncio.gather(*map(together.deliver, pieces(rng, messages)))
            texts = Answers()
            for piece in pieces(rng, messages):
                texts.extend(await exchange(as_text, *zip(*piece, strict=True)))
        assert [group for piece in groups for group in piece] == expected
        assert texts == Answers.of(expected)


@pytest.mark.parametrize("seed", first_is_quick(range(3)))
async def test_the_state_and_a_second_delivery_are_the_same_too(seed, tmp_path):
    rng = random.Random(seed)
    messages = [Message(line, None, str(number)) for number, line in enumerate(odd_log(rng, 200))]
    async with Engine(tmp_path / "single.db", tick=0.01) as engine:
        expected = await one_at_a_time(engine, messages * 2, source="log")
    answers = []
    for piece in pieces(rng, messages * 2):
        async with Engine(tmp_path / "cut.db", tick=0.01) as engine:
            answers += await engine.deliver(piece, source="log")
    assert answers == expected
    assert stored(tmp_path / "cut.db") == stored(tmp_path / "single.db")


@pytest.mark.parametrize("odd", [{"values": {"nobody": 1}}, {"values": {"a": -1}}, {"id": 0, "min_price": 1}])
async def test_strict_stops_in_the_middle_of_a_message(engine, odd):
    await engine.add_buyer("a", 100)
    datasets = [{"id": id, "values": {"a": 1}} for id in range(12)]
    datasets[6] |= odd
    messages = [Message(json.dumps(datasets[start : start + 4])) for start in (0, 4, 8)]
    groups = await engine.deliver(messages, strict=True)
    assert [[answer.type for answer in group] for group in groups] == [
        ["price"] * 4,
        ["price", "price", "rejected"],
    ]
    assert (await engine.totals()).datasets == 6


@pytest.mark.parametrize("field", FIELDS)
async def test_events_too_deep_to_compare_fail_nobody_else(engine, field):
    deep = b'{"id": "deep", "values": {}, "%s": %s}' % (field.encode(), b"[" * 1020 + b"]" * 1020)
    *refused, sound = await engine.submit_many([deep, deep, b'{"id": "sound", "values": {}}'])
    assert refused == await engine.submit_many([deep]) * 2
    assert sound.seq == 1


@pytest.mark.parametrize("name", ["eu", "default"])
async def test_a_market_may_be_named_by_a_subclass_of_str(engine, name):
    market = enum.Enum("Region", {"HOME": name}, type=str).HOME
    alone = await engine.price(0, values={}, market=market)
    together = await asyncio.gather(*(engine.price(id, values={}, market=market) for id in (1, 2)))
    plain = await engine.price(3, values={}, market=name)
    assert [(answer.market, answer.seq) for answer in (alone, *together, plain)] == [
        (name, seq) for seq in (1, 2, 3, 4)
    ]
    assert [type(known) for known in await engine.markets()] == [str]


async def test_a_market_may_be_named_by_anything_whose_json_is_text(engine):
    name = uuid.UUID(int=7)
    assert (await engine.add_buyer("acme", 1, market=name)).market == str(name)


async def test_a_retry_in_a_later_batch_finds_an_integer_past_any_float(engine):
    first, again = [await engine.price("d", values={}, meta={"n": 10**400}) for _ in range(2)]
    assert (again.duplicate, again.meta) == (True, {"n": 10**400})
    assert await engine.decision("d") == first


async def test_buyers_are_taken_up_to_the_limit_of_the_budgets(engine):
    budgets = [10**12] * 8 + [10**12 - 1, 2, 1]
    answers = await engine.submit_many({"type": "buyer", "id": i, "budget": b} for i, b in enumerate(budgets))
    assert [answer.type for answer in answers] == ["applied"] * 9 + ["rejected", "applied"]


@every_policy
async def test_the_event_loop_never_waits_for_the_compiler(policy, monkeypatch):
    machine_code, threads = {kernel: kernel.load() for kernel in compiler._all}, set()

    def load(kernel):
        threads.add(threading.current_thread())
        kernel.loaded = machine_code[kernel]
        return kernel.loaded

    monkeypatch.setattr(compiler.Compiled, "load", load)
    monkeypatch.setattr(compiler.Compiled, "unchecked", property(lambda kernel: kernel))
    buyers = [{"type": "buyer", "id": id, "budget": 3, "interests": {"t": 1}} for id in range(300)]
    few, many = {"values": {0: 2}}, {"values": dict.fromkeys(range(40), 2)}
    by_topic, huge = {"records": 1, "topics": {"t": 2}}, {"values": {0: 10**12}}
    for dataset, price in ((few, 2), (many, 2), (by_topic, 2), (huge, 10**12)):
        for first in (Engine.price, Engine.quote):
            for kernel in machine_code:
                monkeypatch.setattr(kernel, "loaded", None)
            async with Engine() as engine:
                await engine.submit_many(buyers)
                await engine.change_settings("terms", policy=policy, uncertainty=0)
                for id, method in enumerate([first, Engine.price, Engine.price]):  # until budgets are spent
                    assert (await method(engine, id, **dataset)).price == price
    for kernel in machine_code:
        monkeypatch.setattr(kernel, "loaded", None)
    async with Engine() as engine:
        usual = [kernel for kernel in machine_code if kernel.loaded]
        await engine.submit_many(buyers)
        await engine.change_settings("live", policy=policy, sales="reported", window=1)
        for step in (few, few, {"type": "close", "dataset": 1}, many, {"type": "period"}):
            for kernel in machine_code:
                monkeypatch.setattr(kernel, "loaded", kernel.loaded if kernel in usual else None)
            await engine.submit(step | {"id": (await engine.totals()).datasets})
    assert threads
    assert threading.current_thread() not in threads


@pytest.mark.parametrize("field", ["values", "topics", "interests", "meta"])
async def test_the_event_loop_does_not_parse_a_large_mapping(engine, field, monkeypatch):
    threads = []

    def parse_messages(*given, **named):
        threads.append(threading.current_thread())
        return parsing.parse_messages(*given, **named)

    monkeypatch.setattr(jobs, "parse_messages", parse_messages)
    for count in (3, 3000):
        await engine.submit_many([{"id": count, field: dict.fromkeys(map(str, range(count)), 1)}])
    assert [thread.name for thread in threads] == ["MainThread", "datapricer"]


@pytest.mark.parametrize(
    "ask",
    [
        lambda engine, id: engine.price(id, values={}),
        lambda engine, id: engine.decision(id),
        lambda engine, _: engine.submit_many([]),
    ],
    ids=["price", "read", "nothing"],
)
async def test_a_lone_caller_who_never_pauses_leaves_turns_for_other_tasks(engine, ask):
    async def call():
        for id in range(30):
            await ask(engine, id)
            time.sleep(0.001)  # its own work
            calls.append(id)

    calls, seen = [], [0]
    caller = asyncio.create_task(call())
    while not caller.done():
        await asyncio.sleep(0)
        seen.append(len(calls))
    assert max(after - before for before, after in pairwise(seen)) <= 2


async def test_the_event_loop_does_not_wait_while_another_thread_compiles(engine, monkeypatch):
    await engine.add_buyer("acme", 10)
    for kernel in compiler._all:
        monkeypatch.delitem(vars(kernel), "unchecked", raising=False)
    monkeypatch.setattr(compiler, "_lock", None)  # whoever takes it fails
    assert (await engine.price("d", values={"acme": 4})).price == 4


async def test_a_quote_that_cannot_be_read_fails_nobody_else(engine):
    class Unreadable(dict):
        def keys(self):
            raise RuntimeError("gone")

        __iter__ = keys

    values = Unreadable.fromkeys(map(str, range(20_000)), 1)
    await asyncio.gather(engine.totals(), engine.totals())  # so that the next two share a batch
    calls = engine.price("d", values={}), engine.quote(values=values)
    decision, failure = await asyncio.gather(*calls, return_exceptions=True)
    assert (decision.seq, str(failure)) == (1, "gone")


async def test_the_event_loop_reads_no_market_back_after_a_failed_commit(engine, monkeypatch):
    def fail(journal, changes):
        raise StateError("the disk is full")

    def rebuild(*given):
        threads.append(threading.current_thread().name)
        return real(*given)

    real, threads = recovery.rebuild, []
    await engine.add_buyer("acme", 10)
    monkeypatch.setattr(MemoryJournal, "commit", fail)
    monkeypatch.setattr(recovery, "rebuild", rebuild)
    await asyncio.gather(engine.totals(), engine.totals())  # so that the next two share a batch
    calls = engine.price("d", values={"acme": 4}), engine.totals()
    failure, totals = await asyncio.gather(*calls, return_exceptions=True)
    assert (str(failure), totals.datasets, threads) == ("the disk is full", 0, ["datapricer"])
