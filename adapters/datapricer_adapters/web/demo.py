"""Two generated markets that go on for ever: a shop, and one whose values are estimates that run high.

Each takes steps, which yield the seconds to pause. The default policy prices until it `may_learn`, since the
learners take long to compile.
"""

import asyncio
import random
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta
from itertools import count
from zlib import crc32

from datapricer import Decision, Engine, Listing
from datapricer.events import learners, listing_pricers

from ..logs.generate import generate
from ..logs.shop import Event, Shop, dated
from ..logs.shopping import SETTINGS, Shoppers

SHOP, MARKET = "demo", "estimates"
NOTICE = (
    "All data here is generated. Market demo is a shop whose list prices are too high. In market estimates, "
    "values run 40% high, 8 buyers in 10 look, and a few events are mistyped."
)

_LISTINGS, _VISITORS, _VIEWS_A_YEAR = 300, 1000, 240
_MARKUP = 2
_HOLDOUT = 0.3
_WATCHED_DAYS, _PAST_DAYS = 30, 150  # at list prices; and until today, which pass at once
_REVIEW_DAYS = 30  # between two prices of a listing
_DAY_S = 6

_BIAS = 0.4
_BUYERS, _VALUES, _PERIOD = 60, 16, 400  # a period's datasets
_PAUSE_S = 0.3
_MISTAKES = 0.03  # the share of datasets that come with a mistyped buyer first


def _titled(listing: Event) -> Event:
    return listing | {"meta": {"title": listing["id"].replace("-", " ").capitalize()}}


def _due_reprices(listings: list[Listing], day: int) -> list[Event]:
    """Some each day, so that there is always something to see."""
    due = [
        each
        for each in listings
        if not each.manual and crc32(each.id.encode()) % _REVIEW_DAYS == day % _REVIEW_DAYS
    ]
    return [
        {"type": "reprice", "id": f"day-{day}/{each.id}", "dataset": each.id, "routine": True} for each in due
    ]


async def shop(engine: Engine, seed: int, may_learn: Callable[[], bool]) -> AsyncIterator[float]:
    """Each step is a day. Its visitors answer the prices that are posted, also those set in the console."""
    simulated, sellers = Shop(seed, _VIEWS_A_YEAR), _LISTINGS // 25
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    start = today - timedelta(_PAST_DAYS)

    async def send(events: list[Event], day: int) -> None:
        await engine.submit_many(dated(events, start + timedelta(day)), market=SHOP)

    await engine.change_settings("live", sales="reported", whole=True, market=SHOP)
    buyers = [simulated.register(usual_budget=1500) for _ in range(_VISITORS)]
    await send([*buyers, *(_titled(simulated.add_listing(sellers, _MARKUP)) for _ in range(_LISTINGS))], -1)
    learning = False
    for day in count():
        if not learning and day >= _WATCHED_DAYS and may_learn():
            await engine.change_settings(
                "learning", policy=listing_pricers()[0], holdout=_HOLDOUT, market=SHOP
            )
            await engine.reprice_all("learning", market=SHOP)
            learning = True
        await send(_due_reprices(await engine.listings(market=SHOP), day), day)
        simulated.show({each.id: float(each.price) for each in await engine.listings(market=SHOP)})
        await send([*simulated.renewals(day), *simulated.visits()], day)
        if day >= _PAST_DAYS or (day >= _WATCHED_DAYS and not learning):
            yield _DAY_S


async def marketplace(engine: Engine, seed: int, may_learn: Callable[[], bool]) -> AsyncIterator[float]:
    """Each step is a dataset, and the sales that are reported after it."""
    events = list(generate(_BUYERS, _PERIOD, seed, _VALUES))
    buyers, datasets = events[:_BUYERS], events[_BUYERS:]
    shoppers, rng = Shoppers(seed, _BIAS), random.Random(seed)
    await engine.submit_many([SETTINGS, *buyers], market=MARKET)
    learning = False
    for buyer in buyers:
        shoppers.register(buyer)
    for period in count(1):
        for listed in datasets:
            if not learning and may_learn():
                await engine.change_settings("learning", policy=learners()[0], market=MARKET)
                learning = True
            dataset = {"id": f"{listed['id']}-q{period}", "values": listed["values"]}
            if rng.random() < _MISTAKES:
                mistyped = {rng.choice(buyers)["id"][:-1]: 100}
                await engine.submit_many([dataset | {"values": mistyped}], market=MARKET)
            decision = await engine.submit(dataset, market=MARKET)
            assert isinstance(decision, Decision)
            await engine.submit_many(shoppers.shop(dataset, decision), market=MARKET)
            yield _PAUSE_S
        await engine.submit_many([*shoppers.due(), {"type": "period", "id": f"q{period + 1}"}], market=MARKET)
        shoppers.start_period()
        rng.shuffle(datasets)


async def keep_going(steps: AsyncIterator[float]) -> None:
    async for pause_s in steps:
        await asyncio.sleep(pause_s)
