"""What `demand` earns in generated shops, also when their reports go wrong."""

import numpy as np
import pytest

from datapricer import Engine
from datapricer.engine import writer_of
from datapricer.policies import demand
from datapricer.policies.demand import spells, study
from shops import Keeper, generated
from support import first_is_quick
from test_demand_prices import LIVE, buyers, visits

slow = pytest.mark.slow


async def kept(shop, **options):
    """With its totals at the end."""
    async with Engine() as engine:
        return await Keeper(shop, engine, **options).run(), await engine.totals()


def moved(keeper, month=-1, since=None):
    """Each first listing's log price in a month: over its list price, or over that of an earlier month."""
    before = keeper.shop.list_prices if since is None else keeper.history[since]
    return np.log(keeper.history[month] / before)[keeper.shop.first_months == 0]


@pytest.mark.parametrize(
    ("errors", "least"),
    first_is_quick([({"bias": 2.2}, 1.5), ({}, 0.95), ({"bias": 0.45}, 1.25), ({"scatter": 0.7}, 1.08)]),
)
async def test_it_beats_wrong_list_prices_and_loses_little_on_right_ones(errors, least):
    keeper, totals = await kept(generated(listings=200, live=8, **errors))
    assert keeper.multiple() >= least
    best_change = 1 / errors.get("bias", 1) - 1
    assert abs(np.log((1 + totals.shop_beliefs.change) / (1 + best_change))) < 0.3
    assert "the typical listing's best price is" in str(totals.shop_beliefs)


@slow
async def test_a_listing_with_three_sales_a_year_gets_a_sound_price_from_the_others():
    keeper, _ = await kept(generated(listings=600, views=2, appeal=(0.1, 0.5), bias=2, past=12, live=12))
    assert np.abs(moved(keeper) - np.log(1 / 2)).mean() < 0.3


@slow
async def test_a_shop_that_is_fitted_in_portions_earns_about_as_much(monkeypatch):
    shop = generated(listings=300, bias=2, scatter=0.4)
    whole, _ = await kept(shop)
    monkeypatch.setattr(study, "PORTION_LISTINGS", 50)
    monkeypatch.setattr(demand, "EVENTS_A_PORTION", 5)
    parted, totals = await kept(shop)
    assert totals.shop_beliefs.listings > 250
    assert parted.multiple() > 0.93 * whole.multiple() > 1.2


@slow
async def test_tags_earn_more_where_sellers_err_and_cost_nothing_where_they_are_idle():
    shop = generated(1, listings=300, views=3, by_seller=0.7, live=8)  # the benchmark has the mean over many
    untagged, _ = await kept(shop)
    tagged, _ = await kept(shop, tagged=True)
    shop.tags = [[f"colour-{id % 5}", f"shelf-{id % 31}"] for id in range(300)]
    idle, _ = await kept(shop, tagged=True)
    assert tagged.multiple() > untagged.multiple() + 0.02
    assert np.median(np.abs(moved(idle) - moved(untagged))) < 0.05


@slow
@pytest.mark.parametrize("change", [2, 0.5])
async def test_it_follows_a_market_that_changes(change):
    keeper, _ = await kept(generated(listings=200, views=8, change=change, live=10))
    assert abs(moved(keeper).mean() - np.log(change)) < 0.25


@pytest.mark.parametrize(("lost", "missing"), [("purchase", "recent_purchases"), ("view", "recent_views")])
async def test_prices_rest_while_reports_are_missing_and_go_on_when_they_return(
    engine, caplog, lost, missing
):
    def reported(month, events):
        return [event for event in events if event["type"] != lost or not 1 <= month <= 4]

    keeper = await Keeper(generated(live=8), engine, reported=reported).run(5)
    assert abs(moved(keeper, since=1).mean()) < 0.1
    assert (moved(keeper, since=3) == 0).all()
    assert (await engine.totals()).shop_beliefs.missing == missing
    assert (await engine.explain(int(keeper.shop.first_months.argmin()))).reasoning.missing == missing
    assert caplog.text.count(f"reports of {lost}s may have stopped") == 1

    await keeper.run()
    assert (await engine.totals()).shop_beliefs.missing is None
    assert (moved(keeper, since=4) != 0).mean() > 0.5
    assert abs(moved(keeper).mean()) < 0.25


@pytest.mark.parametrize("purchases_first", [True, False])
async def test_reports_in_separate_batches_are_no_outage(purchases_first):
    def reported(month, events):
        return sorted(events, key=lambda event: event["type"], reverse=not purchases_first)

    keeper, totals = await kept(generated(live=4), reported=reported)
    assert totals.shop_beliefs.missing is None
    assert (moved(keeper, since=-2) != 0).mean() > 0.5


async def test_a_price_that_sells_nothing_is_not_taken_for_an_outage(engine):
    """Everyone who wants it values it at just its list price."""
    await engine.submit_many([LIVE, *buyers(3000)])
    prices = [(await engine.price("maps", list_price=100)).price]
    for month in range(10):
        viewers = range(300 * month, 300 * (month + 1))
        await engine.submit_many(visits("maps", prices[-1], viewers, sales=90 * (prices[-1] <= 100)))
        assert (await engine.totals()).shop_beliefs.missing is None
        prices.append((await engine.reprice(month, dataset="maps")).price)
    assert max(prices) > 100
    assert 60 <= sorted(prices)[5] <= 100


def anonymous(month, events):
    return [event | {"buyer": None} if event["type"] == "view" else event for event in events]


def crawler(month, events, datasets=(0,)):
    crawled = range(20_000 * (month == 1))
    return events + [{"type": "view", "id": n, "dataset": datasets[n % len(datasets)]} for n in crawled]


