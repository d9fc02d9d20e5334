"""A buyer's statement adds up to her balance, after every line of it."""

import random
from decimal import Decimal

import pytest

from datapricer import Engine, Rejection
from datapricer.browsing import LAST_SEQ, Browser
from datapricer.views.notes import rows, statements, tables
from model import random_events
from noting import caught_up
from support import first_is_quick
from web import SHOP


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_EVENTS", 4)
    for name in ("_ALL_LINES", "_SUMS"):
        monkeypatch.setattr(
            statements, name, getattr(statements, name).replace(str(tables.BLOCK_EVENTS), "4")
        )


async def all_lines(browser, buyer, most):
    lines, before = [], LAST_SEQ
    while page := (await browser.buyer_past("default", buyer, before, most)).lines:
        lines += page
        before = page[-1].seq
    return lines


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("seed", [0, *first_is_quick(range(1, 8))])
async def test_each_line_has_the_balance_that_she_had_then(engine, seed):
    residuals = {}  # by seq and buyer
    for event in random_events(random.Random(seed), 250, markets=["default"], catalogue=seed % 4):
        [answer] = await engine.submit_many([event])
        if not isinstance(answer, Rejection) and not answer.duplicate:
            residuals[answer.seq] = {id: (await engine.buyer(id)).residual for id in await engine.buyer_ids()}
    await caught_up(browser := Browser(engine))
    for buyer in await engine.buyer_ids():
        lines = await all_lines(browser, buyer, 3)
        assert lines == await all_lines(browser, buyer, 1000)
        by_seq, left = {line.seq: line for line in lines}, None
        for seq in range(lines[-1].seq, len(residuals) + 1):
            if seq in by_seq:
                left = by_seq[seq].balance and max(by_seq[seq].balance, 0)
            assert residuals[seq][buyer] == left

        period = (await browser.buyer_past("default", buyer, LAST_SEQ, 1)).period
        assert period.balance == lines[0].balance
        if period.balance is not None:
            sums = period.top_ups, period.purchases, period.refunds
            assert period.opening.amount + sum(each.amount for each in sums) == period.balance


async def test_times_stay_as_given_and_sums_may_pass_64_bits():
    top_up = {"type": "top_up", "buyer": "larkfield"}
    most = {"type": "purchase", "buyer": "larkfield", "dataset": "storm-tracks", "amount": 10**12}
    events = [
        {"type": "settings", "id": "live", "sales": "reported"},
        *SHOP,
        {"type": "period", "id": "february", "time": 1769904000},
        top_up | {"id": "first", "amount": 0.5, "time": {"day": [2]}},
        *(most | {"id": number, "time": "x" * 1000} for number in range(10)),
    ]
    async with Engine() as engine:
        await engine.submit_many(events)
        await caught_up(browser := Browser(engine))
        past = await browser.buyer_past("default", "larkfield", LAST_SEQ, 20)
    assert past.period.balance == Decimal("1500.5") - 10**13
    assert [line.time for line in past.lines[-4:]] == ["x" * 64, '{"day":[2]}', "1769904000", None]
