"""What `adaptive` learns from generated buyers, and what cannot mislead it."""

import logging

import pytest

from datapricer import Engine, StateReader
from shoppers import Shoppers
from support import first_is_quick

HIGH = {"bias": 1.5, "own": 0.25, "noise": 0.2}


async def test_it_finds_the_bias_and_the_share_who_look_and_says_so(engine):
    shoppers = await Shoppers(engine, looking=0.4, **HIGH).open()
    await shoppers.sell(300)
    await engine.start_period("next")
    earned, expected = await shoppers.sell(300)
    beliefs = await shoppers.beliefs()
    assert (beliefs.bias, beliefs.looking, beliefs.noise) == (
        pytest.approx(0.5, abs=0.15),
        pytest.approx(0.4, abs=0.04),
        pytest.approx(0.2, abs=0.08),
    )
    assert str(beliefs).startswith(f"Estimates run {beliefs.bias:.0%} high, and 4 buyers in 10 look.")
    assert expected == pytest.approx(earned, 0.08)


@pytest.mark.parametrize(
    ("errors", "least"), [({}, 0.99), ({"noise": 0.01}, 1.03), (HIGH, 1.5), ({"bias": 0.2}, 2)]
)
async def test_it_earns_more_than_the_greedy_on_estimates_and_as_much_on_exact_values(errors, least):
    earned = []
    for policy in ("greedy", "adaptive"):
        async with Engine(policy=policy) as engine:
            earned.append((await (await Shoppers(engine, **errors).open()).sell(300))[0])
    assert earned[1] > least * earned[0]


async def test_each_buyer_has_her_own_bias_and_a_new_one_starts_from_the_markets(engine):
    shoppers = await Shoppers(engine, bias=2, own=0.2, noise=0.1).open()
    shoppers.own[:2] = 0.6, 1.6
    await shoppers.sell(500)
    await engine.add_buyer("new", 10**7)
    low, high, new = [(await engine.quote(values={buyer: 100})).price for buyer in (0, 1, "new")]
    assert high < 30 < new < 50 < low


@pytest.mark.parametrize("errors", [{}, HIGH])
async def test_it_follows_a_bias_that_doubles(errors):
    earned = []
    for before in (1, 2):
        async with Engine() as engine:
            shoppers = await Shoppers(engine, **errors).open()
            for datasets, factor in ((200, before), (100, 2), (100, 2)):
                shoppers.bias = factor * errors.get("bias", 1)
                last, _ = await shoppers.sell(datasets)
            earned.append(last)
    assert earned[0] > 0.97 * earned[1]


async def test_a_closing_teaches_the_same_by_event_window_or_period():
    seen = []
    for closing in ({"type": "close", "dataset": "d"}, {"type": "settings", "window": 1}, {"type": "period"}):
        async with Engine() as engine:
            await Shoppers(engine).open()
            await engine.price("d", values={buyer: 10 + buyer for buyer in range(40)})
            for buyer in range(30, 40):
                await engine.purchase(buyer, buyer=buyer, dataset="d", amount=0.000001)
            await engine.submit(closing | {"id": "end"})
            seen.append(
                ((await engine.price("next", values={0: 20, 35: 30})).price, (await engine.totals()).beliefs)
            )
    assert seen == [seen[0]] * 3
    assert seen[0][1].datasets == 1


async def test_last_years_orders_teach_it(engine):
    shoppers = await Shoppers(engine).open()
    for id, price in enumerate([20, 45, 30, 70] * 10):
        decision = await engine.price(
            id, values=dict.fromkeys(range(60), 100), min_price=price, max_price=price
        )
        orders = [buyer for buyer in range(60) if shoppers.wealth[buyer] >= price]
        await engine.submit_many(
            {"type": "purchase", "id": f"{id} {b}", "buyer": b, "dataset": id} for b in orders
        )
        await engine.close_dataset(id, dataset=id)
        assert decision.price == price
    poor, rich = (int(pick()) for pick in (shoppers.wealth.argmin, shoppers.wealth.argmax))
    assert (
        (await engine.quote(values={poor: 100})).price
        < 20
        < 60
        < (await engine.quote(values={rich: 100})).price
    )


@pytest.mark.parametrize("broke", ["at the price", "by the closing", "inactive"])
async def test_a_buyer_with_nothing_left_has_declined_nothing(broke):
    seen = []
    for listed in ({}, {"poor": 500}):
        async with Engine() as engine:
            shoppers = await Shoppers(engine, **HIGH).open()
            await engine.add_buyer("poor", 0 if broke == "at the price" else 5)
            await engine.submit_many([{"id": "elsewhere", "values": {}}])
            await shoppers.sell(10)
            await engine.price("d", values={0: 90, 1: 50} | listed, min_price=40, max_price=40)
            await engine.purchase(
                "all", buyer="poor", dataset="elsewhere", amount=0 if broke == "inactive" else 5
            )
            await engine.update_buyer("off", buyer="poor", active=broke != "inactive")
            await engine.purchase("p", buyer=0, dataset="d")
            await engine.start_period("next")
            await engine.update_buyer("on", buyer="poor", active=True)
            await engine.top_up("more", buyer="poor", amount=1000)
            seen.append((await shoppers.beliefs(), await engine.quote(values={"poor": 500})))
    assert seen[0] == seen[1]