def bulk_buyer(month, events):
    bulk = {"type": "purchase", "buyer": f"bulk {month}", "amount": 1}
    orders = [bulk | {"id": f"bulk {month} {n}", "dataset": n % 150} for n in range(450)]
    return [*events, {"type": "buyer", "id": f"bulk {month}", "budget": 0}, *orders]


def discount(month, events):
    return [event | {"amount": "0.01"} if "amount" in event and month == 1 else event for event in events]


def wild_prices(month, events):
    if month != -1:
        return events
    wild = [{"id": "dear", "list_price": 10**12}, {"id": "free", "list_price": "0.000001"}]
    return [
        *events,
        *wild,
        *visits("dear", 10**12, range(200), 0),
        *visits("free", "0.000001", range(200), 200),
    ]


UPSETS = {
    "a crawler": crawler,
    "a crawler of all": lambda month, events: crawler(month, events, range(150)),
    "a crawler among anonymous views": lambda month, events: crawler(month, anonymous(month, events)),
    "a bulk buyer": bulk_buyer,
    "a discount": discount,
    "wild list prices": wild_prices,
}


@pytest.mark.parametrize("upset", first_is_quick(list(UPSETS)))
async def test_an_upset_does_not_wreck_other_listings_prices(upset):
    shop = generated(listings=150, bias=1.6, newcomers=0, live=5)
    calm, _ = await kept(shop)
    upset, totals = await kept(shop, reported=UPSETS[upset])
    assert abs((moved(upset) - moved(calm))[1:].mean()) < 0.15
    assert upset.multiple() > 0.93 * calm.multiple()
    assert totals.shop_beliefs.missing is None


async def test_a_listings_memory_is_bounded_however_often_it_is_repriced(engine, monkeypatch):
    monkeypatch.setattr(demand, "_EVENTS_A_PASS", 1)
    monkeypatch.setattr(spells, "KEPT_SPELLS", 6)
    await engine.submit_many([LIVE, *buyers(900), {"id": "maps", "list_price": 100}])
    for month in range(60):
        price = (await engine.reprice(month, dataset="maps", price=[90, 110][month % 2])).price
        await engine.submit_many(visits("maps", price, range(15 * month, 15 * month + 15), 2))
        await engine.change_settings(month, policy="demand")
    beliefs = (await engine.totals()).shop_beliefs
    assert (beliefs.views, beliefs.sales) == (900, 120)  # old spells are joined, not lost
    policies = await writer_of(engine).read("default", lambda ledger: ledger.market("default").policies)
    assert policies.size_bytes() < 2500


async def relist(keeper, factor):
    shop = keeper.shop
    edits = [
        {"type": "reprice", "id": f"edit {id}", "dataset": id, "list_price": round(factor * price, 2)}
        for id, price in enumerate(shop.list_prices.tolist())
    ]
    return np.array([float(answer.price) for answer in await keeper.send(edits)]) / shop.list_prices


async def test_list_prices_that_follow_its_advice_are_not_corrected_twice(engine):
    keeper = await Keeper(generated(listings=150, views=8, bias=2, newcomers=0), engine).run()
    before = np.median(keeper.history[-1] / keeper.shop.list_prices)
    assert np.median(await relist(keeper, 0.5)) == pytest.approx(before, rel=0.15)
    reviewed = {int(each.dataset): float(each.price) for each in await engine.reprice_all("later")}
    again = np.median([reviewed[id] / price for id, price in enumerate(keeper.shop.list_prices)])
    assert again == pytest.approx(before, rel=0.15)
    for review in range(3):  # a fit waits for enough events
        await engine.reprice_all(review)
    assert abs((await engine.totals()).shop_beliefs.change) < 0.2


async def test_after_a_collapse_lower_list_prices_end_the_rest(engine):
    keeper = await Keeper(generated(change=0.05, newcomers=0, live=8), engine).run(4)
    assert (await engine.totals()).shop_beliefs.missing == "recent_purchases"
    assert np.median(await relist(keeper, 0.05)) < 0.08
    await keeper.run()
    assert (await engine.totals()).shop_beliefs.missing is None


@slow
async def test_it_follows_a_deep_fall_in_which_a_few_still_buy():
    keeper, _ = await kept(generated(listings=200, views=8, change=0.25, live=14))
    assert moved(keeper).mean() < np.log(0.5)


@slow
async def test_a_low_max_change_slows_it_and_does_not_stop_it():
    keeper, _ = await kept(generated(listings=200, bias=2, live=12), settings={"max_change": 0.1})
    assert moved(keeper).mean() < np.log(0.7)


async def test_a_few_buyers_who_buy_much_are_no_bulk_buyers(engine):
    await engine.submit_many([LIVE, *buyers(4), *({"id": id, "list_price": 100} for id in range(100))])
    await engine.submit_many(
        event for id in range(100) for event in visits(id, 100, np.roll(range(4), id).tolist(), 1)
    )
    await engine.reprice_all("review")
    assert (await engine.totals()).shop_beliefs.sales == 100


@pytest.mark.parametrize("by_settings", [True, False])
async def test_its_warning_ends_when_another_policy_takes_over(engine, by_settings):
    await engine.submit_many([LIVE, {"id": "maps", "list_price": 100}])
    assert (await engine.totals()).shop_beliefs.warning
    reprice = {"type": "reprice", "dataset": "maps", "priced_with": {"policy": "greedy"}}
    await engine.submit(
        {"id": "back"} | ({"type": "settings", "policy": "greedy"} if by_settings else reprice)
    )
    assert (await engine.totals()).shop_beliefs.warning is None
