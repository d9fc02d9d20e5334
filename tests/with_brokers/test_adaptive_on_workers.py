"""What `adaptive` has learned goes from one worker to the next."""

from datapricer import Engine
from shoppers import Shoppers
from test_adaptive_learning import HIGH


async def test_a_worker_that_takes_over_goes_on_with_the_same_prices(tenant, engine):
    shoppers = await Shoppers(engine, **HIGH).open()
    await shoppers.sell(120)
    answers = []
    for start in range(0, len(shoppers.sent), 200):
        async with Engine(tenant.journal()) as worker:
            answers += await worker.submit_many(shoppers.sent[start : start + 200])
    decisions = [answer for answer in answers if answer.type == "price"]
    assert decisions == [await engine.decision(id) for id in range(120)]
