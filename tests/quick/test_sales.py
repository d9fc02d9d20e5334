"""Reported sales: holds, purchases, refunds and closings."""

import dataclasses
import gc
import random
import re
import tracemalloc
from decimal import Decimal

import pytest

from datapricer import Engine, Message, Rejected, StateReader, read_answer
from datapricer.events import POLICY_NAMES, limits
from datapricer.ledger import past
from model import Model, accounts_in, comparable, micros, random_events
from support import first_is_quick

MOST = 10**12


@pytest.fixture
async def shop(engine):
    await engine.add_buyer("a", 100)
    await engine.add_buyer("b", 30)
    await engine.price("old", values={})
    await engine.change_settings("live", sales="reported")
    await engine.price("free", values={})
    await engine.price("d", values={"a": 41.5, "b": 45})
    return engine


async def standing(engine, id):
    buyer = await engine.buyer(id)
    return buyer.residual, buyer.held, buyer.spent


async def test_a_reported_dataset_charges_nobody_and_holds_what_is_expected(shop):
    decision = await shop.decision("d")
    assert decision.to_json() == (
        b'{"type":"price","market":"default","id":"d","seq":6,"price":41.5,"revenue":0,"buyers":0,'
        b'"total_revenue":0,"reason":"priced","policy":"greedy","expected_revenue":71.5}'
    )
    assert read_answer(decision.to_json()) == decision
    assert (await shop.decision("old")).expected_revenue is None
    assert [await standing(shop, id) for id in "ab"] == [(100, 41.5, 0), (30, 30, 0)]
    assert (await shop.price("e", values={"a": 90, "b": 90})).expected_revenue == 58.5


PURCHASE, REFUND = {"type": "purchase", "buyer": "a", "dataset": "d"}, {"type": "refund", "purchase": 0}
CLOSE, PERIOD = {"type": "close", "dataset": "d"}, {"type": "period"}
TOP_UP = {"type": "top_up", "buyer": "a", "amount": 70}


@pytest.mark.parametrize(
    ("events", "residual", "held", "spent", "funds"),
    [
        ([PURCHASE], 58.5, 0, 41.5, 130),
        ([PURCHASE | {"amount": 0}], 100, 0, 0, 130),
        ([PURCHASE, PURCHASE], 17, 0, 83, 130),
        ([PURCHASE | {"dataset": "free", "amount": 80}], 20, 41.5, 80, 130),
        ([CLOSE, CLOSE], 100, 0, 0, 130),
        ([CLOSE, PURCHASE], 58.5, 0, 41.5, 130),
        ([{"type": "buyer_update", "buyer": "a", "active": False}, PURCHASE], 58.5, 0, 41.5, 130),
        ([PURCHASE | {"amount": 150}], 0, 0, 150, 130),
        ([PURCHASE | {"amount": 150}, TOP_UP], 20, 0, 150, 200),
        ([PURCHASE | {"amount": 150}, REFUND | {"amount": 20}], 0, 0, 130, 130),
        ([PURCHASE | {"amount": 150}, PERIOD], 100, 0, 150, 260),
        ([PURCHASE, REFUND | {"amount": 1.5}], 60, 0, 40, 130),
        ([PURCHASE, REFUND | {"amount": 1.5}, REFUND, REFUND], 100, 0, 0, 130),
        ([PURCHASE, PERIOD, PURCHASE, REFUND], 58.5, 0, 41.5, 260),
        ([{"type": "settings", "sales": "assumed"}, {"values": {"a": 99}}], 41.5, 41.5, 58.5, 130),
        ([{"type": "settings", "sales": "assumed"}, PURCHASE], 58.5, 0, 41.5, 130),
    ],
)
async def test_the_books_after(shop, events, residual, held, spent, funds):
    answers = await shop.submit_many(event | {"id": number} for number, event in enumerate(events))
    assert "rejected" not in [answer.type for answer in answers]
    totals = await shop.totals()
    assert (*await standing(shop, "a"), totals.revenue, totals.funds) == (residual, held, spent, spent, funds)
    assert [buyer.id for buyer in await shop.top_buyers(1)] == ["a"]


