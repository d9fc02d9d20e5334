"""Slots go round the tenants, and none is ever lost or given twice."""

import asyncio
import random
from collections import Counter

import pytest

from datapricer.browsing import Slots, working_for


def start(tenant, work):
    with working_for(tenant):
        return asyncio.create_task(work)


async def test_tenants_take_turns():
    slots, order = Slots("for a test", 1, each=1), []

    async def use(tenant):
        async with slots.taken():
            order.append(tenant)
            await asyncio.sleep(0)

    await asyncio.gather(*(start(tenant, use(tenant)) for tenant in "aaaaabbc"))
    assert "".join(order) == "abcabaaa"


@pytest.mark.parametrize("seed", range(10))
async def test_the_limits_hold_while_callers_are_cancelled(seed):
    rng, held, one_for_all = random.Random(seed), Counter(), bool(seed % 2)
    slots = Slots("for a test", 3, each=2, one_for_all=one_for_all)

    async def use(tenant):
        async with slots.taken():
            held[tenant] += 1
            try:
                assert held[tenant] <= 2
                assert held.total() <= 3 + (len(+held) if one_for_all else 0)
                for _ in range(rng.randrange(4)):
                    await asyncio.sleep(0)
            finally:
                held[tenant] -= 1

    tasks = []
    for tenant in rng.choices("abcde", k=300):
        tasks += [start(tenant, use(tenant))]
        if rng.random() < 0.3:
            await asyncio.sleep(0)
            rng.choice(tasks[-20:]).cancel()
    results = await asyncio.gather(*tasks, return_exceptions=True)
    assert {type(result) for result in results} == {type(None), asyncio.CancelledError}
    assert slots._free == 3
