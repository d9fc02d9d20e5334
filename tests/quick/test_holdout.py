"""The holdout, and the gain that it measures."""

from decimal import Decimal

import numpy as np
import pytest

from datapricer import Engine, Uplift
from datapricer.shop.uplift import Members, uplift_of
from shops import Keeper, generated
from test_demand_prices import LIVE, buyers, visits


@pytest.fixture
async def halves(engine):
    """60 listings at 100, of which about half are held out. It gives the ids of those, and of the others."""
    await engine.submit_many([LIVE | {"holdout": 0.5}, *buyers(30)])
    decisions = await engine.submit_many({"id": id, "list_price": 100} for id in range(60))
    held = [each.id for each in decisions if each.reason == "holdout"]
    return held, [each.id for each in decisions if each.id not in held]


async def sell(engine, ids, price, sales):
    await engine.submit_many(event for id in ids for event in visits(id, price, range(30), sales))


async def test_a_share_that_follows_from_the_seed_keeps_its_list_prices():
    async def held(**settings):
        async with Engine() as engine:
            await engine.submit_many([LIVE | settings, *buyers(9)])
            await engine.submit_many({"id": id, "list_price": "19.99"} for id in range(500))
            await engine.submit_many(visits(0, "19.99", range(9), 3))
            decisions = [each for each in await engine.reprice_all("review") if each.reason == "holdout"]
        assert {each.price for each in decisions} <= {Decimal("19.99")}
        return {each.dataset for each in decisions}

    fifth = await held(holdout=0.2)
    assert 75 < len(fifth) < 125
    assert await held(holdout=0.1) < fifth != await held(holdout=0.2, seed=1)
    assert await held() == await held(holdout=0.2, policy="greedy") == set()


async def test_there_is_no_figure_while_too_little_has_sold(engine, halves):
    held, priced = halves
    await sell(engine, held[:3] + priced, 100, 10)
    assert await engine.uplift() == Uplift(None, None, None, priced=len(priced), held_out=len(held))
    assert "too early" in str(await engine.uplift())
    assert await engine.uplift(market="other") == Uplift(None, None, None)


async def test_it_counts_what_was_paid_less_refunds_also_after_a_delisting(engine, halves):
    held, priced = halves
    await sell(engine, held, 100, 10)
    await engine.submit_many({"type": "delist", "id": id, "dataset": id} for id in priced[:5])
    await sell(engine, priced, 150, 10)
    assert (await engine.uplift()).estimate == 0.5
    await engine.submit_many({"type": "refund", "id": id, "purchase": f"{id} 150 0"} for id in priced)
    uplift = await engine.uplift()
    assert 0.1 < uplift.low < uplift.estimate == 0.35 < uplift.high < 0.6
    assert (uplift.warning, (await engine.totals()).uplift) == (None, uplift)


async def test_the_log_and_status_warn_of_a_sure_loss(state, cli, caplog):
    async with Engine(state) as engine:
        await engine.submit_many([LIVE | {"holdout": 0.5}, *buyers(30)])
        for decision in await engine.submit_many({"id": id, "list_price": 100} for id in range(60)):
            await sell(engine, [decision.id], 100, 20 if decision.reason == "holdout" else 5)
        assert (await engine.uplift()).estimate == -0.75
    assert caplog.text.count("the whole 90% interval is below zero") == 1
    assert "Warning: the priced listings earn 75.0% less" in cli("status", "--state", state).stdout


@pytest.mark.parametrize(
    "pause",
    [
        {"type": "settings", "holdout": 0},
        {"type": "settings", "policy": "greedy"},
        {"type": "reprice", "dataset": 0, "priced_with": {"policy": "greedy"}},
    ],
)
async def test_a_paused_holdout_keeps_its_result_and_goes_on_later(engine, halves, pause):
    held, priced = halves
    await sell(engine, held + priced, 100, 10)
    await engine.submit(pause | {"id": "pause"})
    await sell(engine, priced, 150, 20)
    assert (await engine.uplift()).estimate == 0

    await engine.change_settings("again", holdout=0.5, policy="demand")
    await engine.reprice_all("review")
    await sell(engine, priced, 50, 10)
    assert (await engine.uplift()).estimate == 0.5


async def test_another_share_starts_afresh_and_is_not_biased_by_the_earlier_gain(engine, halves):
    held, priced = halves
    await sell(engine, held, 100, 10)
    await sell(engine, priced, 150, 20)
    await engine.change_settings("fewer", holdout=0.4)
    await engine.reprice_all("review")
    assert (await engine.uplift()).estimate is None
    await sell(engine, held + priced, 50, 10)
    await engine.submit_many({"type": "refund", "id": id, "purchase": f"{id} 100 0"} for id in held)
    assert (await engine.uplift()).estimate == 0  # those refunds are of earlier purchases


async def test_one_sale_that_outweighs_all_others_leaves_no_figure_and_stops_nothing(engine, halves):
    held, priced = halves
    await sell(engine, held + priced, 100, 2)
    dear = await engine.submit_many({"id": f"dear {number}", "list_price": 10**9} for number in range(8))
    await sell(engine, [next(each.id for each in dear if each.reason != "holdout")], 10**9, 1)
    await sell(engine, held, 90, 2)
    assert (await engine.totals()).uplift.estimate is None


def trial(seed, gain, *, with_past=True):
    """The true gain of 300 listings that differ widely, and its measure."""
    rng = np.random.default_rng(seed)
    prices, rates, is_held = rng.lognormal(4, 0.7, 300), rng.gamma(1.2, 5, 300), rng.random(300) < 0.2
    past, at_list_price = rng.poisson(rates) * with_past, rng.poisson(rates)
    sales = np.where(is_held | (not gain), at_list_price, rng.poisson(rates * (1 + gain)))
    zeros, past_views = np.zeros(300), past + rng.poisson(20, 300) * with_past
    members = Members(1.0 * is_held, zeros, zeros, prices, prices * past, past_views, prices * sales, sales)
    return (prices * sales)[~is_held].sum() / (prices * at_list_price)[~is_held].sum() - 1, uplift_of(members)


@pytest.mark.parametrize("gain", [0, 0.3, -0.2])
def test_the_interval_holds_the_true_gain_about_nine_times_in_ten(gain):
    trials = [trial(seed, gain) for seed in range(300)]
    assert 0.86 <= np.mean([uplift.low <= true <= uplift.high for true, uplift in trials]) <= 0.95


def test_each_listings_past_narrows_it():
    def width(**options):
        uplifts = [trial(seed, 0, **options)[1] for seed in range(30)]
        return np.mean([uplift.high - uplift.low for uplift in uplifts])

    assert width() < 0.65 * width(with_past=False)


@pytest.mark.slow
async def test_it_shows_the_gain_in_a_shop_whose_prices_were_too_high(engine):
    shop = generated(listings=400, views=10, bias=2.2)
    keeper = await Keeper(shop, engine, {"holdout": 0.3}).run()
    priced = [id for id, reason in keeper.reasons.items() if reason != "holdout"]
    true = keeper.revenues[priced].sum() / shop.revenues_at(shop.list_prices)[priced].sum() - 1
    uplift = await engine.uplift()
    assert 0 < uplift.low < true < uplift.high