@pytest.mark.parametrize(
    ("event", "code", "words"),
    [
        (PURCHASE | {"buyer": "nobody"}, "unknown_buyer", "buyer: no buyer 'nobody'"),
        (PURCHASE | {"dataset": "none"}, "unknown_dataset", "dataset: no dataset 'none'"),
        (PURCHASE | {"dataset": "old", "amount": 7}, "invalid", "sales assumed"),
        (PURCHASE | {"dataset": "free"}, "invalid", "has no price"),
        (PURCHASE | {"dataset": None}, "invalid", "dataset: is missing"),
        (PURCHASE | {"amount": -7}, "invalid", "negative"),
        (PURCHASE | {"amount": True}, "invalid", "must be a number"),
        (PURCHASE | {"amount": MOST + 1}, "too_large", "amount"),
        (PURCHASE | {"id": "p", "amount": 41.5}, "conflict", "other content"),
        (REFUND, "unknown_purchase", "purchase: no purchase"),
        (REFUND | {"purchase": "p", "amount": "41.500001"}, "invalid", "more than is left"),
        (REFUND | {"purchase": ["p"]}, "invalid", "purchase: must be a string"),
        (CLOSE | {"dataset": "none"}, "unknown_dataset", "no dataset"),
        (CLOSE | {"dataset": "old"}, "invalid", "sales assumed"),
        (CLOSE | {"market": "new"}, "unknown_dataset", "in market 'new'"),
        ({"type": "settings", "sales": "real", "tick": 5}, "invalid", "sales"),
        ({"type": "settings", "sales": ["reported"]}, "invalid", "sales"),
        ({"type": "settings", "window": 0}, "invalid", "window"),
        ({"type": "settings", "window": True}, "invalid", "window"),
    ],
)
async def test_a_rejection_changes_nothing_and_shows_no_amount(shop, event, code, words):
    await shop.purchase("p", buyer="a", dataset="d")
    before = await shop.totals(), await accounts_in(shop), await shop.markets()
    with pytest.raises(Rejected, match=words) as refusal:
        await shop.submit({"id": "x"} | event)
    assert (refusal.value.code, re.search("41|58|7", refusal.value.message)) == (code, None)
    assert (await shop.totals(), await accounts_in(shop), await shop.markets()) == before


async def test_reports_are_retried_safely_and_any_id_names_a_subject(shop):
    for id in (10**30, 'a\0,"seq":1,"price":9,"', "😀"):
        await shop.price(id, values={"a": 2}, meta={"seq": 1, "price": 7})
        await shop.start_period(id)
        calls = [
            (shop.purchase, {"buyer": "a", "dataset": id}),
            (shop.refund, {"purchase": id, "amount": 0.5}),
            (shop.close_dataset, {"dataset": id}),
        ]
        for call, fields in calls:
            first = await call(id, **fields)
            as_text = {name: str(value) for name, value in fields.items()}
            assert await call(str(id), **as_text) == dataclasses.replace(first, duplicate=True)
        assert (await shop.explain(id)).reported_revenue == 1.5
    totals = await shop.totals()
    assert (totals.purchases, totals.purchased, totals.refunds, totals.refunded) == (3, 6, 3, 1.5)


async def test_a_purchase_that_came_too_early_stays_rejected_when_it_is_delivered_again(shop):
    events = [PURCHASE | {"id": "p", "dataset": "next"}, {"id": "next", "values": {"a": 1}}]
    for _ in range(2):
        groups = await shop.deliver([Message(e, None, str(n)) for n, e in enumerate(events)], source="log")
        assert groups[0][0].code == "unknown_dataset"


