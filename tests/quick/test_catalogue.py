"""Reprices, delistings, renewals, whole sales and unlimited budgets."""

import asyncio
import random
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest

from datapricer import Engine, Rejected, StateReader, read_answer
from datapricer.events.limits import MAX_AMOUNT
from datapricer.journal.sqlite import SqliteJournal
from datapricer.ledger import checkpoints
from datapricer.market import standings
from datapricer.policies.registry import POLICIES
from model import Model, accounts_in, comparable, random_events
from support import first_is_quick

LIVE = {"type": "settings", "id": "live", "sales": "reported"}
BUYERS = [{"type": "buyer", "id": id, "budget": 1000} for id in "abc"]
RADAR = {"id": "radar", "values": {"a": 500, "b": 300, "c": 100}}


@pytest.fixture
async def shop(engine):
    await engine.submit_many([LIVE, *BUYERS, RADAR])
    return engine


async def held(engine):
    return [(await engine.buyer(id)).held for id in await engine.buyer_ids()]


@pytest.mark.parametrize(("seed", "crowd"), first_is_quick([(0, 0), (1, 0), (2, 45), (3, 5), (4, 0), (5, 0)]))
@pytest.mark.parametrize("kept", [True, False], ids=["at hand", "from the journal"])
async def test_random_catalogues_agree_with_the_model(seed, crowd, kept, state, monkeypatch):
    rng, model = random.Random(seed), Model()
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 3)
    if not kept:
        monkeypatch.setattr(standings.Standings, "keep", lambda own, standing: None)
    waiting = random_events(rng, 900, markets=["default"], crowd=crowd, catalogue=True)
    while waiting:
        async with Engine(state) as engine:
            for _ in range(6):
                size = rng.choice([1, 5, 60])
                batch, waiting = waiting[:size], waiting[size:]
                assert list(map(comparable, await engine.submit_many(batch))) == list(
                    map(model.answer, batch)
                )
            assert await accounts_in(engine) == model.markets["default"].accounts()
    reasons = {answer.get("reason") for _, answer in model.accepted.values()}
    assert reasons >= {"priced", "no_demand", "listed", "manual", "delisted"}
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


@pytest.mark.parametrize("policy", first_is_quick(list(POLICIES)))
async def test_under_every_policy_quotes_come_true_and_restarts_change_nothing(policy, state, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 4)
    events = random_events(random.Random(11), 600, markets=["default"], catalogue=True)
    async with Engine(policy=policy) as calm:
        expected = await calm.submit_many(events)
    quoted = 0
    for start in range(0, len(events), 75):
        async with Engine(state, policy=policy) as engine:
            for event, answer in zip(events[start : start + 75], expected[start:], strict=False):
                if answer.type == "price" and not answer.duplicate and answer.reason != "delisted":
                    quote = await engine.quote(**{name: event[name] for name in event.keys() - {"type"}})
                    for name in ("price", "reason", "revenue", "buyers", "expected_revenue"):
                        assert getattr(quote, name) == getattr(answer, name)
                    quoted += answer.dataset is not None
                assert await engine.submit_many([event]) == [answer]
    assert quoted > 30
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
        exported, stored = list(reader.events()), list(reader.answers())
    async with Engine() as plain:
        assert [answer.to_json() for answer in await plain.submit_many(exported)] == stored
    assert [read_answer(text).to_json() for text in stored] == stored


@pytest.mark.parametrize("policy", ["greedy", "adaptive"])
async def test_look_ups_streams_and_explanations_follow_the_latest_price(policy):
    async with Engine(policy=policy) as engine:
        stream = engine.decisions()
        events = random_events(random.Random(12), 300, markets=["default"], catalogue=True)
        prices = [each for each in await engine.submit_many(events) if each.type == "price"]
        prices = [each for each in prices if not each.duplicate]
        for id in {each.dataset for each in prices} - {None}:
            own = tuple(each for each in prices if (each.dataset or each.id) == id)
            explanation = await engine.explain(id)
            assert (await engine.decision(id), explanation.decision) == (own[-1], own[-1])
            assert explanation.prices == own
            assert sum(payment.expected for payment in explanation.payments) == own[-1].expected_revenue
        resumed = engine.decisions(market="default", after=prices[9].seq)
    assert [each async for each in stream] == prices
    assert [each async for each in resumed] == prices[10:]


