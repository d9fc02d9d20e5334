"""What a policy has learned goes from one worker to the next."""

from datapricer import Engine
from shoppers import Shoppers
from shops import Keeper, generated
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


async def test_so_does_one_that_takes_over_a_shop(tenant, engine):
    keeper = await Keeper(generated(listings=40, past=2, live=4), engine, {"holdout": 0.2}, tagged=True).run()
    answers = []
    for start in range(0, len(keeper.sent), 300):
        async with Engine(tenant.journal()) as worker:
            answers += await worker.submit_many(keeper.sent[start : start + 300])
    assert answers == keeper.answers
