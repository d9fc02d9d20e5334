"""What price a dataset gets."""

import itertools
import random
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from datapricer import Engine
from datapricer.journal.memory import MemoryJournal
from datapricer.kernel import offers, search
from datapricer.ledger.ledger import Ledger
from datapricer.ledger.owners import Alone
from datapricer.simulate.driver import answers_of
from datapricer_adapters import replay
from model import Model, comparable, random_events
from support import LOGS, read_lines


@pytest.mark.parametrize(
    ("name", "revenue", "prices"),
    [
        ("equilibrium", "19", ["1.9"]),
        ("two-by-two", "2", ["1", "2"]),
        ("any-order", "1.2", ["0.6", "0.2", "0.5"]),
        ("worst-case", "101.101", ["1.001", "1.001"]),
    ],
)
def test_the_papers_greedy_figures(name, revenue, prices, tmp_path):
    summary = replay(LOGS / f"paper-{name}.jsonl", out=tmp_path / "answers")
    assert summary.revenue == Decimal(revenue)
    assert [a["price"] for a in read_lines(tmp_path / "answers") if "price" in a] == list(
        map(Decimal, prices)
    )


async def test_no_order_of_the_papers_third_example_reaches_the_best():
    events = read_lines(LOGS / "paper-any-order.jsonl")
    for order in itertools.permutations(events[2:]):
        async with Engine() as engine:
            answers = await engine.submit_many([*events[:2], *order])
        assert answers[-1].total_revenue <= Decimal("1.2")


@pytest.mark.parametrize(
    ("budgets", "values", "terms", "price", "revenue", "buyers", "reason"),
    [
        pytest.param([9, 9], [2, 4], {}, "2", "4", 2, "priced", id="a tie goes to the lower price"),
        pytest.param([1], [5], {}, "5", "1", 1, "priced", id="a short buyer buys a fraction"),
        pytest.param([99] * 4, [2, 3, 3.1, 10], {}, "10", "10", 1, "priced", id="past a local peak"),
        pytest.param([0, 1], [2, 5], {}, "5", "1", 1, "priced", id="a broke buyer's value is no candidate"),
        pytest.param([9, 9], [5, 8], {"max_price": 3}, "3", "6", 2, "priced", id="cap"),
        pytest.param([9, 9], [3, 4], {"min_price": 3.5}, "4", "4", 1, "priced", id="floor"),
        pytest.param([9], [3], {"min_price": 3}, "3", "3", 1, "priced", id="a value at the floor"),
        pytest.param([9, 9], [2.6, 2.74], {"tick": 0.25}, "2.5", "5", 2, "priced", id="tick"),
        pytest.param([9], [5], {"tick": 2, "max_price": 3}, "2", "2", 1, "priced", id="cap before tick"),
        pytest.param([0] * 3, [1, 2, 4], {}, "2", "0", 0, "budgets_exhausted", id="not given away"),
        pytest.param([9], [0], {}, None, "0", 0, "no_demand", id="no value"),
        pytest.param([9], [0.2], {"tick": 0.25}, None, "0", 0, "no_demand", id="under a tick"),
        pytest.param(
            [9], [1], {"min_price": 1.1, "tick": 0.25}, "1.25", "0", 0, "no_demand", id="floor on tick"
        ),
        pytest.param([10**12] * 9, [10**12] * 9, {}, "1e12", "9e12", 9, "priced", id="at every limit"),
        pytest.param(
            [0] * 40,
            [10**12] * 20 + [5 * 10**11] * 20,
            {},
            "5e11",
            "0",
            0,
            "budgets_exhausted",
            id="a tie past 2**63",
        ),
        pytest.param(
            [0] * 40,
            [10**12] * 20 + ["499999999999.999999"] * 20,
            {},
            "1e12",
            "0",
            0,
            "budgets_exhausted",
            id="a near tie past 2**63",
        ),
    ],
)
async def test_the_greedy(engine, budgets, values, terms, price, revenue, buyers, reason):
    terms = dict(terms)
    await engine.change_settings("s", tick=terms.pop("tick", None))
    for buyer, budget in enumerate(budgets):
        await engine.add_buyer(buyer, budget)
    quote = await engine.quote(values=dict(enumerate(values)), **terms)
    decision = await engine.price("d", values=dict(enumerate(values)), **terms)
    for got in (quote, decision):
        assert (got.price, got.revenue) == (price and Decimal(price), Decimal(revenue))
        assert (got.buyers, got.reason) == (buyers, reason)


