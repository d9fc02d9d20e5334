"""What sets each policy apart."""

import json
import math
import random
import threading
from collections import Counter
from decimal import Decimal

import numpy as np
import pytest

from datapricer import Engine, StateError, StateReader
from datapricer.kernel.weighted import best_weighted_price
from datapricer.policies.registry import POLICIES
from datapricer.solvers.bound import Bound
from datapricer_adapters.logs.generate import generate
from model import Model, micros, random_events
from test_kernel import SHAPES, amounts

EVENTS = random_events(random.Random(6), 700)
HISTORY = random_events(random.Random(7), 300)


def engine_with(policy, state=None, **options):
    return Engine(state, policy=policy, **{"seed": 5, "history": HISTORY} | options)


async def answers_of(policy, events, **options):
    async with engine_with(policy, **options) as engine:
        return await engine.submit_many(events)


async def revenue_of(policy, events, history=None):
    return (await answers_of(policy, events, history=history))[-1].total_revenue


@pytest.mark.parametrize("policy", [name for name in POLICIES if not POLICIES[name].learns])
async def test_a_price_is_a_candidate_and_is_paid_exactly(policy):
    model, events = Model(), random_events(random.Random(6), 700, sales=False)
    for event, answer in zip(events, await answers_of(policy, events), strict=True):
        market = model.markets[event["market"]]
        if answer.type != "price" or answer.duplicate:
            if event.get("type"):
                model.answer(event)
            continue
        residuals = dict(market.residuals)
        greedy = market.price(event)
        market.balances, price = residuals, micros(answer.price or 0)
        cap, floor = micros(event.get("max_price", 10**12)), max(micros(event.get("min_price", 0)), 1)
        tick = market.tick_for(event)
        values = {b: min(v, cap) // tick * tick for b, v in market.values(event).items() if market.active[b]}
        paid = {
            buyer: min(residuals[buyer], price)
            for buyer, value in values.items()
            if value >= max(price, floor)
        }
        for buyer, amount in paid.items():
            residuals[buyer] -= amount
        assert (micros(answer.revenue), answer.buyers) == (sum(paid.values()), sum(map(bool, paid.values())))
        assert (answer.reason, answer.policy) == (greedy["reason"], policy)
        assert answer.revenue <= greedy["revenue"]
        assert price in values.values() if answer.reason == "priced" else answer.price == greedy["price"]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_weighted_search_equals_its_definition(shape):
    rng = np.random.default_rng(SHAPES.index(shape))
    for trial in range(150):
        n = int(rng.integers(1, 3000 if trial % 15 == 0 else 200))
        values, residuals = amounts(rng, n, shape), amounts(rng, n, rng.choice([shape, *SHAPES]))
        residuals[rng.random(n) < rng.choice([0, 0.5])] = 0
        weights = np.full(n, 0.3) if trial % 3 == 0 else 10 ** rng.uniform(-4, 0, n)
        prices = np.unique(values[(residuals > 0) & (values > 0)]).tolist()
        gains = {p: math.fsum((weights * np.minimum(residuals, p))[values >= p]) for p in prices}
        price, most = best_weighted_price(values, residuals, weights), max(gains.values(), default=0)
        assert gains.get(price, 0) >= most * (1 - 1e-8), trial
        assert not any(p < price and gain >= most * (1 - 1e-12) for p, gain in gains.items()), trial


async def test_balance_weighs_by_the_share_of_this_periods_funds_that_is_left():
    async with Engine(policy="balance") as engine:
        await engine.add_buyer("fresh", 100)
        await engine.add_buyer("drained", 600)
        await engine.top_up("t", buyer="drained", amount=400)
        await engine.update_buyer("u", buyer="drained", budget=1)
        await engine.price("first", values={"drained": 900})
        # Her value must reach 1 + (1 - e^-1) / (1 - e^-0.1) = 7.6425 times the other's.
        prices = [(await engine.quote(values={"fresh": 1, "drained": value})).price for value in (7.64, 7.65)]
    assert prices == [1, Decimal("7.65")]


async def test_monopoly_ignores_budgets():
    buyers = [{"type": "buyer", "id": "poor", "budget": 0}, {"type": "buyer", "id": "rich", "budget": 99}]
    *_, decision = await answers_of("monopoly", [*buyers, {"id": "d", "values": {"poor": 9, "rich": 4}}])
    assert (decision.price, decision.revenue) == (9, 0)


async def test_randomized_draws_by_gain_to_the_power_of_k_less_one_from_seed_and_name():
    buyers = [{"type": "buyer", "id": id, "budget": 10**9} for id in "abc"]
    datasets = [{"id": i, "values": {"a": 1, "b": 2, "c": 6}} for i in range(6000)]
    prices = [answer.price for answer in (await answers_of("randomized", buyers + datasets))[3:]]
    shares = {price: count / 6000 for price, count in Counter(prices).items()}
    assert shares == pytest.approx({1: 9 / 61, 2: 16 / 61, 6: 36 / 61}, abs=0.02)
    backwards, reseeded = [
        await answers_of("randomized", buyers + datasets[99::-1], seed=seed) for seed in (5, 6)
    ]
    assert [a.price for a in backwards[3:]] == prices[99::-1] != [a.price for a in reseeded[3:]]


async def test_randomized_copes_with_powers_that_no_float_holds():
    buyers = [{"type": "buyer", "id": i, "budget": 10**6} for i in range(1, 3001)]
    *_, decision = await answers_of(
        "randomized", [*buyers, {"id": "d", "values": {i: i for i in range(1, 3001)}}]
    )
    assert 1400 < decision.price < 1600


@pytest.fixture(scope="module", params=[12, None], ids=["listed", "by topic"])
def periods(request):
    """Buyers, this period's datasets and the last one's."""
    events = list(generate(80, 1200, 1, request.param))
    return [buyer | {"budget": buyer["budget"] / 2} for buyer in events[:80]], events[80::2], events[81::2]


@pytest.mark.slow
async def test_balance_and_forecast_earn_more_and_a_bad_history_costs_little(periods):
    buyers, now, before = periods
    greedy, balance = [await revenue_of(policy, buyers + now) for policy in ("greedy", "balance")]
    assert await revenue_of("monopoly", buyers + now) < greedy < balance
    assert balance < await revenue_of("forecast", buyers + now, buyers + before)
    shuffled = [buyer | {"id": other["id"]} for buyer, other in zip(buyers, buyers[::-1], strict=True)]
    twice = before + [dataset | {"id": f"again-{dataset['id']}"} for dataset in before]
    for history in (buyers + before[::2], buyers + twice, buyers + before[::-1], shuffled + before):
        assert await revenue_of("forecast", buyers + now, history) >= greedy * Decimal("0.99")


async def test_with_no_history_or_past_its_end_forecast_is_balance(periods):
    buyers, now, before = periods
    assert await revenue_of("forecast", buyers + now) == await revenue_of("balance", buyers + now)
    settings = {"type": "settings", "id": 1, "policy": "balance"}
    async with Engine() as switching:
        await switching.change_settings(0, policy="forecast")
        await switching.submit_many(
            [*buyers, *before[:50], {"type": "period", "id": 1}, *now[:50], settings, *now[50:]]
        )
        expected = (await switching.totals()).revenue
    assert (
        await revenue_of("forecast", [*buyers, *before[:50], {"type": "period", "id": 1}, *now]) == expected
    )


async def test_a_markets_own_last_period_is_its_history(periods):
    buyers, now, before = periods
    answers = await answers_of(
        "forecast", [*buyers, *before, {"type": "period", "id": 1}, *now], history=None
    )
    second = sum(answer.revenue for answer in answers[-len(now) :])
    assert second == pytest.approx(
        await revenue_of("forecast", buyers + now, buyers + before), rel=Decimal("0.003")
    )
    assert second > await revenue_of("balance", buyers + now)


async def test_a_history_of_listed_values_needs_no_buyers_of_its_own(caplog):
    buyers, datasets = (events := list(generate(20, 200, 1, 5)))[:20], events[20:]
    with_buyers = await revenue_of("forecast", events, events)
    assert (
        await revenue_of("forecast", events, [*datasets, b"torn"])
        == with_buyers
        != await revenue_of("forecast", events, buyers)
    )
    assert "history: leaving out" in caplog.text


async def test_a_re_solve_runs_off_the_event_loop_even_in_memory(monkeypatch):
    threads, real = [], Bound.descend
    monkeypatch.setattr(
        Bound, "descend", lambda *given: threads.append(threading.current_thread()) or real(*given)
    )
    async with Engine(policy="forecast") as engine:
        await engine.add_buyer("a", 50)
        for number in range(80):
            if number == 40:
                await engine.start_period(1)
            await engine.price(number, values={"a": 2})
    assert len(threads) == 20
    assert threading.current_thread() not in threads


RIVALS = [{"type": "buyer", "id": "a", "budget": 10}, {"type": "buyer", "id": "b", "budget": 100}]
SAVE_A = [{"id": i, "values": {"a": 10}} for i in range(10)]  # with these to come, `both` is priced for b
BOTH = {"id": "both", "values": {"a": 10, "b": 4}}


async def test_settings_can_give_the_same_history_each_period(engine):
    settings = {
        "type": "settings",
        "policy": "forecast",
        "history": {"values": [d["values"] for d in SAVE_A]},
    }
    first = [settings | {"id": 1}, {"id": "d", "values": {"b": 1}}, {"type": "period", "id": 1}]
    assert (await engine.submit_many([*RIVALS, *first, settings | {"id": 2}, BOTH]))[-1].price == 4


async def test_a_history_with_zeros_in_it_verifies(state):
    history = {"values": [{"a": 0, "b": 2, "c": 0}, {"a": 1}]}
    datasets = [{"id": i, "values": {"a": 3}, "priced_with": {"history": history}} for i in range(60)]
    await answers_of("forecast", RIVALS + datasets, state=state, history=None)
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def test_a_history_survives_a_failed_opening_and_stays_out_of_strangers_markets(state):
    engine = Engine(state, history=iter(SAVE_A))
    async with Engine(state):
        with pytest.raises(StateError):
            await engine.open()
    async with engine:
        assert (await engine.submit_many([*RIVALS, BOTH], market="eu"))[-1].price == 4
        await engine.price("d", values={}, market="strangers")
    with StateReader(state) as reader:
        assert [b"history" in event for event in reader.events()] == [False, False, True, False]


@pytest.mark.parametrize(
    "form", [dict, json.dumps, lambda event: json.dumps(event).encode(), lambda event: [event]]
)
async def test_a_first_re_solve_is_off_the_event_loop_too(engine, monkeypatch, form):
    threads, real = [], Bound.descend
    monkeypatch.setattr(
        Bound, "descend", lambda *given: threads.append(threading.current_thread()) or real(*given)
    )
    settings = {"type": "settings", "id": 1, "policy": "forecast", "history": {"values": [{"a": 1}]}}
    await engine.submit_many([*RIVALS, form(settings), BOTH])
    assert [thread.name for thread in threads] == ["datapricer"]