@pytest.mark.parametrize(
    ("errors", "trained", "size"), first_is_quick([(HIGH, 150, 12), ({}, 150, 1), ({}, 0, 12), (HIGH, 0, 1)])
)
async def test_when_reports_stop_prices_stay_near_and_it_warns(errors, trained, size, state, cli, caplog):
    async with Engine(state) as engine:
        shoppers = await Shoppers(engine, buyers=12, **errors).open()
        await shoppers.sell(trained, size=size)
        before = [await shoppers.usual_price(buyers) for buyers in (range(12), *zip(range(12)))]
        with caplog.at_level(logging.WARNING):
            for _ in range(3):
                warned = bool(caplog.records)
                await shoppers.sell(90, size=size, report=False)
                now = [await shoppers.usual_price(buyers) for buyers in (range(12), *zip(range(12)))]
                assert all(old / 3 < new < 3 * old for old, new in zip(before, now, strict=True))
        [record] = caplog.records
        assert (warned, "no purchase was reported in the last 200" in record.getMessage()) == (False, True)
        assert "Warning: no purchase was reported" in cli("status", "--state", state).stdout
        await shoppers.sell(150, size=size)
        assert (await shoppers.beliefs()).warning is None
        assert not trained or await shoppers.usual_price() == pytest.approx(before[0], 0.35)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, HIGH], ids=["exact", "high"])
@pytest.mark.parametrize(
    "upset", ["wild", "tiny", "huge, unsold", "huge, sold out", "buys all", "buys nothing"]
)
async def test_one_odd_estimate_dataset_or_buyer_does_not_wreck_the_beliefs(upset, errors):
    seen = []
    for upsetting in (False, True):
        async with Engine() as engine:
            shoppers = await Shoppers(engine, buyers=40, **errors).open()
            await engine.submit_many({"type": "buyer", "id": f"n{b}", "budget": 1000} for b in range(3000))
            await shoppers.sell(150)
            if upsetting and not upset.startswith("buys"):
                values = (
                    {f"n{b}": 50 for b in range(3000)}
                    if "huge" in upset
                    else {0: 10**12 if upset == "wild" else 1e-6}
                )
                await engine.price("odd", values=values)
                orders = values if upset in ("tiny", "huge, sold out") else ()
                await engine.submit_many(
                    {"type": "purchase", "id": f"o{b}", "buyer": b, "dataset": "odd"} for b in orders
                )
                await engine.close_dataset("odd", dataset="odd")
            odd = upsetting and upset.startswith("buys")
            await shoppers.sell(
                100, willing=lambda buyer, able, odd=odd: upset == "buys all" if odd and buyer == 39 else able
            )
            seen.append((await shoppers.beliefs(), await shoppers.usual_price(range(1, 30))))
    (calm, price), (beliefs, later_price) = seen
    assert (beliefs.bias, beliefs.looking) == (
        pytest.approx(calm.bias, abs=0.12),
        pytest.approx(calm.looking, abs=0.06),
    )
    assert later_price == pytest.approx(price, 0.25)


@pytest.mark.parametrize("errors", [{}, HIGH], ids=["exact", "high"])
async def test_a_rich_account_that_never_buys_is_soon_priced_past(errors):
    earned = []
    for rich in (False, True):
        async with Engine() as engine:
            shoppers = await Shoppers(engine, buyers=13, **errors).open()
            shoppers.wealth[0] *= 15 if rich else 1
            for datasets in (100, 100):
                last, _ = await shoppers.sell(datasets, willing=lambda buyer, able: able and buyer)
            earned.append(last)
    assert earned[1] > 0.9 * earned[0]


@pytest.mark.parametrize("gap", [6, 40])
async def test_a_gap_in_the_reports_wipes_nothing(engine, gap):
    shoppers = await Shoppers(engine, **HIGH).open()
    await shoppers.sell(200)
    before = await shoppers.beliefs()
    await shoppers.sell(gap, report=False)
    await shoppers.sell(1)
    earned, expected = await shoppers.sell(40)
    assert (await shoppers.beliefs()).bias == pytest.approx(before.bias, abs=0.05)
    assert expected == pytest.approx(earned, 0.15)


async def test_it_warns_though_holds_have_taken_all_that_was_available(engine):
    shoppers = await Shoppers(engine, buyers=12, budget=100).open()
    await engine.submit_many({"id": id, "values": {0: 90}} for id in range(250))
    assert (await engine.buyer(0)).held == 100
    await engine.start_period("next")
    assert (await shoppers.beliefs()).silent == 250


async def test_beliefs_outlive_more_outcomes_than_it_keeps(state):
    async with Engine(state) as engine:
        shoppers = await Shoppers(engine, buyers=200, **HIGH).open()
        await shoppers.sell(90, size=150)
        beliefs = await shoppers.beliefs()
    assert beliefs.bias == pytest.approx(0.5, abs=0.12)
    with StateReader(state) as reader:
        assert (list(reader.verify()), reader.totals()[0].beliefs) == ([], beliefs)