async def test_a_typo_is_mended_and_its_holds_are_released(shop):
    typo = await shop.price("typo", values={"a": 50000})
    mended = await shop.reprice("mend", dataset="typo", values={"a": 500})
    assert (typo.price, mended.price, mended.previous) == (50000, 500, 50000)
    assert (mended.id, mended.dataset, await held(shop)) == ("mend", "typo", [800, 300, 0])
    assert (await shop.totals()).expected_revenue == 1100


async def test_owners_are_left_out_until_they_have_had_everything_back(shop):
    await shop.purchase("order", buyer="b", dataset="radar")
    assert (await shop.reprice(1, dataset="radar")).price == 500
    await shop.refund("some", purchase="order", amount=299)
    assert (await shop.reprice(2, dataset="radar")).price == 500
    await shop.refund("rest", purchase="order")
    assert (await shop.reprice(3, dataset="radar")).price == 300


async def test_with_nobody_left_to_pay_a_dataset_keeps_its_price_within_its_limits(shop):
    await shop.submit_many({"type": "purchase", "id": id, "buyer": id, "dataset": "radar"} for id in "abc")
    kept, capped = (
        await shop.reprice(1, dataset="radar"),
        await shop.reprice(2, dataset="radar", max_price=250),
    )
    assert (kept.price, kept.reason, capped.price, await held(shop)) == (300, "no_demand", 250, [0, 0, 0])


async def test_a_manual_price_heeds_no_tick_floor_or_cap_until_the_next_reprice(shop):
    await shop.change_settings("tick", tick=100)
    manual = await shop.reprice(1, dataset="radar", price="99.99", min_price=200)
    assert (manual.price, manual.reason, await held(shop)) == (Decimal("99.99"), "manual", [manual.price] * 3)
    assert (await shop.reprice(2, dataset="radar")).price == 300


async def test_a_delisting_ends_the_holds_and_a_reprice_puts_it_back(shop):
    gone = await shop.delist(1, dataset="radar")
    assert (gone.price, gone.previous, gone.reason, await held(shop)) == (None, 300, "delisted", [0, 0, 0])
    back = await shop.reprice(1, dataset="radar")
    assert (back.price, back.previous) == (300, None)
    retry = await shop.delist(1, dataset="radar")
    assert (retry.duplicate, retry.seq, await shop.decision("radar")) == (True, gone.seq, back)


@pytest.mark.parametrize("dataset", ["radar", "listed"])
async def test_a_purchase_that_races_a_reprice_must_say_what_was_paid(state, dataset):
    async with Engine(state, shared=True) as seller, Engine(state, shared=True) as checkout:
        await checkout.submit_many([LIVE, *BUYERS, RADAR, {"id": "listed", "list_price": 300}])
        await checkout.start_period(1)
        await checkout.purchase("early", buyer="a", dataset=dataset)  # so that it has the price at hand
        await seller.reprice(1, dataset=dataset, price=900)
        with pytest.raises(Rejected, match=r"amount: is missing, and dataset '\w+' has been repriced"):
            await checkout.purchase("late", buyer="b", dataset=dataset)
        await checkout.purchase("late", buyer="b", dataset=dataset, amount=300)
        await seller.refund("back", purchase="early")
        assert [(await checkout.buyer(id)).spent for id in "ab"] == [0, 300]


