"""A generated marketplace that goes on for ever. Its values are estimates that run high."""

import asyncio
import random
from collections.abc import AsyncIterator, Callable
from itertools import count

from datapricer import Decision, Engine
from datapricer.events import learners

from ..logs.generate import generate
from ..logs.shopping import SETTINGS, Shoppers

MARKET = "demo"
NOTICE = (
    "This is a demo with generated data. The engine is told values that are 40% too high, "
    "and 8 simulated buyers in 10 look at a dataset. It knows neither figure, and learns both from who buys. "
    "A few events are mistyped on purpose, to show rejections."
)

_BIAS = 0.4
_BUYERS, _VALUES, _PERIOD = 60, 16, 400  # a period's datasets
_PAUSE_S = 0.3
_MISTAKES = 0.03  # the share of datasets that come with a mistyped buyer first


async def marketplace(
    engine: Engine, seed: int, may_learn: Callable[[], bool] = lambda: True
) -> AsyncIterator[None]:
    """Each step is a dataset, and the sales that are reported after it.

    The default policy prices until it `may_learn`, since the learner takes long to compile.
    """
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
            yield
        await engine.submit_many([*shoppers.due(), {"type": "period", "id": f"q{period + 1}"}], market=MARKET)
        shoppers.start_period()
        rng.shuffle(datasets)


async def keep_going(steps: AsyncIterator[None]) -> None:
    async for _ in steps:
        await asyncio.sleep(_PAUSE_S)
