"""A chronicle tells what a rebuilt market would, and each buyer's payments."""

import asyncio
import random
from collections import defaultdict
from dataclasses import replace

import pytest

from datapricer import Decision, Engine, StateError
from datapricer.browsing import LAST_SEQ, Browser
from datapricer.events import POLICY_NAMES
from datapricer.ledger import chronicle, chronicler, recovery, tape
from model import random_events
from web import SHOP


async def filled(engine, seed, count=400):
    rng = random.Random(seed)
    events = random_events(rng, count, markets=["default"], crowd=rng.choice([0, 40]))
    for number in range(6):
        settings = {"type": "settings", "id": f"p{number}", "policy": rng.choice([*POLICY_NAMES, "adaptive"])}
        events.insert(number * count // 6, settings)
    answers = await engine.submit_many(events)
    return list({answer.id: answer for answer in answers if isinstance(answer, Decision)})


def as_shown(explanation):
    return {each if each.value else replace(each, residual_before=0) for each in explanation.payments}


async def caught_up(browser):
    while (found := await browser.trend("default"))[1] < 1:
        await asyncio.sleep(0.01)
    return found[0]


@pytest.mark.parametrize("seed", range(6))
async def test_explanations_and_payments_are_those_of_the_library(engine, seed, monkeypatch):
    monkeypatch.setattr(chronicle, "_UNLINKED", 100)
    monkeypatch.setattr(tape, "_BUFFER_BYTES", 1000)
    ids, browser, paid = await filled(engine, seed), Browser(engine), defaultdict(lambda: defaultdict(int))
    await caught_up(browser)
    for id in ids:
        explanation, _ = await browser.explain("default", id, 100, 5)
        assert explanation == await engine.explain(id, payments=100)
        shown, curve = await browser.explain("default", id, 100, 5, to_show=True)
        assert as_shown(shown) == as_shown(explanation)
        assert (await browser.explain("default", id, 2, 5, to_show=True))[0].payments == shown.payments[:2]
        points, decision = {point.price: point.revenue for point in curve}, explanation.decision
        assert list(points) == sorted(points)
        if decision.reason == "priced":
            earned = decision.revenue if decision.expected_revenue is None else decision.expected_revenue
            assert points[decision.price] == earned
            assert decision.policy != "greedy" or max(points.values()) == earned
        for payment in explanation.payments:
            paid[payment.buyer][id] += payment.paid
    for buyer in await engine.buyer_ids():
        charges, _ = await browser.charges("default", buyer, LAST_SEQ, 1000)
        assert [charge.seq for charge in charges] == sorted({charge.seq for charge in charges}, reverse=True)
        assert sum(charge.amount for charge in charges) == (await engine.buyer(buyer)).spent
        datasets = {charge.id: charge.subject for charge in charges if charge.type == "purchase"}
        for _, kind, id, subject, amount in charges:
            paid[buyer][{"dataset": id, "purchase": subject, "refund": datasets.get(subject)}[kind]] -= amount
        assert not any(paid[buyer].values())
        holds = await browser.holds("default", buyer, 1000)
        assert sum(amount for _, amount in holds) == (await engine.buyer(buyer)).held


async def test_a_chronicle_starts_again_on_a_restored_database(state, tmp_path):
    async with Engine(state) as lost, Engine(tmp_path / "restored.db") as restored:
        await lost.submit_many(SHOP)
        await restored.submit_many([*SHOP[:2], {"id": "tolls", "values": {"heronbay": 7}}])
        await caught_up(browser := Browser(lost))
        lost._journal = restored._journal
        charges, _ = await browser.charges("default", "heronbay", LAST_SEQ, 10)
        assert [(charge.id, charge.amount) for charge in charges] == [("tolls", 7)]


async def test_neither_a_full_disk_nor_unknown_markets_cost_a_chronicle_anything(engine, monkeypatch):
    await engine.submit_many(SHOP)
    await caught_up(browser := Browser(engine))
    with monkeypatch.context() as patch:
        patch.setattr(tape, "_BUFFER_BYTES", 1)
        patch.setattr(tape, "TemporaryFile", lambda **_: open("/dev/full", "wb", buffering=0))  # noqa: SIM115
        with pytest.raises(StateError, match="No space left"):
            await browser.charges("default", "heronbay", LAST_SEQ, 10)
    for number in range(20):
        assert await browser.trend(f"none-{number}") == ([], 1)
    monkeypatch.delattr(recovery, "replay")
    charges, _ = await browser.charges("default", "heronbay", LAST_SEQ, 10)
    assert [(charge.id, charge.amount) for charge in charges] == [("storm-tracks", 400)]


async def test_payers_are_shown_first_and_the_trend_has_a_periods_low_point(engine):
    await engine.submit_many([{"type": "settings", "id": "s", "sales": "reported"}, *SHOP])
    await engine.purchase("order", buyer="heronbay", dataset="storm-tracks", amount=1)
    await engine.submit_many([{"type": "period", "id": 2}, {"id": "next", "values": {}}])
    explanation, _ = await (browser := Browser(engine)).explain("default", "storm-tracks", 1, 0, to_show=True)
    assert [payment.buyer for payment in explanation.payments] == ["heronbay"]
    assert [each.residual for each in await caught_up(browser)] == [1900, 1899, 1900]


async def test_a_noted_dataset_needs_no_rebuilding(engine, monkeypatch):
    await engine.submit_many(SHOP)
    monkeypatch.delattr(recovery, "rebuild")
    explanation, _ = await Browser(engine).explain("default", "storm-tracks", 5, 5)
    assert [payment.paid for payment in explanation.payments] == [480, 400]


async def test_a_wide_dataset_is_rebuilt_once_and_an_unlisted_payer_needs_none_to_show(engine, monkeypatch):
    monkeypatch.setattr(chronicle, "WIDEST", 1)
    await engine.submit_many([{"type": "settings", "id": "s", "sales": "reported"}, *SHOP])
    await engine.price("tolls", values={"larkfield": 5})
    await (browser := Browser(engine)).explain("default", "storm-tracks", 1, 0)
    monkeypatch.delattr(recovery, "rebuild")
    for id in ("storm-tracks", "tolls"):
        await engine.purchase(id, buyer="heronbay", dataset=id, amount=3)
        explanation, _ = await browser.explain("default", id, 1, 0, to_show=True)
        assert [(each.buyer, each.paid) for each in explanation.payments] == [("heronbay", 3)]


async def test_what_is_too_old_or_too_wide_is_still_explained(engine, monkeypatch):
    monkeypatch.setattr(chronicle, "WIDEST", 10)
    monkeypatch.setattr(tape, "MAX_BYTES", 4999)
    monkeypatch.setattr(tape, "_BUFFER_BYTES", 500)
    ids, browser = await filled(engine, 0), Browser(engine)
    await caught_up(browser)
    assert len(browser._chronicler._tape) > 2 * tape.MAX_BYTES
    for id in ids:
        assert (await browser.explain("default", id, 100, 5))[0] == await engine.explain(id, payments=100)


@pytest.mark.parametrize("seed", range(5))
def test_a_tape_gives_back_its_last_bytes_and_nothing_else(seed, monkeypatch):
    monkeypatch.setattr(tape, "MAX_BYTES", 101)
    monkeypatch.setattr(tape, "_BUFFER_BYTES", 30)
    rng, own, written = random.Random(seed), tape.Tape(), b""
    for _ in range(300):
        data = rng.randbytes(rng.choice([1, 7, 40, 250]))
        assert own.append(data) == len(written)
        written += data
        start = rng.randrange(max(len(written) - 200, 0), len(written))
        stop = rng.randint(start + 1, len(written))
        found = own.read(start, stop - start)
        assert found == written[start:stop] or (found is None and start < len(written) - 101)


async def test_a_long_past_is_read_in_the_background_into_an_even_trend(state, monkeypatch):
    monkeypatch.setattr(chronicler, "_WAIT_S", 0)
    async with Engine(state) as engine:
        await engine.submit_many([SHOP[0], *({"id": n, "values": {"larkfield": 1}} for n in range(1000))])
        browser = Browser(engine)
        assert await browser.trend("default") == ([], 0)
        trend = await caught_up(browser)
    assert [(each.datasets, each.revenue, each.residual) for each in trend] == [
        (n, n, 1500 - n) for n in range(0, 1000, 8)
    ]