async def test_a_look_up_sees_a_reprice_of_its_own_batch(shop):
    changed, found = await asyncio.gather(shop.reprice(1, dataset="radar", price=7), shop.decision("radar"))
    assert found == changed


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"dataset": "sonar"}, "unknown_dataset: dataset: no dataset 'sonar'"),
        ({"values": {"nobody": 1}}, "unknown_buyer: values: no buyer 'nobody'"),
        ({"price": 0}, "invalid: price: must be at least 0.000001"),
        ({"max_price": 5}, "invalid: min_price: is above max_price; one that is left out stays"),
        ({"list_price": 5}, "invalid: list_price: dataset 'radar' is no listing"),
        ({"topics": {"t": 1}}, "invalid: records: is missing"),
        ({"values": {}, "topics": {}, "records": 1}, "invalid: a dataset takes values or topics, not both"),
        ({"Price": 5}, "invalid: 'Price': is not a field.* name it 'price'"),
        ({"new_price": 5}, "name it 'price'"),
        ({"maxPrice": 5}, "name it 'max_price'"),
        ({"routine": True}, "invalid: routine: dataset 'radar' is no listing on sale"),
        ({"dataset": "assumed"}, "invalid: dataset: 'assumed' was priced with its sales assumed"),
        ({"dataset": "assumed", "type": "delist"}, "invalid: .* its sales assumed"),
        ({"dataset": "assumed", "type": "view"}, "invalid: .* its sales assumed"),
        ({"type": "view", "buyer": "nobody"}, "unknown_buyer"),
        ({"type": "buyer", "budget": "Unlimited"}, 'invalid: budget: for no limit, write just "unlimited"'),
    ],
)
async def test_a_rejection_names_its_cause_and_changes_nothing(engine, event, words):
    await engine.submit_many([*BUYERS, {"id": "assumed", "values": {}}, LIVE, RADAR | {"min_price": 10}])
    before = await accounts_in(engine), await engine.totals(), await engine.quote(dataset="radar")
    with pytest.raises(Rejected, match=words):
        await engine.submit({"type": "reprice", "id": "r", "dataset": "radar"} | event)
    assert (await accounts_in(engine), await engine.totals(), await engine.quote(dataset="radar")) == before


async def test_a_dataset_keeps_its_mode_when_the_market_goes_back_to_assumed_sales(shop):
    await shop.change_settings("back", sales="assumed")
    decision = await shop.reprice(1, dataset="radar")
    assert (decision.revenue, decision.expected_revenue) == (0, 600)


async def test_many_reprices_of_one_dataset_do_not_each_read_the_earlier_ones(state, monkeypatch):
    real, read = SqliteJournal.about, []
    monkeypatch.setattr(SqliteJournal, "about", lambda *given: read.extend(found := real(*given)) or found)
    async with Engine(state) as engine:
        await engine.submit_many([LIVE, *BUYERS, RADAR, {"id": "listed", "list_price": 5}])
        for number in range(40):
            for dataset in ("radar", "listed"):
                await engine.delist(f"{dataset} {number}", dataset=dataset)
                await engine.reprice(f"{dataset} {number}", dataset=dataset)
    assert len(read) < 50


async def test_a_renewal_is_a_period_for_one_buyer_whose_holds_stay(shop):
    await shop.price("sonar", values={})
    await shop.submit_many(
        {"type": "purchase", "id": id, "buyer": id, "dataset": "sonar", "amount": 1200} for id in "ab"
    )
    await shop.update_buyer("more", buyer="a", budget=2000)
    await shop.renew("month", buyer="a")
    await shop.submit_many({"type": "refund", "id": id, "purchase": id, "amount": 500} for id in "ab")
    a, b = await shop.buyer("a"), await shop.buyer("b")
    assert (a.residual, a.held, a.spent, b.residual) == (2000, 300, 700, 300)


@pytest.mark.parametrize("sales", ["assumed", "reported"])
@pytest.mark.parametrize("policy", POLICIES)
async def test_with_whole_sales_two_buyers_with_300_get_a_price_that_they_can_pay(policy, sales):
    async with Engine(policy=policy) as engine:
        await engine.change_settings("whole", whole=True, sales=sales)
        await engine.submit_many({"type": "buyer", "id": id, "budget": 300} for id in "ab")
        decision = await engine.price("first", values={"a": 900, "b": 900})
        assert decision.price == 300
        assert decision.revenue == (600 if sales == "assumed" else 0)


async def test_with_whole_sales_nobody_pays_or_holds_part_of_a_price(shop):
    await shop.change_settings("whole", whole=True, tick=100)
    assert await held(shop) == [300, 300, 0]
    await shop.reprice(1, dataset="radar", values={"a": 2000, "c": 2000})
    dear = await shop.price("dear", values={"a": 900, "b": 50}, min_price=100)
    assert (dear.price, dear.reason, dear.expected_revenue) == (900, "budgets_exhausted", 0)
    await shop.reprice(2, dataset="radar", price=1001)
    assert await held(shop) == [0, 0, 0]


