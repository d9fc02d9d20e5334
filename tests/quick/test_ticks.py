"""Datasets with no multiple of the tick between their floor and their cap."""

import dataclasses
import gzip
import json
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from datapricer import Engine, StateReader, offline
from datapricer.events import POLICY_NAMES
from model import Model, comparable
from support import ROOT, exact
from test_state import sql

FIXTURE = ROOT / "tests" / "fixtures" / "above-cap"
FIXED = {"min_price": 19.99, "max_price": 19.99}
NARROW = {"min_price": 19.2, "max_price": 19.8}
PRICE = Decimal("19.99")


def shop(buyers=1, **terms):
    events = [{"type": "settings", "id": "s", "tick": 1} | terms]
    for id in range(buyers):
        events.append({"type": "buyer", "id": str(id), "budget": 100, "interests": {"sea": 3}})
    return events


@pytest.mark.parametrize("policy", POLICY_NAMES)
@pytest.mark.parametrize("sales", ["assumed", "reported"])
@pytest.mark.parametrize(
    "valuation",
    [{"values": {0: 30}}, {"values": dict.fromkeys(range(40), 30)}, {"records": 10, "topics": {"sea": 1}}],
    ids=["few", "many", "by topic"],
)
async def test_a_fixed_price_off_the_tick_is_quoted_posted_and_explained(engine, policy, sales, valuation):
    await engine.submit_many(shop(40, policy=policy, sales=sales))
    quote = await engine.quote(**valuation, **FIXED)
    decision = await engine.price("d", **valuation, **FIXED)
    assert (decision.price, decision.reason) == (PRICE, "priced")
    assert dataclasses.asdict(quote).items() <= dataclasses.asdict(decision).items()
    explanation = await engine.explain("d")
    assert explanation.tick == Decimal("0.000001")
    assert sum(payment.paid for payment in explanation.payments) == decision.revenue
    assert sum(payment.expected or 0 for payment in explanation.payments) == (decision.expected_revenue or 0)
    assert (await engine.price("next", values={0: 7.5})).price % 1 == 0


@st.composite
def datasets(draw):
    floor = draw(st.integers(0, 400))
    cap = floor + draw(st.sampled_from([0, 1, 20, 300]))
    values = draw(
        st.dictionaries(st.sampled_from("012"), st.integers(0, 9000).map(lambda cents: cents / 100))
    )
    return {"values": values, "min_price": floor / 10, "max_price": cap / 10}


@pytest.mark.parametrize("policy", POLICY_NAMES)
@settings(max_examples=30)
@given(
    tick=st.sampled_from([0.25, 1, 7, 50]),
    sales=st.sampled_from(["assumed", "reported"]),
    arrivals=st.lists(datasets(), min_size=1, max_size=12),
)
async def test_no_price_leaves_its_floor_and_cap(policy, tick, sales, arrivals):
    events = shop(3, policy=policy, tick=tick, sales=sales)
    events += [dataset | {"id": str(id)} for id, dataset in enumerate(arrivals)]
    async with Engine() as engine:
        answers = await engine.submit_many(events)
    for dataset, decision in zip(arrivals, answers[4:], strict=True):
        assert dataset["min_price"] <= float(decision.price or 0) <= dataset["max_price"]
    if policy == "greedy":
        assert list(map(comparable, answers)) == list(map(Model().answer, events))


async def test_an_unknown_buyer_among_them_rejects_only_her_dataset(engine):
    events = [
        *shop(),
        {"id": "on tick", "values": {"0": 5.5}},
        {"id": "off tick", "values": {"0": 30}} | FIXED,
        {"id": "stranger's", "values": {"1": 30}},
    ]
    assert list(map(comparable, await engine.submit_many(events))) == list(map(Model().answer, events))


@pytest.mark.parametrize("options", [{}, {"tick": 5, "policy": "balance"}])
async def test_the_stored_event_names_its_tick_for_earlier_releases_to_read(state, options):
    event = {"id": "d", "values": {"0": 30}, "priced_with": {"seed": 3}} | FIXED
    async with Engine(state, **options) as engine:
        *_, first = await engine.submit_many([*shop(), event])
        assert await engine.submit(event) == dataclasses.replace(first, duplicate=True)
    with StateReader(state) as reader:
        *_, stored = map(json.loads, reader.events())
        assert list(reader.verify()) == []
    assert stored["priced_with"] == options | {"seed": 3, "tick": "0.000001"}
    assert sql(state, "PRAGMA user_version") == [(1,)]


def test_hindsight_prices_have_no_tick_there_either(cli, write):
    log = write("log", [*shop(), {"id": "d", "values": {"0": 30}} | FIXED])
    solved = exact(cli("solve", log, "--json").stdout)
    assert (solved["prices"], solved["revenue"], solved["online_revenue"]) == ({"d": PRICE}, PRICE, PRICE)
    solution = offline.solve([[30, 7.5]], [100], tick=1, min_price=[19.99, 0], max_price=19.99)
    assert solution.prices == (PRICE, 7)


@pytest.fixture(params=["with snapshots", "without"])
def released(request, state):
    """Its prices of 20 pass their caps. It is never made again; this is what its release read in it."""
    state.write_bytes(gzip.decompress(FIXTURE.with_suffix(".db.gz").read_bytes()))
    if request.param == "without":
        sql(state, "DELETE FROM snapshots")
    return json.loads(gzip.decompress(FIXTURE.with_suffix(".json.gz").read_bytes()))


async def test_a_stored_price_above_its_cap_stands(state, released):
    async with Engine(state) as engine:
        for market, explanations in released["explanations"].items():
            for id, expected in explanations.items():
                explanation = dataclasses.asdict(await engine.explain(id, market=market))
                assert (explanation.pop("prices"), explanation.pop("whole")) == (
                    (explanation["decision"],),
                    False,
                )
                assert (explanation["decision"].pop("dataset"), explanation["decision"].pop("previous")) == (
                    None,
                    None,
                )
                assert explanation.pop("reasoning") is None
                assert json.loads(json.dumps(explanation, default=str)) == expected
            for id, expected in released["buyers"][market].items():
                buyer = await engine.buyer(id, market=market)
                assert [buyer.residual, buyer.held, buyer.spent] == list(map(Decimal, expected))
        answers = await engine.submit_many(released["next_events"])
        assert [answer.to_json().decode() for answer in answers] == released["next_answers"]
        for market in released["buyers"]:
            assert (await engine.price("new", values={"ann": 30}, market=market, **NARROW)).price < 20
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
