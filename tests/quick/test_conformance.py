"""What every policy must do. One of them is a learner that is added here, as docs/layout.md says."""

import asyncio
import random
import sqlite3
import sys
from contextlib import closing

import pytest

from datapricer import Engine, StateError, StateReader, journal, policies
from datapricer.events import history as histories
from datapricer.ledger import checkpoints
from datapricer.policies import registry
from datapricer.policies.adaptive import Adaptive
from datapricer.policies.collection import policy_class
from model import random_events
from support import layout_examples
from test_policies import EVENTS, answers_of, engine_with

ADDED = "cautious"
SHOP = [
    {"type": "settings", "id": "live", "sales": "reported", "window": 3},
    *({"type": "buyer", "id": buyer, "budget": 10_000} for buyer in "abc"),
    *({"id": id, "values": {"a": 100, "b": 80, "c": 30}} for id in range(12)),
]


@pytest.fixture
def added(tmp_path, monkeypatch):
    examples = layout_examples()
    (tmp_path / f"{ADDED}.py").write_text(examples[f"policies/{ADDED}.py"])
    monkeypatch.setattr(policies, "__path__", [*policies.__path__, str(tmp_path)])
    [(name, traits)] = eval(f"{{{examples['policies/registry.py']}}}", vars(registry)).items()
    monkeypatch.setitem(registry.POLICIES, name, traits)
    monkeypatch.setattr(journal, "FORMAT_VERSION", traits.format)  # as an import would now find it
    yield name
    sys.modules.pop(f"{policies.__name__}.{ADDED}", None)
    policy_class.cache_clear()


@pytest.fixture(params=[*registry.POLICIES, ADDED])
def policy(request):
    return request.getfixturevalue("added") if request.param == ADDED else request.param


@pytest.fixture(params=[*registry.learners(), ADDED])
def learner(request):
    return request.getfixturevalue("added") if request.param == ADDED else request.param


def test_its_traits_are_true(policy):
    assert policy_class(policy).takes_estimates == registry.POLICIES[policy].learns


async def test_restarts_failed_commits_and_quotes_change_no_price(policy, state, commits, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 2)
    monkeypatch.setattr(histories, "MAX_VALUES", 200)  # so that histories are thinned too
    expected, answers = await answers_of(policy, EVENTS), []
    for start in range(0, len(EVENTS), 100):
        async with engine_with(policy, state) as engine:
            for first in range(start, start + 100, 10):
                event, *rest = EVENTS[first : first + 10]
                quote = None
                if "type" not in event and expected[first].type == "price" and not expected[first].duplicate:
                    quote = await engine.quote(**event)
                commits.fail = "before" if first % 70 == 0 else None
                await asyncio.gather(
                    engine.submit_many([event, *rest]) if commits.fail else asyncio.sleep(0),
                    return_exceptions=True,
                )
                answers += await engine.submit_many([event, *rest])
                assert quote is None or (quote.price, quote.revenue) == (
                    answers[first].price,
                    answers[first].revenue,
                )
    assert answers == expected
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
        exported, stored = list(reader.events()), list(reader.answers())
    async with Engine() as plain:
        assert [answer.to_json() for answer in await plain.submit_many(exported)] == stored


async def test_a_settings_event_chooses_it_too(policy):
    settings = [
        {"type": "settings", "id": "p", "market": market, "policy": policy, "seed": 5}
        for market in ("default", "eu")
    ]
    async with Engine() as engine:
        answers = await engine.submit_many(settings + EVENTS)
    overridden = await answers_of(policy, EVENTS, history=None)
    assert [getattr(a, "price", 0) for a in answers[2:]] == [getattr(a, "price", 0) for a in overridden]


async def test_a_price_keeps_to_its_floor_its_cap_and_the_tick(policy):
    rng = random.Random(policy)
    async with Engine(policy=policy, tick=5) as engine:
        for buyer in "abc":
            await engine.add_buyer(buyer, 400)  # they run out half-way
        for id in range(40):
            floor, cap = sorted(rng.sample(range(5, 100, 5), 2))
            values = {buyer: rng.uniform(0, 120) for buyer in "abc"}
            decision = await engine.price(id, values=values, min_price=floor, max_price=cap)
            assert floor <= decision.price <= cap
            assert decision.price % 5 == 0


async def test_an_explanation_adds_up_to_its_answer(policy):
    async with engine_with(policy) as engine:
        answers = await engine.submit_many(random_events(random.Random(8), 120))
        decisions = [answer for answer in answers if answer.type == "price" and not answer.duplicate]
        assert len(decisions) > 20
        for decision in decisions[::3]:
            explanation = await engine.explain(decision.id, market=decision.market)
            assert explanation.decision == decision
            if explanation.reported_revenue is None:
                assert sum(payment.paid for payment in explanation.payments) == decision.revenue


async def test_a_state_has_the_format_that_its_policy_declares(policy, state):
    async with Engine(state, policy=policy) as engine:
        await engine.price("d", values={})
    with closing(sqlite3.connect(state)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (registry.POLICIES[policy].format,)


async def test_a_learner_lowers_prices_that_nobody_pays_and_remembers_that(learner, state):
    async with Engine(state, policy=learner) as engine:
        answers = await engine.submit_many(SHOP)
        quote = await engine.quote(values=SHOP[-1]["values"])
    assert quote.price < answers[4].price
    async with Engine(state, policy=learner) as engine:
        assert (await engine.price("next", values=SHOP[-1]["values"])).price == quote.price


async def test_a_learner_that_a_market_has_not_used_is_in_none_of_its_snapshots(added, state, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 0)
    async with Engine(state, policy=added) as engine:
        await engine.submit_many(SHOP)
        assert (await engine.totals()).beliefs is None
    async with Engine(state.with_name("other.db"), policy="adaptive") as engine:
        await engine.submit_many(SHOP)
    monkeypatch.delitem(registry.POLICIES, added)
    with StateReader(state.with_name("other.db")) as reader:
        assert list(reader.verify()) == []


async def test_a_snapshot_of_an_unknown_learner_is_refused(added, state, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 0)
    async with Engine(state, policy=added) as engine:
        await engine.submit_many(SHOP)
    monkeypatch.delitem(registry.POLICIES, added)
    with pytest.raises(StateError, match=r"market 'default': .* learner that this release does not know"):
        await Engine(state).open()


async def test_so_is_one_of_a_later_version_of_a_known_learner(state, monkeypatch):
    def dump(learner, head, arrays):
        real(learner, head, arrays)
        head["learner"] = 2

    real = Adaptive.dump
    with monkeypatch.context() as later:
        later.setattr(checkpoints, "_WORK_PER_COST", 0)
        later.setattr(Adaptive, "dump", dump)
        async with Engine(state, policy="adaptive") as engine:
            await engine.submit_many(SHOP)
    with pytest.raises(StateError, match="learner that this release does not know"):
        await Engine(state).open()
