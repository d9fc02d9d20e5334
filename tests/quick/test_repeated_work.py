"""Work that must not be done again for each quote or refund. It is counted, never timed."""

import dataclasses
import random

import pytest

from datapricer import Engine, Rejected, StateError, StateReader
from datapricer.journal.sqlite import SqliteJournal
from datapricer.ledger.past import Past
from datapricer.policies.adaptive import Adaptive
from model import Model, accounts_in, comparable
from test_state import sql

VALUES = {"ann": 100, "bo": 60}
CLOSING = 26  # of 30 open datasets, to make room in a window of 5


@pytest.fixture
def lessons(monkeypatch):
    """Those that any learner is taught."""
    taught, learn = [], Adaptive.learn

    def counted(policy, lesson):
        taught.append(lesson)
        learn(policy, lesson)

    monkeypatch.setattr(Adaptive, "learn", counted)
    return taught


async def lower_the_window(engine):
    await engine.change_settings("live", sales="reported", policy="adaptive")
    for buyer in VALUES:
        await engine.add_buyer(buyer, 10_000)
    for id in range(30):
        await engine.price(id, values=VALUES)
    await engine.purchase("p", buyer="ann", dataset=1)
    await engine.change_settings("narrow", window=5)


async def test_quotes_after_the_window_is_lowered_learn_each_lesson_once(engine, lessons):
    await lower_the_window(engine)
    for id in range(3):
        await engine.quote(values=VALUES)
        await engine.quote(values={"bo": 5})
        await engine.add_buyer(id, 1)
        await engine.purchase(id, buyer="ann", dataset=29)
    assert len(lessons) == CLOSING


@pytest.mark.parametrize(
    "event",
    [
        {"type": "top_up", "buyer": "bo", "amount": 5},
        {"type": "purchase", "buyer": "bo", "dataset": 20},
        {"type": "purchase", "buyer": "bo", "dataset": 29, "amount": 10_000},
        {"type": "buyer_update", "buyer": "bo", "active": False},
        {"type": "close", "dataset": 3},
        {"type": "close", "dataset": 29},
        {"type": "settings", "uncertainty": 1},
        {"type": "settings", "window": 28},
        {"type": "settings", "window": 99},
        {"type": "period"},
        {"values": VALUES},
    ],
    ids=lambda event: "-".join(map(str, event.values())),
)
async def test_a_quote_is_the_price_that_follows_whatever_came_after_an_earlier_quote(engine, event):
    async with Engine() as unquoted:
        for own in (engine, unquoted):
            await lower_the_window(own)
        await engine.quote(values=VALUES)
        for own in (engine, unquoted):
            await own.submit(event | {"id": "between"})
        quote = await engine.quote(values=VALUES)
        decision = await engine.price("next", values=VALUES)
        assert dataclasses.asdict(quote).items() <= dataclasses.asdict(decision).items()
        assert decision == await unquoted.price("next", values=VALUES)
        assert await engine.totals() == await unquoted.totals()


SHOP = [
    {"type": "settings", "id": "live", "sales": "reported"},
    {"type": "buyer", "id": "ann", "budget": 5000},
    {"id": "d", "values": {"ann": 2000}},
    {"type": "purchase", "id": "p", "buyer": "ann", "dataset": "d"},
]


def refund(id, amount=1, purchase="p"):
    return {"type": "refund", "id": str(id), "purchase": purchase, "amount": amount}


@pytest.fixture
def refunds_read(monkeypatch):
    """Those that a state file is searched for by their purchase."""
    read, about = [], SqliteJournal.about

    def counted(journal, subjects):
        found = about(journal, subjects)
        read.extend(found)
        return found

    monkeypatch.setattr(SqliteJournal, "about", counted)
    return read


async def test_a_refund_does_not_read_all_the_earlier_ones(state, refunds_read):
    async with Engine(state) as engine:
        await engine.submit_many(SHOP)
        for id in range(20):
            await engine.submit(refund(id))
        refunds_read.clear()
        for id in range(20, 40):
            await engine.submit(refund(id))
        assert refunds_read == []
    async with Engine(state) as engine:
        refunds_read.clear()
        for _ in range(3):
            with pytest.raises(Rejected, match="more than is left"):
                await engine.submit(refund("too much", 1961))
        assert len(refunds_read) <= 40


async def test_a_batch_does_not_sum_the_earlier_refunds_for_each(engine, monkeypatch):
    summed, real = [], Past._left
    monkeypatch.setattr(
        Past, "_left", lambda own, paid, refunds: summed.extend(refunds) or real(own, paid, refunds)
    )
    events = list(SHOP)
    for id in range(200):  # apart, so that each is a run
        events += [refund(id), {"type": "top_up", "id": id, "buyer": "ann", "amount": 1}]
    await engine.submit_many(events)
    assert (await engine.totals()).refunded == 200
    assert 0 < len(summed) < 200


async def test_recovery_reads_a_purchases_refunds_once(state, refunds_read):
    async with Engine(state) as engine:
        await engine.submit_many([*SHOP, *map(refund, range(1500))])
    sql(state, "DELETE FROM snapshots")
    refunds_read.clear()
    with StateReader(state) as reader:
        assert reader.totals()[0].refunded == 1500
    assert len(refunds_read) == 1500


@pytest.mark.parametrize("kept", [1, 100])
async def test_refunds_stay_right_beside_another_writer_and_failed_commits(state, commits, monkeypatch, kept):
    monkeypatch.setattr("datapricer.market.books._KEPT_ORDERS", kept, raising=False)
    rng, model = random.Random(kept), Model()
    purchases = [SHOP[-1] | {"id": id, "amount": 150} for id in "abc"]
    async with Engine(state, shared=True) as one, Engine(state, shared=True) as other:
        batch = [*SHOP, *purchases]
        for number in range(60):
            engine = rng.choice([one, other])
            commits.fail = rng.choice([None, None, "before"])
            try:
                answers = await engine.submit_many(batch)
            except StateError:
                answers = await engine.submit_many(batch)
            assert list(map(comparable, answers)) == list(map(model.answer, batch))
            batch = [refund(f"{number}.{n}", rng.choice([1, 1, 2, 90]), rng.choice("abc")) for n in range(6)]
        assert await accounts_in(one) == model.markets["default"].accounts()
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
