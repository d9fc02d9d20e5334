"""The policy `demand`: the prices that it may post, its reasons, and that only events move them."""

import json
import random
import sqlite3
from contextlib import closing
from decimal import Decimal

import numpy as np
import pytest

from datapricer import Engine, Rejected, StateError, StateReader
from datapricer.browsing import Browser
from datapricer.events.types import Dataset
from datapricer.ledger import checkpoints
from datapricer.policies import demand
from datapricer.policies.demand import Demand, loops, model, pricing, scoring, study
from datapricer.shop.allowed import allowed_prices
from datapricer.shop.listings import Listings
from noting import caught_up, explained
from shops import Keeper, generated
from support import exact, first_is_quick

LIVE = {"type": "settings", "id": "live", "sales": "reported", "whole": True, "policy": "demand"}
MICROS = 10**6


def buyers(count, budget="unlimited"):
    return [{"type": "buyer", "id": id, "budget": budget} for id in range(count)]


def visits(dataset, price, viewers, sales):
    views = [
        {"type": "view", "id": f"{dataset} {price} {b}", "dataset": dataset, "buyer": b} for b in viewers
    ]
    return views + [view | {"type": "purchase", "amount": price} for view in views[:sales]]


@pytest.fixture
async def shop(engine):
    """One listing, which sold well at 100."""
    await engine.submit_many([LIVE, *buyers(400), {"id": "maps", "list_price": 100}])
    await engine.submit_many(visits("maps", 100, range(100), 30))
    return engine


def is_round(price):
    return len(f"{price.normalize():f}".replace(".", "").strip("0")) <= 2


