"""The library's calls: reads, concurrency, cancellation and the stream."""

import asyncio
import random
from decimal import Decimal

import pytest

from datapricer import Alternative, Buyer, Engine, Message, Payment, Rejected, StateError
from model import Model, micros, random_events


@pytest.fixture(params=["memory", "file"])
async def engine(request, state):
    async with Engine(state if request.param == "file" else None) as opened:
        await opened.add_buyer("acme", budget=5000, interests={"weather": 0.002})
        yield opened


def price(engine, id):
    return asyncio.create_task(engine.price(id, values={"acme": 1}))


async def test_each_event_has_its_method(engine):
    await engine.price("a", values={"acme": 120.5})
    await engine.top_up("inv-7", buyer="acme", amount=100)
    await engine.update_buyer("u", buyer="acme", budget=70, interests={"maps": 1})
    assert await engine.buyer("acme") == Buyer(
        "default", "acme", 70, Decimal("4979.5"), True, Decimal("120.5")
    )
    assert (await engine.price("b", records=9, topics={"weather": 1})).reason == "no_demand"
    await engine.start_period("february")
    await engine.change_settings("s", tick=5, policy="greedy")
    assert (await engine.price("c", records=99, topics={"maps": 1})).price == 95
    totals = await engine.totals()
    assert (totals.events, totals.datasets, totals.revenue, totals.funds) == (8, 3, Decimal("190.5"), 5170)
    assert (totals.buyers, totals.buyers_out_of_budget, totals.period, totals.tick) == (1, 1, 2, 5)


async def test_reads_change_nothing(engine):
    assert (await engine.quote(values={"acme": 80})).price == 80
    assert (await engine.quote(values={}, market="new")).reason == "no_demand"
    assert (await engine.totals(market="new")).events == 0
    assert (
        await engine.decision("quote")
        is await engine.explain("quote")
        is await engine.decision("\ud800")
        is None
    )
    with pytest.raises(Rejected, match="unknown_buyer"):
        await engine.buyer("acme", market="new")
    with pytest.raises(Rejected, match="negative"):
        await engine.quote(values={"acme": -1})
    assert (await engine.markets(), (await engine.buyer("acme")).residual) == (["default"], 5000)


async def test_explain_shows_the_market_as_it_was(engine):
    await engine.add_buyer("short", 4)
    await engine.add_buyer("mean", 50)
    decision = await engine.price("d", values={"short": 30, "acme": 20, "mean": 7})
    await engine.price("later", values={"acme": 4000})
    explanation = await engine.explain("d")
    assert explanation.decision == decision == await engine.decision("d")
    assert explanation.payments == (Payment("acme", 20, 20, 5000), Payment("short", 4, 30, 4))
    assert explanation.runners_up == (Alternative(7, 18, 3), Alternative(30, 4, 1))
    shorter = await engine.explain("d", payments=1, runners_up=1)
    assert (shorter.payments, shorter.runners_up) == (explanation.payments[:1], explanation.runners_up[:1])


@pytest.mark.slow
async def test_explain_agrees_with_the_model_across_snapshots(engine):
    events, model, paid = random_events(random.Random(3), 12_000, markets=["eu"], crowd=5), Model(), {}
    events = [event for event in events if event.get("type") != "buyer" or int(event["id"][1:]) < 20]
    for event in events:
        before = dict(model.markets["eu"].residuals)
        answer = model.answer(event)
        if answer["type"] == "price" and "duplicate" not in answer:
            after = model.markets["eu"].residuals
            paid[event["id"]] = {
                buyer: before[buyer] - after[buyer] for buyer in before if before[buyer] != after[buyer]
            }
    for start in range(0, len(events), 300):
        await engine.submit_many(events[start : start + 300])
    for id in [id for id in paid if paid[id]][::150]:
        explanation = await engine.explain(id, market="eu")
        assert {payment.buyer: micros(payment.paid) for payment in explanation.payments} == paid[id]
        assert all(other.revenue <= explanation.decision.revenue for other in explanation.runners_up)


@pytest.mark.slow
async def test_a_dataset_with_very_many_values_is_priced_and_stored_whole(engine):
    values = {f"b{i}": 1 + i % 2 for i in range(40_000)}
    await engine.submit_many({"type": "buyer", "id": buyer, "budget": 9} for buyer in values)
    decision = await engine.price("wide", values=values | {"acme": Decimal("2.5")}, meta={"n": 1})
    assert (decision.price, decision.revenue, decision.meta) == (2, 40_002, {"n": 1})
    assert (await engine.price("wide", values={"acme": 2.5} | values)).duplicate
    with pytest.raises(Rejected, match="b39999"):
        await engine.price("bad", values=values | {"b39999": float("nan")})


async def test_a_generator_may_reuse_one_dict(engine):
    def events(event={"values": {}}):  # noqa: B006
        for number in range(1, 4):
            event["id"] = event["values"]["acme"] = number
            yield event

    assert [decision.price for decision in await engine.submit_many(events())] == [1, 2, 3]


async def test_an_object_that_raises_fails_its_own_call_only(engine):
    class Awkward:
        def tolist(self):
            raise KeyError

    calls = engine.price("a", values={"acme": Awkward()}), engine.price("b", values={"acme": 1})
    refusal, decision = await asyncio.gather(*calls, return_exceptions=True)
    assert (refusal.code, decision.price) == ("invalid", 1)


