"""An explanation is the same from the journal and from the notes, and takes little of either."""

import tracemalloc
from dataclasses import replace

import pytest

from datapricer import Engine, StateReader
from datapricer.browsing import Browser, Question
from datapricer.journal.memory import MemoryJournal
from datapricer.ledger import recovery
from datapricer.views import explaining
from datapricer.views.notes import keeper, noter, rows
from noting import caught_up, explained, filled
from support import first_is_quick
from web import ODD_IDS, SHOP

REPORTED = {"type": "settings", "id": "s", "sales": "reported"}


def buyer(id, budget=100):
    return {"type": "buyer", "id": id, "budget": budget}


def purchase(id, buyer, **more):
    return {"type": "purchase", "id": id, "buyer": buyer, "dataset": "d"} | more


def as_shown(explanation):
    """Without what the console shows as it was given, and the API as it counted."""
    return {replace(each, value=0, residual_before=0) for each in explanation.payments}


async def both_ways(engine, id):
    """The library's, once the notes have given the same for each length and each page."""
    browser = Browser(engine)
    await caught_up(browser)
    whole = await engine.explain(id)
    for most in range(len(whole.payments) + 2):
        expected = replace(whole, payments=whole.payments[:most])
        assert await explained(browser, id, most) == await engine.explain(id, payments=most) == expected
        assert (await explained(browser, id, most + 2, skipped=most)).payments == whole.payments[most:][:2]
    return whole


@pytest.mark.parametrize("seed", first_is_quick(range(4)))
async def test_the_notes_explain_as_the_journal_does(engine, seed):
    ids, browser = await filled(engine, seed), Browser(engine)
    await caught_up(browser)
    for id in ids:
        explanation = await explained(browser, id)
        assert explanation == await engine.explain(id, payments=100)
        shown, curve, _ = await browser.explain(Question("default", id, 100, 5, to_show=True))
        assert as_shown(shown) == as_shown(explanation)
        true = {each.buyer: each for each in shown.payments}
        for each in filter(lambda each: each.value, explanation.payments):
            assert true[each.buyer].value >= each.value
            assert true[each.buyer].residual_before == each.residual_before
        assert (await explained(browser, id, 2, to_show=True)).payments == shown.payments[:2]
        points, decision = {point.price: point.revenue for point in curve}, explanation.decision
        assert list(points) == sorted(points)
        if reasoning := explanation.reasoning:  # a listing's, which has no values to draw a curve from
            assert reasoning.missing or decision.price in [each.price for each in reasoning.prospects]
        elif decision.reason == "priced":
            earned = decision.revenue if decision.expected_revenue is None else decision.expected_revenue
            assert points[decision.price] == earned
            assert decision.policy != "greedy" or max(points.values()) == earned


async def test_equal_payments_go_by_registration_and_those_of_later_buyers_by_id(engine):
    await engine.submit_many([REPORTED, buyer("z", 31), buyer("listed"), buyer("a", 32), buyer("waiting")])
    await engine.price("d", values={"listed": 5, "waiting": 5})
    await engine.submit_many(buyer(id) for id in ODD_IDS)
    ids = [*ODD_IDS, "a", "listed", "z"]
    await engine.submit_many(purchase(number, id) for number, id in enumerate(ids))
    payments = (await both_ways(engine, "d")).payments
    assert [each.buyer for each in payments] == ["z", "listed", "a", "waiting", *sorted(ODD_IDS)]
    assert [each.residual_before for each in payments[:5]] == [31, 100, 32, 100, 0]


async def test_purchases_less_refunds_are_exact_beyond_64_bits(engine):
    await engine.submit_many([REPORTED, buyer("rich"), buyer("sorry"), {"id": "d", "values": {"rich": 5}}])
    browser = Browser(engine)
    for number in range(12):
        await engine.submit(purchase(number, "rich", amount="999999999999.999999"))
        await caught_up(browser)
    await engine.submit(purchase("regret", "sorry"))
    await engine.refund("part", purchase="regret", amount=1)
    await engine.refund("rest", purchase="regret")
    await engine.refund("back", purchase=0, amount="0.999999")
    explanation = await explained(browser, "d")
    assert explanation == await engine.explain("d")
    assert [str(each.paid) for each in explanation.payments] == ["11999999999998.999989", "0"]
    assert (explanation.reported_buyers, explanation.reported_revenue) == (1, explanation.payments[0].paid)