@pytest.mark.parametrize(
    ("fields", "previous", "tick", "change", "ends"),
    [
        ({}, 0, 0.01, 0.5, (67, 150)),
        ({}, 30, 0.01, 0.5, (25, 45)),
        ({}, 390, 0.01, 0.5, (260, 400)),
        ({"min_price": 90, "max_price": 1000}, 900, 0.01, 0.5, (600, 1000)),
        ({}, 100, 25, 0.5, (75, 150)),
        ({}, 100, 1000, 0.5, (100, 100)),
        ({}, 120, 1, 0, (120, 120)),
        ({}, 50_000, 1, 0.5, (67, 150)),  # a mended typo in its list price
        ({"min_price": 80}, 50, 1, 0.5, (80, 80)),
        ({}, 900, 1, 0.5, (400, 400)),
        ({"max_price": 10}, 100, 1, 0.5, (10, 10)),
        ({"min_price": 1234.5}, 100, 1, 0.5, (1234.5, 1234.5)),
    ],
)
def test_the_allowed_prices_of_a_listing_at_100(fields, previous, tick, change, ends):
    limits = {f"{name}_micros": round(amount * MICROS) for name, amount in fields.items()}
    listings, earlier = (
        Listings(),
        Dataset(id="maps", list_price_micros=max(previous // 1000 * 1000, 100) * MICROS),
    )
    if previous:
        listings.post(earlier, previous * MICROS, seq=1, changes=0, manual=False)
    allowed = allowed_prices(
        Dataset(id="maps", list_price_micros=100 * MICROS, **limits),
        listings.by_id.get("maps"),
        tick_micros=round(tick * MICROS),
        max_change_micros=round(change * MICROS),
    )
    assert (allowed.prices_micros[0] / MICROS, allowed.prices_micros[-1] / MICROS) == ends


@pytest.mark.parametrize("seed", first_is_quick(range(12)))
async def test_any_events_give_prices_within_the_limits_and_sound_figures(seed, state):
    """Overflows and NaNs would be warnings, which are errors here."""
    rng = random.Random(seed)
    tick, change = (
        rng.choice([Decimal("0.000001"), Decimal("0.05"), 5]),
        Decimal(rng.choice(["0.1", "0.5", "3"])),
    )
    amounts = ["0.000001", "0.37", "19.99", "100", "2500", "999999999999"]
    list_prices, prices = {}, {}
    async with Engine(state) as engine:
        await engine.submit_many([LIVE | {"tick": tick, "max_change": change}, *buyers(40)])
        for number in range(250):
            id = rng.randrange(8)
            if id not in prices:
                list_prices[id] = Decimal(rng.choice(amounts))
                decision = await engine.price(id, list_price=list_prices[id], tags=rng.sample("abcd", id % 4))
            else:
                decision = await engine.reprice(number, dataset=id)
            price, list_price, before = decision.price, list_prices[id], prices.get(id, list_prices[id])
            assert price == list_price or (is_round(price) and price % tick == 0)
            assert list_price / 4 <= price <= list_price * 4
            assert max(price, before) <= min(price, before) * (1 + change)
            prices[id] = price
            viewers = rng.sample(range(40), rng.choice([0, 1, 12]))
            events = visits(id, price, viewers, sales=rng.choice([0, 0, 1, 12]) * (seed % 6 != 5))
            await engine.submit_many(event | {"id": f"{number} {event['id']}"} for event in events)
        beliefs = (await engine.totals()).shop_beliefs
        assert beliefs.low <= beliefs.change <= beliefs.high
        for id in prices:
            for each in (await engine.explain(id)).reasoning.prospects:
                assert 0 <= each.low <= each.revenue <= each.high < float("inf")
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def test_with_no_views_it_keeps_the_list_prices_and_says_why(engine, caplog):
    await engine.submit_many([LIVE, *buyers(50), {"id": "maps", "list_price": "19.99"}])
    await engine.submit_many(event for event in visits("maps", "19.99", range(50), 50) if "amount" in event)
    decision = await engine.reprice("again", dataset="maps")
    assert (decision.price, decision.reason, decision.policy) == (Decimal("19.99"), "listed", "demand")
    reasoning, beliefs = (await engine.explain("maps")).reasoning, (await engine.totals()).shop_beliefs
    assert (reasoning.missing, beliefs.missing, beliefs.change) == ("views", "views", None)
    assert "no view has been reported" in str(reasoning)
    assert caplog.text.count("no view has been reported") == 1


async def test_it_prices_a_dataset_with_values_as_the_greedy_does_and_then_has_no_beliefs(engine):
    await engine.submit_many([LIVE | {"whole": False}, *buyers(2, 400)])
    decision = await engine.price("radar", values={0: 620, 1: 380})
    assert (decision.price, decision.policy, (await engine.totals()).shop_beliefs) == (380, "demand", None)


async def test_it_explains_a_trial_and_what_nearby_prices_should_earn(shop):
    decision = await shop.reprice("first", dataset="maps")
    await shop.submit_many(visits("maps", decision.price, range(100, 150), 5))  # too late to be a reason
    reasoning = (await shop.explain("maps")).reasoning
    assert [(each.price, each.views, each.sales) for each in reasoning.interest] == [(100, 100, 30)]
    assert (reasoning.trial, reasoning.limit, reasoning.missing) == (True, None, None)
    assert f"a trial: {reasoning.best_price} is expected" in str(reasoning)
    by_price = {each.price: each for each in reasoning.prospects}
    assert (
        max(by_price.values(), key=lambda each: each.revenue).price == reasoning.best_price != decision.price
    )
    assert by_price[decision.price].low < 3000 < by_price[decision.price].high  # 30 sales at 100
    assert "knows too little" in str((await shop.totals()).shop_beliefs)


@pytest.mark.parametrize(
    ("settings", "fields", "price", "limit"),
    [
        ({}, {"min_price": 140, "max_price": 141}, 140, "floor"),
        ({}, {"min_price": 70, "max_price": "70.5"}, 70, "cap"),
        ({"max_change": 0}, {}, 100, "max_change"),
    ],
)
async def test_it_names_the_limit_that_held_a_price(shop, settings, fields, price, limit):
    await shop.change_settings("limits", **settings)
    assert (await shop.reprice("first", dataset="maps", **fields)).price == price
    reasoning = (await shop.explain("maps")).reasoning
    assert (reasoning.limit, reasoning.trial) == (limit, False)
    assert limit in str(reasoning)


@pytest.mark.parametrize(("by_hand", "price"), [(5000, 400), (1, 25)])
async def test_a_price_that_comes_back_from_beyond_its_limits_is_held_by_max_change(shop, by_hand, price):
    await shop.reprice("slip", dataset="maps", price=by_hand)
    assert (await shop.reprice("back", dataset="maps")).price == price
    assert (await shop.explain("maps")).reasoning.limit == "max_change"


async def test_a_manual_price_is_left_alone_and_has_no_reasoning(shop):
    assert (await shop.reprice("by hand", dataset="maps", price="123.45")).reason == "manual"
    assert (await shop.reprice_all("review"), (await shop.explain("maps")).reasoning) == ([], None)
    assert 83 <= (await shop.reprice("back", dataset="maps")).price <= 180


@pytest.mark.parametrize(
    ("whole", "budget", "is_low"), [(True, 70, True), (True, 5000, False), (False, 5000, False)]
)
async def test_it_asks_no_more_than_the_viewers_have_left(engine, whole, budget, is_low):
    await engine.submit_many(
        [LIVE | {"whole": whole}, *buyers(60, budget), {"id": "maps", "list_price": 100}]
    )
    await engine.submit_many(visits("maps", 100, range(60), sales=0 if is_low else 20))
    prices = [(await engine.reprice(number, dataset="maps")).price for number in range(2)]
    assert (max(prices) <= 70) == is_low


@pytest.mark.parametrize(
    "settings",
    [{"holdout": 0.51}, {"holdout": -0.1}, {"holdout": True}, {"max_change": 50}, {"max_change": "x"}],
)
async def test_a_share_that_is_out_of_range_is_rejected_by_name(engine, settings):
    with pytest.raises(Rejected, match=f"{next(iter(settings))}: ") as caught:
        await engine.change_settings("s", **settings)
    assert caught.value.code == "invalid"


@pytest.mark.parametrize("settings", [{"holdout": 0.1}, {"max_change": 0.2}, {"policy": "demand"}])
async def test_a_state_takes_format_5_with_it(state, settings):
    async with Engine(state) as engine:
        await engine.change_settings("s", **settings)
    with closing(sqlite3.connect(state)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (5,)


@pytest.fixture
def small_portions(monkeypatch):
    monkeypatch.setattr(study, "PORTION_LISTINGS", 15)
    monkeypatch.setattr(demand, "EVENTS_A_PORTION", 10)


@pytest.fixture
async def undisturbed(engine, small_portions):
    shop = generated(listings=40, views=4, scatter=0.5, past=2, live=4)
    return await Keeper(shop, engine, {"holdout": 0.2, "seed": 3}, tagged=True).run()


@pytest.mark.parametrize("work_per_cost", first_is_quick([0, 10**9]), ids=["snapshots", "no snapshots"])
async def test_restarts_failed_commits_and_quotes_change_no_price(
    undisturbed, state, commits, monkeypatch, work_per_cost
):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", work_per_cost)
    events, answers = undisturbed.sent, []
    for start in range(0, len(events), 130):
        async with Engine(state) as engine:
            for first in range(start, min(start + 130, len(events)), 13):
                some = events[first : first + 13]
                is_reprice = some[0].get("type") == "reprice"
                quote = await engine.quote(dataset=some[0]["dataset"]) if is_reprice else None
                if first % 7 == 0:
                    commits.fail = "before"
                    with pytest.raises(StateError):
                        await engine.submit_many(some)
                answers += await engine.submit_many(some)
                assert not quote or (quote.price, quote.reason) == (
                    answers[first].price,
                    answers[first].reason,
                )
    assert answers == undisturbed.answers
    with StateReader(state) as reader:
        assert (list(reader.verify()), reader.totals()) == ([], [await undisturbed.engine.totals()])


async def test_engines_that_share_a_file_give_the_prices_of_one(undisturbed, state):
    answers = []
    async with Engine(state, shared=True) as first, Engine(state, shared=True) as second:
        for turn, start in enumerate(range(0, len(undisturbed.sent), 37)):
            answers += await (first, second)[turn % 2].submit_many(undisturbed.sent[start : start + 37])
    assert answers == undisturbed.answers


async def test_the_notes_give_the_reasons_that_the_journal_does(undisturbed):
    browser = Browser(undisturbed.engine)
    await caught_up(browser)
    for id in map(str, range(6)):
        assert await explained(browser, id) == await undisturbed.engine.explain(id)
    await browser.close()


async def test_verify_takes_the_prices_of_another_release_as_stored(undisturbed, state, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 0)
    with monkeypatch.context() as other:
        other.setattr(pricing, "_LONGEST_STEP", 0.05)
        other.setattr(scoring, "_MOST_STEPS", 1)
        async with Engine(state) as engine:
            assert await engine.submit_many(undisturbed.sent) != undisturbed.answers
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def test_but_not_one_outside_its_limits(state, monkeypatch):
    with monkeypatch.context() as faulty:
        faulty.setattr(Demand, "choose_for", lambda policy, arrival: 160 * MICROS)
        async with Engine(state) as engine:
            await engine.submit_many([LIVE, {"id": "maps", "list_price": 100}])
    with StateReader(state) as reader:
        [problem] = reader.verify()
    assert "price: 160 is outside the limits" in problem


async def test_views_that_alternate_with_reprices_do_not_cause_a_fit_each(shop, monkeypatch):
    fits = []
    monkeypatch.setattr(scoring, "fit", lambda *given, fit=scoring.fit: fits.append(1) or fit(*given))
    for buyer in range(100, 400):
        price = (await shop.reprice(buyer, dataset="maps")).price
        await shop.submit_many(visits("maps", price, [buyer], sales=buyer % 3 == 0))
    assert 2 <= len(fits) <= 8


def test_the_compiled_posterior_is_the_models():
    rng = np.random.default_rng(0)
    parameters = scoring.PRIOR_MEANS._replace(level=0.2)
    prices, views, sales = rng.integers(40, 250, 6), rng.integers(10, 30, 6), rng.integers(0, 9, 6)
    spells = np.stack([0 * prices, prices, views, 0 * views, sales], axis=1).ravel()
    curve = 100.0, parameters.level, parameters.log_appeal, parameters.slope, parameters.level_spread
    eras = np.zeros(1, np.int64), np.zeros(1), np.zeros(1)
    chances, rates, shape, _ = loops.own_parts(
        spells, curve, eras, (parameters.appeal_shape, 0.2, 1.0), False
    )
    gaps, wanting = np.log(prices / 100) - parameters.level, views * np.exp(parameters.log_appeal)
    own = model.posterior(gaps, wanting, sales, np.array([0]), parameters, loops.GRID)
    assert np.allclose([*chances, *rates, shape], [*own.chances[0], *own.rates[0], own.shapes.item()])
    expected = own.willing @ chances * np.exp(parameters.log_appeal)
    assert np.allclose(loops.sales_at(prices.astype(float), curve, chances, 0.0), expected)


async def test_the_commands_say_what_it_believes_and_why(cli, write, state, undisturbed):
    log = write("shop.jsonl", json.loads(json.dumps(undisturbed.sent)))
    replayed, status = cli("replay", log, "--state", state).stdout, cli("status", "--state", state).stdout
    for shown in (replayed, status):
        assert "What demand believes in market default:" in shown
        assert "The gain in market default:" in shown
    [market] = exact(cli("status", "--state", state, "--json").stdout)["markets"]
    assert (market["holdout"], market["uplift"]["held_out"] + market["uplift"]["priced"]) == (
        Decimal("0.2"),
        40,
    )
    ids = {reason: id for id, reason in undisturbed.reasons.items() if undisturbed.shop.first_months[id] == 0}
    why = cli("explain", ids["priced"], "--state", state).stdout
    assert all(
        words in why for words in ("views  sales", "What 100 views are expected to earn", "this price")
    )
    assert "It is held out" in cli("explain", ids["holdout"], "--state", state).stdout
