"""For the tests of what is read from a market's past."""

import asyncio
import random

from datapricer import Decision
from datapricer.browsing import LAST_SEQ, Question
from datapricer.events import POLICY_NAMES
from model import random_events


async def filled(engine, seed, count=200):
    """With random events under changing policies. Returns the datasets' ids."""
    rng = random.Random(seed)
    events = random_events(rng, count, markets=["default"], crowd=rng.choice([0, 40]), catalogue=seed % 2)
    for number in range(6):
        settings = {"type": "settings", "id": f"p{number}", "policy": rng.choice([*POLICY_NAMES, "adaptive"])}
        events.insert(number * count // 6, settings)
    answers = await engine.submit_many(events)
    return list({answer.dataset or answer.id: None for answer in answers if isinstance(answer, Decision)})


async def caught_up(browser, market="default"):
    """Returns the market's trend."""
    while True:
        trend, covered = await browser.trend(market)
        if covered == 1:
            return trend
        await asyncio.sleep(0.01)


async def payments_of(browser, buyer, market="default"):
    await caught_up(browser, market)
    past = await browser.buyer_past(market, buyer, LAST_SEQ, 1000)
    return [line for line in past.lines if line.type in ("dataset", "purchase", "refund")]


async def paid_by(browser, buyer, market="default"):
    return [(line.id, -line.amount) for line in await payments_of(browser, buyer, market)]


async def explained(browser, id, payments=100, **options):
    found = await browser.explain(Question("default", id, payments, 5, **options))
    return found.explanation