async def test_a_state_reader_counts_no_later_purchase_or_refund(state):
    async with Engine(state) as engine:
        await engine.submit_many([REPORTED, buyer("a"), {"id": "d", "values": {"a": 5}}, purchase(1, "a")])
        with StateReader(state) as reader:
            await engine.submit_many([purchase(2, "a", amount=2), {"type": "refund", "id": 1, "purchase": 1}])
            assert reader.explain("d").reported_revenue == 5
        assert (await engine.explain("d")).reported_revenue == 2


@pytest.mark.slow
async def test_many_purchases_are_added_up_without_being_held(state):
    async with Engine(state) as engine:
        await engine.submit_many([REPORTED, buyer("a"), {"id": "d", "values": {"a": 5}}])
        await engine.submit_many(purchase(number, "a", time="x" * 1000) for number in range(10_000))
    with StateReader(state) as reader:
        tracemalloc.start()
        try:
            assert reader.explain("d").reported_revenue == 50_000
            _, peak_bytes = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert peak_bytes < 4e6  # the purchases have 10 MB


async def test_a_noted_dataset_needs_no_rebuilding_and_none_of_its_purchases(engine, monkeypatch):
    await engine.submit_many([REPORTED, *map(buyer, range(3000))])
    await engine.price("d", values=dict.fromkeys(map(str, range(3000)), 5))
    await engine.submit_many(purchase(number, number % 7) for number in range(50))
    expected, browser = await engine.explain("d", payments=100), Browser(engine)
    await caught_up(browser)
    monkeypatch.delattr(recovery, "rebuild")
    monkeypatch.delattr(MemoryJournal, "pages_about")
    assert await explained(browser, "d") == expected


@pytest.mark.parametrize("quick_pages", [0, 4])
async def test_purchases_that_the_notes_have_not_reached_count(engine, monkeypatch, quick_pages):
    monkeypatch.setattr(explaining, "_QUICK_PAGES", quick_pages)
    await engine.submit_many([REPORTED, buyer("a"), {"id": "d", "values": {"a": 5}}, purchase(1, "a")])
    await caught_up(browser := Browser(engine))
    monkeypatch.setattr(keeper, "_WAIT_S", 0)
    await engine.submit_many([buyer("late"), purchase(2, "late", amount=9), purchase(3, "a")])
    expected = await engine.explain("d")
    monkeypatch.delattr(recovery, "rebuild")

    def stuck(*_, **__):
        raise keeper.NotesError("the disk is full")

    monkeypatch.setattr(noter.Noter, "step", stuck)
    assert await explained(browser, "d") == expected
    assert expected.reported_revenue == 19


async def test_payers_are_shown_first(engine):
    await engine.submit_many([REPORTED, *SHOP])
    await engine.purchase("order", buyer="heronbay", dataset="storm-tracks", amount=1)
    explanation = await explained(Browser(engine), "storm-tracks", 1, to_show=True)
    assert [payment.buyer for payment in explanation.payments] == ["heronbay"]


async def test_a_too_wide_dataset_is_rebuilt_once_and_an_unlisted_payer_is_shown_without(engine, monkeypatch):
    monkeypatch.setattr(rows, "WIDEST", 1)
    await engine.submit_many([REPORTED, *SHOP])
    await engine.price("tolls", values={"larkfield": 5})
    await caught_up(browser := Browser(engine))
    await explained(browser, "storm-tracks")
    monkeypatch.delattr(recovery, "rebuild")
    for id in ("storm-tracks", "tolls"):
        await engine.purchase(id, buyer="heronbay", dataset=id, amount=3)
        explanation = await explained(browser, id, 1, to_show=True)
        assert [(each.buyer, each.paid) for each in explanation.payments] == [("heronbay", 3)]