async def test_an_unlimited_budget_reads_as_none_and_is_in_no_total(engine):
    await engine.add_buyer("ample", "unlimited")
    await engine.add_buyer("tight", 100)
    for id in range(3):
        await engine.price(id, values={"ample": 70, "tight": 70})
    await engine.top_up("needless", buyer="ample", amount=5)
    ample, totals = await engine.buyer("ample"), await engine.totals()
    assert (ample.budget, ample.residual, ample.spent) == (None, None, 210)
    assert (totals.revenue, totals.funds, totals.residual, totals.unlimited_buyers) == (310, 100, 0, 1)
    assert [payment.residual_before for payment in (await engine.explain(1)).payments] == [None, 30]

    await engine.update_buyer(1, buyer="ample", budget=10)
    await engine.update_buyer(2, buyer="tight", budget="unlimited")
    assert [(each.budget, each.residual) for each in await engine.top_buyers()] == [(10, None), (None, 0)]
    await engine.start_period(2)
    assert [(each.budget, each.residual) for each in await engine.top_buyers()] == [(10, 10), (None, None)]


@pytest.mark.parametrize("sales", ["assumed", "reported"])
@pytest.mark.parametrize("policy", first_is_quick(list(POLICIES)))
async def test_no_sum_overflows_with_unlimited_budgets(policy, sales, state):
    async with Engine(state, policy=policy) as engine:
        await engine.change_settings("mode", sales=sales)
        await engine.submit_many({"type": "buyer", "id": id, "budget": "unlimited"} for id in range(40))
        for period in range(2):
            for count in (20, 40):
                values = dict.fromkeys(range(count), MAX_AMOUNT) | {0: 1}
                quote, decision = (
                    await engine.quote(values=values),
                    await engine.price(f"{period} {count}", values=values),
                )
                earned = decision.revenue or decision.expected_revenue
                assert earned == (quote.revenue or quote.expected_revenue)
                if POLICIES[policy].learns:
                    assert earned > count * MAX_AMOUNT / 3
                else:
                    assert earned == (count - 1) * MAX_AMOUNT
                assert (await engine.explain(decision.id)).runners_up[0].revenue > 0
            totals = await engine.totals()
            assert totals.revenue or totals.held > 20 * MAX_AMOUNT
            await engine.start_period(period)
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def test_an_unlimited_buyers_holds_have_a_limit_that_is_named(engine):
    await engine.submit_many([LIVE, {"type": "buyer", "id": "ample", "budget": "unlimited"}])
    answers = await engine.submit_many({"id": id, "values": {"ample": MAX_AMOUNT}} for id in range(10))
    assert [answer.expected_revenue for answer in answers[:9]] == [MAX_AMOUNT] * 9
    assert (answers[9].code, "close some datasets" in answers[9].message) == ("too_large", True)
    await engine.close_dataset(1, dataset=0)
    assert (await engine.price(9, values={"ample": MAX_AMOUNT})).expected_revenue == MAX_AMOUNT


@pytest.mark.parametrize(
    ("event", "version"),
    [
        ({"id": "unlimited", "values": {}, "list_price": 5, "meta": {"reason": "listed"}}, 2),
        ({"type": "buyer", "id": "unlimited", "budget": 5}, 2),
        ({"type": "reprice", "id": "rejected", "dataset": "sonar"}, 2),
        ({"id": "l", "list_price": 5}, 4),
        ({"type": "reprice", "id": "r", "dataset": "radar"}, 4),
        ({"type": "delist", "id": "d", "dataset": "radar"}, 4),
        ({"type": "view", "id": "v", "dataset": "radar"}, 4),
        ({"type": "renew", "id": "r", "buyer": "a"}, 4),
        ({"type": "settings", "id": "s", "whole": True}, 4),
        ({"type": "buyer_update", "id": "u", "buyer": "a", "budget": "unlimited"}, 4),
        (rb'{"type": "buyer", "id": "u", "budget": "\u0075nlimited"}', 4),
    ],
)
async def test_a_state_takes_format_4_only_with_what_needs_it(state, event, version):
    async with Engine(state) as engine:
        await engine.submit_many([LIVE, *BUYERS, RADAR, event])
    with closing(sqlite3.connect(state)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (version,)