async def test_topics_are_summed_in_name_order(engine):
    # In floats, (1e-16 + 1e-16) + 1 exceeds 1, and (1 + 1e-16) + 1e-16 does not.
    await engine.add_buyer("b", 10**12, interests={"c": 1, "b": 1e-16, "a": 1e-16})
    decision = await engine.price("d", records=2**35, topics={"c": 1, "b": 1, "a": 1})
    assert decision.price == 2**35 + Decimal("0.000008")


async def test_a_value_past_the_largest_amount_counts_as_that(engine):
    await engine.add_buyer("b", 5, interests={"a": 1e300})
    assert (await engine.price("d", records=1e300, topics={"a": 1e300})).price == 10**12
    assert (await engine.price("e", records=0, topics={"a": 1e300})).reason == "no_demand"


async def test_totals_outgrow_64_bits_exactly(state):
    async with Engine(state) as engine:
        await engine.add_buyer("b", "999999999999.999999")
        for period in range(25):
            await engine.price(period, values={"b": 10**12})
            await engine.start_period(period)
    async with Engine(state) as engine:
        decision = await engine.price("last", values={"b": 1})
    assert b'"total_revenue":25000000000000.999975,' in decision.to_json()


@pytest.mark.parametrize(("seed", "count", "crowd"), [*((seed, 400, 0) for seed in range(8)), (8, 1000, 300)])
async def test_random_events_get_the_models_answers(engine, seed, count, crowd):
    events, model = random_events(random.Random(seed), count, crowd=crowd), Model()
    assert list(map(comparable, await engine.submit_many(events))) == list(map(model.answer, events))


@pytest.mark.slow
@pytest.mark.parametrize("two_cores", [False, True])
async def test_a_market_of_several_blocks_gets_the_models_answers(engine, two_cores, monkeypatch):
    for module in (offers, search) if two_cores else ():
        monkeypatch.setattr(module, "MANY", 1000)
    rng = random.Random(0)
    shares = {"all": 1, "most": 0.7, "some": 0.2, "rare": 0.001}
    events = [
        {"type": "buyer", "id": str(row), "budget": rng.choice([0, 3, 50])}
        | {
            "interests": {
                topic: rng.randint(1, 9) / 7 for topic, share in shares.items() if rng.random() < share
            }
        }
        for row in range(5000)
    ]
    events += [
        {"type": "buyer_update", "id": str(row), "buyer": str(row), "active": False}
        for row in range(0, 5000, 9)
    ]
    for topics in (["rare"], ["some"], ["some", "rare"], ["most"], ["all", "rare"]):
        for terms in ({}, {"min_price": 1}, {"max_price": 1}, {"records": 1e10}, {"min_price": 99}):
            events.append(
                {"id": str(len(events)), "records": 2, "topics": dict.fromkeys(topics, 0.7)} | terms
            )
        events.append({"type": "settings", "id": str(len(events)), "tick": rng.choice([0.000001, 0.1])})
    model = Model()
    assert list(map(comparable, await engine.submit_many(events))) == list(map(model.answer, events))


@given(st.data())
def test_the_greedy_earns_half_of_the_best_prices_in_hindsight(data):
    budgets = data.draw(st.lists(st.integers(0, 20), min_size=1, max_size=4))
    row = st.lists(st.integers(0, 12), min_size=len(budgets), max_size=len(budgets))
    datasets = data.draw(st.lists(row, min_size=1, max_size=4))

    def revenue(prices):
        desires = [
            sum(p for p, values in zip(prices, datasets, strict=True) if values[i] >= p)
            for i in range(len(budgets))
        ]
        return sum(map(min, budgets, desires))

    events = [{"type": "buyer", "id": i, "budget": budget} for i, budget in enumerate(budgets)]
    events += [{"id": j, "values": dict(enumerate(values))} for j, values in enumerate(datasets)]
    answers = answers_of(Ledger(Alone(MemoryJournal())), events)
    decisions = [decision for [decision] in answers[len(budgets) :]]
    assert decisions[-1].total_revenue == revenue([decision.price or 0 for decision in decisions])
    assert 2 * decisions[-1].total_revenue >= max(map(revenue, itertools.product(*datasets)))
