"""Misnamed fields, and prices off the tick from an earlier release, over HTTP."""

from datapricer import Engine
from test_misnamed import DATASET, SHOP
from test_ticks import FIXED, released  # noqa: F401 (a fixture)
from web import hosted


async def test_a_quote_rejects_a_misnamed_limit(engine, api):
    await engine.submit_many(SHOP)
    reply = await api.post("quote", json=DATASET | {"minprice": 77})
    assert reply.status_code == 422
    assert "name it 'min_price'" in reply.text


async def test_the_server_explains_prices_of_both_kinds(state, released):  # noqa: F811
    dataset = {"id": "new", "values": {"ann": 30}} | FIXED
    async with Engine(state) as engine, hosted(engine) as api:
        await engine.submit(dataset | {"market": "greedy-assumed"})
        old = await api.read("/v1/markets/greedy-assumed/datasets/fixed/explanation")
        new = await api.read("/v1/markets/greedy-assumed/datasets/new/explanation")
    assert (old["decision"]["price"], old["payments"]) == (20, [])
    assert [float(payment["paid"]) for payment in new["payments"]] == [19.99]