async def test_concurrent_calls_keep_their_order_and_price_a_dataset_once(engine):
    *decisions, buyer = await asyncio.gather(
        *(price(engine, i // 2) for i in range(3000)), engine.buyer("acme")
    )
    assert [(d.seq, d.duplicate) for d in decisions] == [(2 + i // 2, i % 2 == 1) for i in range(3000)]
    assert buyer.residual >= (await engine.buyer("acme")).residual == 3500


async def test_callers_who_wait_share_a_commit_up_to_the_queues_bound(state, commits):
    async with Engine(state, max_pending=10) as engine:
        commits.hold()
        first = asyncio.create_task(engine.add_buyer("acme", 100))
        await commits.held()
        calls = [price(engine, i) for i in range(25)]
        await asyncio.sleep(0.05)  # the loop runs while the commit is held
        assert not any(call.done() for call in [first, *calls])
        commits.gate.set()
        assert [decision.seq for decision in await asyncio.gather(*calls)] == list(range(2, 27))
        assert max(commits.sizes) <= 10
        assert len(commits.sizes) <= 6


async def test_a_cancelled_call_is_applied_whole_or_not_at_all(state, commits):
    async with Engine(state) as engine:
        commits.hold()
        begun = asyncio.create_task(engine.submit_many({"id": i, "values": {}} for i in range(5)))
        await commits.held()
        waiting = asyncio.create_task(engine.submit_many({"id": i, "values": {}} for i in range(5, 10)))
        await asyncio.sleep(0)
        begun.cancel()
        waiting.cancel()
        commits.gate.set()
        assert [await engine.decision(i) is not None for i in range(10)] == [True] * 5 + [False] * 5


async def test_closing_drains_and_then_refuses(state):
    async with Engine(state, max_pending=3) as engine:
        await engine.add_buyer("acme", 100)
        calls = [price(engine, i) for i in range(50)]
    assert [call.result().seq for call in calls] == list(range(2, 52))
    with pytest.raises(RuntimeError, match="closed"):
        await engine.totals()
    with pytest.raises(RuntimeError, match="async with"):
        await Engine().totals()


async def test_a_failed_commit_fails_its_calls_and_is_seen_by_no_read(state, commits):
    async with Engine(state) as engine:
        await engine.add_buyer("acme", 100)
        commits.fail = "before"
        calls = [engine.price("a", values={"acme": 1}), engine.add_buyer("b", 1, market="new")]
        *failures, buyer, decision = await asyncio.gather(
            *calls, engine.buyer("acme"), engine.decision("a"), return_exceptions=True
        )
        assert [type(failure) for failure in failures] == [StateError] * 2
        assert (buyer.residual, decision, await engine.markets()) == (100, None, ["default"])
        assert (await price(engine, "a")).seq == 2


async def test_a_slow_reader_of_the_stream_misses_nothing_and_stalls_nothing(engine):
    await price(engine, "before")
    idle, only_eu = engine.decisions(), engine.decisions(market="eu")
    decisions = await engine.submit_many(
        {"id": i, "values": {}, "market": ("eu", "us")[i % 2]} for i in range(3000)
    )
    await engine.price(0, values={}, market="eu")  # a retry is no new decision
    resumed = engine.decisions(market="us", after=1400)
    await engine.close()
    assert [decision async for decision in idle] == decisions
    assert [decision async for decision in only_eu] == decisions[::2]
    assert [decision async for decision in resumed] == decisions[1::2][1400:]


@pytest.mark.parametrize("after", [None, 1])
async def test_the_stream_wakes_for_each_decision_and_ends_with_the_engine(engine, after):
    stream = engine.decisions(market="default", after=after)
    for i in range(3):
        coming = asyncio.ensure_future(anext(stream))
        await asyncio.sleep(0.01)
        assert await price(engine, i) == await coming
    ending = asyncio.ensure_future(anext(stream, "end"))
    await engine.close()
    assert await ending == "end"


async def test_a_delivery_made_again_gets_the_same_rejection(engine):
    early = Message({"id": "d", "values": {"late": 5}}, receipt="1")
    late = Message({"type": "buyer", "id": "late", "budget": 9}, receipt="2")
    [[first], _] = await engine.deliver([early, late], source="queue")
    [[again], [buyer]] = await engine.deliver([early, late], source="queue")
    assert (first.code, again, buyer.duplicate) == ("unknown_buyer", first, True)
    [[retry]] = await engine.deliver([early._replace(receipt="3")], source="queue")
    assert retry.price == 5


async def test_strict_delivery_stops_at_a_rejection_and_spares_other_calls(engine):
    messages = [Message({"id": i, "values": {"nobody" if i == 2 else "acme": 1}}) for i in range(900)]
    answers, other = await asyncio.gather(
        engine.deliver(messages, strict=True), engine.price("other", values={})
    )
    assert [answer.type for [answer] in answers] == ["price", "price", "rejected"]
    assert (other.id, other.seq) == ("other", 4)


async def test_a_bad_override_is_refused_before_a_file_is_made(state):
    with pytest.raises(ValueError, match="tick"):
        await Engine(state, tick=0).open()
    assert not state.exists()