async def test_the_oldest_are_closed_to_fit_the_window_and_the_limit_on_listed_buyers(shop, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LISTED", 4)
    await shop.change_settings("narrow", window=5)
    counts = []
    for number, listed in enumerate(["", "", "", "", "ab", "ab", "a", "a", "a", "a", "a"]):
        await shop.price(number, values=dict.fromkeys(listed, 1))
        counts.append((await shop.totals()).open_datasets)
    assert counts == [3, 4, 5, 5, 5, 5, 5, 3, 4, 4, 5]


@pytest.mark.parametrize("policy", [name for name in POLICY_NAMES if name != "adaptive"])
@pytest.mark.parametrize("crowd", first_is_quick([3, 10, 70]))
async def test_with_every_hold_bought_reported_sales_give_the_prices_of_assumed_ones(policy, crowd):
    rng = random.Random(f"{policy} {crowd}")
    events = random_events(rng, 100 + crowd, markets=["default"], crowd=crowd, sales=False)
    async with Engine(policy=policy) as assumed, Engine(policy=policy) as reported:
        await reported.change_settings("live", sales="reported")
        due = []
        for event in events:
            rng.shuffle(due)
            count = len(due) if event.get("type") == "period" else rng.choice([0, 0, 0, 3, 40])
            await reported.submit_many(due[:count])
            del due[:count]
            [theirs], [ours] = [await engine.submit_many([event]) for engine in (assumed, reported)]
            assert ours.type == theirs.type
            if ours.type == "price" and not ours.duplicate:
                assert (ours.price, ours.reason, ours.expected_revenue) == (
                    theirs.price,
                    theirs.reason,
                    theirs.revenue,
                )
                for payment in (await assumed.explain(ours.id)).payments:
                    amount = None if payment.paid == ours.price else payment.paid
                    sale = {"buyer": payment.buyer, "dataset": ours.id, "amount": amount}
                    due.append({"type": "purchase", "id": f"{ours.id} {payment.buyer}"} | sale)
        await reported.submit_many(due)
        assert (await accounts_in(reported))[:4] == (await accounts_in(assumed))[:4]


@pytest.mark.parametrize(("seed", "crowd"), first_is_quick([(1, 3), (2, 60), (3, 400)]))
async def test_quotes_explanations_and_accounts_agree_with_the_model(engine, seed, crowd, monkeypatch):
    monkeypatch.setattr(past, "_KEPT_PRICES", 0)
    model, holds = Model(), {}
    events = random_events(random.Random(seed), 700 + crowd, markets=["default"], crowd=crowd)
    market = model.markets["default"]
    for event in events:
        expected, quote = model.answer(event), None
        if expected["type"] == "price" and "duplicate" not in expected:
            quote = await engine.quote(**event)
            holds[event["id"]] = dict(market.open.get(event["id"], {}))
        [answer] = await engine.submit_many([event])
        assert comparable(answer) == expected
        assert not quote or dataclasses.asdict(quote).items() <= dataclasses.asdict(answer).items()
    assert await accounts_in(engine) == market.accounts()
    paid = {id: {} for id, price in market.prices.items() if price is not None}
    for id, purchase in market.purchases.items():
        own = paid[model.accepted["default", "purchase", id][0]["dataset"]]
        own[purchase["buyer"]] = own.get(purchase["buyer"], 0) + purchase["left"]
    assert sum(map(bool, paid.values())) > 30
    for id in list(paid)[::5]:
        explanation = await engine.explain(id)
        assert {p.buyer: (micros(p.expected), micros(p.paid)) for p in explanation.payments} == {
            buyer: (holds[id].get(buyer, 0), paid[id].get(buyer, 0))
            for buyer in [*paid[id], *filter(holds[id].get, holds[id])]
        }
        assert micros(explanation.reported_revenue) == sum(paid[id].values())


async def test_no_sum_overflows(state):
    async with Engine(state) as engine:
        await engine.add_buyer("a", MOST)
        await engine.change_settings("live", sales="reported")
        await engine.price("d", values={"a": MOST})
        await engine.submit_many(PURCHASE | {"id": number} for number in range(30))
        await engine.submit_many(TOP_UP | {"id": number, "amount": MOST} for number in range(12))
    async with Engine(state) as engine:
        assert await standing(engine, "a") == (0, 0, 30 * MOST)
        assert (await engine.price("e", values={"a": 1})).total_revenue == 30 * MOST
        answers = await engine.submit_many(
            REFUND | {"id": number, "purchase": number} for number in range(30)
        )
        assert [getattr(answer, "code", None) for answer in answers] == [None] * 26 + ["too_large"] * 4
        assert await standing(engine, "a") == (9 * MOST, 0, 4 * MOST)
        await engine.change_settings("weigh", policy="balance")
        assert (await engine.price("f", values={"a": 5})).price == 5
        await engine.start_period("next")
        await engine.refund("late", purchase=29)
        assert await standing(engine, "a") == (MOST, 0, 3 * MOST)
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def test_holds_may_add_up_to_more_than_64_bits(engine):
    await engine.change_settings("live", sales="reported")
    await engine.price("free", values={})
    for id in range(20):
        await engine.add_buyer(id, 0)
        await engine.top_up(id, buyer=id, amount=MOST)
        await engine.price(id, values={id: MOST})
        await engine.purchase(id, buyer=id, dataset="free", amount=MOST)
    assert (await engine.totals()).held == 20 * MOST


async def test_old_datasets_and_purchases_are_known_after_any_restart(state):
    calls = [
        lambda engine: engine.add_buyer("a", 100),
        lambda engine: engine.change_settings("live", sales="reported"),
        lambda engine: engine.price("d", values={"a": "10.000001"}),
        lambda engine: engine.start_period("next"),
        lambda engine: engine.purchase("p", buyer="a", dataset="d"),
        lambda engine: engine.refund("one", purchase="p", amount=1),
        lambda engine: engine.start_period("last"),
        lambda engine: engine.refund("two", purchase="p", amount=2),
    ]
    for call in calls:
        async with Engine(state) as engine:
            await call(engine)
    async with Engine(state) as engine:
        with pytest.raises(Rejected, match="more than is left"):
            await engine.refund("too much", purchase="p", amount="7.000002")
        assert await standing(engine, "a") == (100, 0, Decimal("7.000001"))
        await engine.refund("rest", purchase="p")
        assert await standing(engine, "a") == (100, 0, 0)


async def test_refunds_in_one_run_leave_the_snapshot_that_they_would_singly(state):
    async with Engine(state) as engine:
        await engine.add_buyer("a", 100)
        await engine.change_settings("live", sales="reported")
        await engine.price("d", values={"a": 3})
        await engine.submit_many(PURCHASE | {"id": id} for id in range(60))
        await engine.submit_many(REFUND | {"id": id, "purchase": id} for id in range(30))
        await engine.start_period("next")
        await engine.submit_many(REFUND | {"id": id, "purchase": id} for id in range(30, 60))
    with StateReader(state) as reader:
        assert reader._journal.snapshot_seqs("default") == [reader.markets()["default"]]
        assert list(reader.verify()) == []


async def test_late_purchases_do_not_load_all_their_datasets_at_once(state):
    async with Engine(state) as engine:
        await engine.add_buyer("a", 100)
        await engine.change_settings("live", sales="reported", window=1)
        await engine.submit_many({"id": id, "values": {"a": 1}, "time": "x" * 10**5} for id in range(60))
    async with Engine(state) as engine:
        tracemalloc.start()
        try:
            await engine.submit_many(PURCHASE | {"id": id, "dataset": id} for id in range(60))
            assert tracemalloc.get_traced_memory()[1] < 10**6
        finally:
            tracemalloc.stop()
        assert (await engine.totals()).revenue == 60


@pytest.mark.slow
async def test_memory_does_not_grow_with_history(state, monkeypatch):
    monkeypatch.setattr(past, "_KEPT_PRICES", 100)

    async def trade(numbers):
        for start in numbers[::100]:
            ids = range(start, start + 100)
            await engine.submit_many({"id": id, "values": {"a": 1}} for id in ids)
            await engine.submit_many(PURCHASE | {"id": id, "dataset": id // 2} for id in ids)
            await engine.submit_many(REFUND | {"id": id, "purchase": id // 2, "amount": 0.1} for id in ids)
        gc.collect()  # which also empties Python's lists of free tuples
        return sum(
            stat.size for stat in tracemalloc.take_snapshot().filter_traces(ours).statistics("filename")
        )

    ours = [tracemalloc.Filter(True, "*/datapricer/*")]
    async with Engine(state) as engine:
        await engine.add_buyer("a", 10**6)
        await engine.change_settings("live", sales="reported", window=50)
        tracemalloc.start()
        try:
            early, late = await trade(range(1000)), await trade(range(1000, 4000))
        finally:
            tracemalloc.stop()
        assert (await engine.totals()).refunds == 4000
    assert late - early < 50_000  # an id for each event would take ten times as much
