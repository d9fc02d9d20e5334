"""How `adaptive` prices and holds, whatever it believes."""

import math
import random
from decimal import Decimal

import numpy as np
import pytest

from datapricer import Engine, Rejected, StateReader, read_answer
from datapricer.ledger import checkpoints
from datapricer.policies.adaptive import maths, model, pricing
from datapricer.policies.adaptive.learning import STATE_SIZE, begin
from model import micros, random_events
from shoppers import LIVE


async def market(engine, budgets, **settings):
    await engine.submit(LIVE | settings)
    await engine.submit_many({"type": "buyer", "id": b, "budget": m} for b, m in enumerate(budgets))


def test_its_own_functions_are_as_near_as_they_say():
    log, exp, bell = (function.py_func for function in (maths.log, maths.exp, maths.bell))
    for x in np.linspace(-45, 45, 301).tolist():
        assert (exp(x), log(math.exp(x))) == (pytest.approx(math.exp(x), 1e-12), pytest.approx(x, abs=1e-10))
        assert bell(x / 10)[0] == pytest.approx((1 + math.erf(x / 10 / math.sqrt(2))) / 2, abs=0.014)


@pytest.mark.parametrize("seed", range(4))
def test_no_allowed_price_is_expected_to_earn_noticeably_more(seed):
    rng = np.random.default_rng(seed)
    for trial in range(40):
        count = 6000 if trial == 0 else int(rng.choice([1, 2, 5, 40, 300]))
        values, residuals = (rng.lognormal(mean, 1, count).astype(np.int64) + 1 for mean in (7, 8))
        begin(state := np.zeros(STATE_SIZE), rng.choice([0, 0.01, 0.3, 1]))
        state[[model.SHIFT, model.EXACT]] = rng.normal(0, 0.5), rng.choice([-50, 0, 5])
        tick = int(rng.choice([1, 7, 50]))
        lowest, highest = (
            sorted(tick * rng.integers(1, 3000 // tick, 2)) if trial % 3 == 1 else (tick, tick * 10**9)
        )
        offers = np.arange(count), values, residuals, state, rng.uniform(0, 3, (count // 2, model.EVIDENCE))
        price = pricing.best_expected_price(*offers, residuals, (lowest, highest, tick))
        others = np.geomspace(lowest, min(highest, 10**6), 150).astype(int) // tick * tick
        others = [
            p for p in {*others.tolist(), *(values[:40] // tick * tick).tolist()} if lowest <= p <= highest
        ]
        gains = [pricing.expect(*offers, p)[0] @ np.minimum(residuals, p) for p in (price, *others)]
        assert (lowest <= price <= highest, price % tick) == (True, 0)
        assert gains[0] >= 0.99 * max(gains)


@pytest.mark.parametrize(
    ("settings", "limits", "price", "reason"),
    [
        ({}, {}, "75", "priced"),  # under the estimate, which may be too high
        ({"uncertainty": 0.01, "tick": 0.1}, {}, "97.4", "priced"),
        ({"uncertainty": 0}, {}, "100", "priced"),
        ({"tick": 7}, {}, "70", "priced"),
        ({}, {"max_price": 61.5}, "61.5", "priced"),
        ({"tick": 7}, {"min_price": 120}, "126", "priced"),  # the estimate may be too low
        ({}, {"min_price": 10**12}, "1000000000000", "priced"),
        ({"tick": 7}, {"min_price": 19.99, "max_price": 19.99}, "19.99", "priced"),
        ({"tick": 7}, {"min_price": 15, "max_price": 20}, "20", "priced"),
        ({"tick": 7}, {"max_price": 6}, None, "no_demand"),
        ({}, {"min_price": 0, "max_price": 0}, None, "no_demand"),
    ],
)
async def test_a_price_for_one_estimate_of_100(engine, settings, limits, price, reason):
    await market(engine, [1000], **settings)
    quote, decision = [await ask("d", values={0: 100}, **limits) for ask in (engine.quote, engine.price)]
    assert (decision.price, decision.reason) == (price and Decimal(price), reason)
    assert (quote.price, quote.expected_revenue) == (decision.price, decision.expected_revenue)
    assert decision.expected_revenue == (await engine.buyer(0)).held <= (decision.price or 0)


async def test_a_listing_is_not_given_away_when_little_or_nothing_is_left(engine):
    await market(engine, [0, "0.000003"])
    broke, poor = [await engine.price(buyer, values={buyer: 100}) for buyer in (0, 1)]
    assert (broke.price, broke.reason, broke.expected_revenue) == (75, "budgets_exhausted", 0)
    assert (poor.price >= 30, poor.expected_revenue) == (True, Decimal("0.000003"))


async def test_a_wild_estimate_under_a_cap_does_not_crowd_out_a_large_audience(engine):
    await market(engine, [10**9] + [100] * 3000)
    values = dict.fromkeys(range(3001), 10) | {0: 10**9}
    assert (await engine.quote(values=values, max_price=50)).price == Decimal("7.5")


async def test_assumed_sales_charge_by_the_estimates_and_teach_nothing(engine):
    await market(engine, [1000, 50, 1000], sales="assumed")
    dataset = {"values": {0: 100, 1: 110, 2: 20}}
    quote, decision = await engine.quote(**dataset), await engine.price("d", **dataset)
    assert (decision.revenue, decision.buyers, decision.sales) == (decision.price + 50, 2, "assumed")
    assert 50 < decision.expected_revenue == quote.expected_revenue < decision.revenue == quote.revenue
    unsold = await engine.price("unsold", values={0: 100}, min_price=101)
    assert (unsold.revenue, unsold.expected_revenue > 40) == (0, True)
    assert read_answer(unsold.to_json()) == unsold
    await engine.change_settings("later", sales="reported")
    with pytest.raises(Rejected, match="sales assumed"):
        await engine.purchase("p", buyer=0, dataset="unsold")
    await engine.start_period("next")
    assert str((await engine.totals()).beliefs).startswith("Nothing is learned yet")


@pytest.mark.parametrize("buyers", [5, 400])
@pytest.mark.parametrize("interested", [0.3, 1])
async def test_values_by_topic_are_estimates_like_listed_ones(buyers, interested):
    rng = random.Random(buyers)
    values = {b: rng.randrange(1, 200) for b in range(buyers) if rng.random() < interested}
    seen = []
    for valuation in ({"values": dict(reversed(values.items()))}, {"records": 1, "topics": {"t": 1}}):
        async with Engine() as engine:
            await engine.submit(LIVE | {"window": 1})
            for buyer in range(buyers):
                await engine.add_buyer(buyer, 60 * (buyer % 9), interests={"t": values.get(buyer, 0)})
            for id in range(6):
                decision = await engine.price(id, min_price=id, **valuation)
                orders = [b for b, value in values.items() if value >= 2 * decision.price]
                await engine.submit_many(
                    {"type": "purchase", "id": f"{id} {b}", "buyer": b, "dataset": id} for b in orders
                )
            seen.append((decision, await engine.totals()))
    assert seen[0] == seen[1]


async def test_explain_gives_each_buyers_chance_and_what_nearby_prices_would_bring(engine):
    await market(engine, [1000, 1000, 30, 0], tick=0.5)
    decision = await engine.price("d", values={0: 100, 1: 10, 2: 300, 3: 500})
    await engine.purchase("p", buyer=1, dataset="d", amount=1)
    explanation = await engine.explain("d", runners_up=4)
    payments = {payment.buyer: payment for payment in explanation.payments}
    assert [payments[buyer].chance for buyer in "123"] == [0, 1, 0]
    assert float(payments["0"].expected) == pytest.approx(payments["0"].chance * 75, abs=0.01)
    assert sum(payment.expected for payment in payments.values()) == decision.expected_revenue
    assert (decision.price, payments["1"].paid, payments["3"].value, explanation.expected_buyers) == (
        75,
        1,
        500,
        2,
    )
    assert sorted(other.price for other in explanation.runners_up) == [60, 67.5, 82.5, 90]
    async with Engine() as fresh:
        await market(fresh, [1000, 1000, 30, 0])
        for other in explanation.runners_up:
            limits = {"min_price": other.price, "max_price": other.price}
            quote = await fresh.quote(values={0: 100, 1: 10, 2: 300}, **limits)
            assert quote.expected_revenue == other.revenue < decision.expected_revenue


@pytest.mark.parametrize("value", [-0.1, 2.1, True, "much", [], float("nan")])
async def test_an_uncertainty_that_makes_no_sense_is_refused(engine, value):
    with pytest.raises(Rejected, match="invalid: uncertainty: "):
        await engine.change_settings("s", uncertainty=value)


def with_switches(rng, count, crowd):
    """Policies and modes change while datasets are open, and some amounts are at the limits."""
    events = [LIVE]
    for number, event in enumerate(random_events(rng, count, markets=["default"], crowd=crowd)):
        if rng.random() < 0.04:
            choice = {"policy": rng.choice(["adaptive"] * 3 + ["greedy", "forecast"])}
            doubt = {"uncertainty": rng.choice([None, 0, 0.05, 2])}
            events.append({"type": "settings", "id": f"s{number}"} | choice | doubt)
        if event.get("values") and rng.random() < 0.1:
            event = event | {"values": dict.fromkeys(event["values"], rng.choice([10**12, 0.000001]))}
        events.append(event)
    return events


@pytest.mark.parametrize(("seed", "crowd"), [(0, 3), (1, 10), (2, 10), (3, 60), (4, 300)])
async def test_batches_restarts_snapshots_and_quotes_change_nothing(seed, crowd, state, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 0.1)
    rng = random.Random(seed)
    events, answers = with_switches(rng, 500 + crowd, crowd), []
    async with Engine() as calm:
        expected, totals = await calm.submit_many(events), await calm.totals()
        buyers = [await calm.buyer(id) for id in await calm.buyer_ids()]
    assert totals.beliefs.datasets > 5
    assert sum(buyer.held for buyer in buyers) == totals.held
    while len(answers) < len(events):
        async with Engine(state) as engine:
            for _ in range(12):
                some, due = events[len(answers) :][: rng.randint(1, 12)], expected[len(answers) :][:1]
                if some and due[0].type == "price" and not due[0].duplicate:
                    quote = await engine.quote(**some[0])
                    assert (quote.price, quote.expected_revenue) == (due[0].price, due[0].expected_revenue)
                answers += await engine.submit_many(some)
    assert answers == expected
    with StateReader(state) as reader:
        assert (list(reader.verify()), reader.totals()) == ([], [totals])
        for decision in [a for a in answers if a.type == "price" and a.sales][::25]:
            due = sum(micros(payment.expected) for payment in reader.explain(decision.id).payments)
            assert due == micros(decision.expected_revenue)
