"""The catalogue as the console searches it, and changes that are applied only as they were shown."""

import random
from dataclasses import replace
from decimal import Decimal
from unittest.mock import AsyncMock

import pytest

from datapricer import Engine, StateReader, read_answer
from datapricer.browsing import Browser, Question
from datapricer.ledger import recovery
from datapricer.managing import Manager, Search
from datapricer.policies import demand
from datapricer.policies.demand import study
from datapricer.views import previews
from datapricer.views.notes import listings, noter
from datapricer.views.notes.keeper import Notes
from noting import caught_up, filled
from shops import Keeper, generated
from web import ODD_IDS, SHOP

LIVE = {"type": "settings", "id": "live", "sales": "reported"}
TITLES = ["Café  footfall", "CAFE\u0301 prices", 'The "100%" set', "潮汐表 daily", "a_b OR c", None]


async def managed(engine):
    await caught_up(browser := Browser(engine))
    return Manager(browser, "default")


async def found(manager, search, most=3):
    items, after = [], None
    while True:
        page = await manager.catalogue(search, after, most)
        items += page.items
        if not (after := page.next):
            return items


@pytest.mark.parametrize("seed", [1, 3, 5])
async def test_in_any_order_the_catalogue_is_what_is_on_sale(engine, seed, monkeypatch):
    monkeypatch.setattr(noter, "_STEP_PAYMENTS", 5)
    await filled(engine, seed, 400)
    manager, on_sale = await managed(engine), await engine.listings()
    assert len(on_sale) > 3
    for sort, key in [("title", 0), ("list_price", 3), ("price", 4), ("views", 6), ("sales", 7)]:
        for descending in (False, True):
            search = Search(sort=sort, descending=descending)
            items = await found(manager, search)
            assert sorted(item.id for item in items) == [listing.id for listing in on_sale]
            assert [item[key] for item in items] == sorted((item[key] for item in items), reverse=descending)
            assert await manager.whole_catalogue(search, list) == items


@pytest.mark.parametrize(
    ("name", "value"), [("HAS_TRIGRAMS", False), ("HAS_TRIGRAMS", listings.HAS_TRIGRAMS), ("_FEW_MATCHES", 0)]
)
async def test_a_listing_is_found_by_any_part_of_its_title(engine, name, value, monkeypatch):
    monkeypatch.setattr(listings, name, value)
    monkeypatch.setattr(listings, "_EARLY_ROWS", 9)
    events = [{"id": f"d{at}", "list_price": 5, "meta": {"title": title}} for at, title in enumerate(TITLES)]
    events += [{"id": id, "list_price": 5, "tags": ["odd"]} for id in ODD_IDS]
    await engine.submit_many([LIVE, *events])
    await engine.submit_many([LIVE, events[0]], market="other")
    manager = await managed(engine)
    await caught_up(manager._browser, "other")

    async def ids(text):
        return sorted(item.id for item in await found(manager, Search(text)))

    assert await ids("cafe ") == await ids("AFE\u0301") == ["d0", "d1"]
    for text, id in [("é foot", "d0"), ('"100%', "d2"), ("汐表", "d3"), ("_b or", "d4"), ("D5", "d5")]:
        assert await ids(text) == [id]
    assert await ids("odd") == sorted(ODD_IDS)
    for id in ODD_IDS:
        assert id in await ids(id)

    await engine.reprice("renamed", dataset="d0", meta={"title": "Tides"})
    await engine.delist("gone", dataset="d1")
    assert (await ids("cafe"), await ids("tides")) == ([], ["d0"])
    assert (await manager.catalogue(Search("cafe"), None, 3)).off_sale == [("d1", TITLES[1])]
    await engine.reprice("back", dataset="d1")
    assert await ids("cafe") == ["d1"]


async def apply(manager, id, *proposals):
    return list(map(read_answer, (await manager.apply(id, list(proposals), "2026-01-01")).texts))


async def test_a_change_is_applied_once_and_never_over_anothers(state):
    async with Engine(state, shared=True) as engine, Engine(state, shared=True) as other:
        await engine.submit_many([LIVE, {"id": "maps", "list_price": 90}])
        manager = await managed(engine)
        by_hand = await manager.propose("maps", "set", Decimal(70))
        delisting = await manager.propose("maps", "delist")
        assert (by_hand.present, by_hand.price, (await engine.totals()).events) == (90, 70, 2)
        [first], [again] = await apply(manager, "a", by_hand), await apply(manager, "a", by_hand)
        assert (first.price, first.reason, again.duplicate) == (70, "manual", True)

        handing_back = await manager.propose("maps", "policy")
        await other.reprice("elsewhere", dataset="maps", price=70)
        for proposal in (delisting, handing_back):
            [refused] = await apply(manager, "b", proposal)
            assert refused.message == "dataset 'maps' was changed after you saw it, and now has the price 70"
        assert (await engine.totals()).events == 4


@pytest.mark.parametrize("sales_between", [0, 60])
async def test_a_review_posts_what_it_showed_or_nothing(state, sales_between):
    async with Engine(state) as engine:
        await Keeper(generated(listings=60, past=2, live=1), engine, {"holdout": 0.3}).run()
        ids, luck = [listing.id for listing in await engine.listings()], random.Random(1)
        await engine.reprice("mine", dataset=ids[0], price=7)
        manager = await managed(engine)
        page = await manager.review("")
        shown = [each.proposal for each in page.reviewed]
        assert (page.by_hand, [each.dataset for each in shown]) == (1, ids[1:])
        for number in range(sales_between):
            await engine.add_buyer(f"x{number}", "unlimited")
            await engine.purchase(f"x{number}", buyer=f"x{number}", dataset=luck.choice(ids[:9]), amount=50)

        answers = await apply(manager, "r", *shown)
        assert any(answer.type == "rejected" for answer in answers) == bool(sales_between)
        for proposal, answer in zip(shown, answers, strict=True):
            expected = proposal.present if answer.type == "rejected" else proposal.price
            assert (await engine.decision(proposal.dataset)).price == expected
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def whole_review(manager):
    shown, after = [], ""
    while after is not None:
        preview = await manager.review(after)
        shown += [each.proposal for each in preview.reviewed]
        after = preview.last
    return shown


async def test_a_review_that_completes_a_fit_on_its_way_is_applied_whole(engine, monkeypatch):
    monkeypatch.setattr(study, "PORTION_LISTINGS", 20)
    monkeypatch.setattr(demand, "EVENTS_A_PORTION", 5)
    monkeypatch.setattr(previews, "PAGE_LISTINGS", 25)
    keeper = await Keeper(generated(listings=80, past=2, live=2), engine, {"holdout": 0.2}).run()
    manager = await managed(engine)
    shown = await whole_review(manager)
    with monkeypatch.context() as patch:
        patch.setattr(previews, "MOST_COPIED_LISTINGS", 0)
        quoted = await whole_review(manager)
    assert [each.dataset for each in quoted] == [each.dataset for each in shown]
    assert quoted != shown
    assert (await engine.totals()).events == len(keeper.sent)

    answers = await apply(manager, "r", *shown)
    assert [answer.price for answer in answers] == [each.price for each in shown]
    # What a person has approved replays to the same prices.
    async with Engine() as again:
        await again.submit_many(keeper.sent)
        replayed = await again.submit_many(each.fields() | {"id": f"r/{each.dataset}"} for each in shown)
    assert [answer.price for answer in replayed] == [each.price for each in shown]


async def test_a_review_is_shown_on_the_terms_that_the_engine_imposes():
    async with Engine(policy="greedy") as engine:
        await Keeper(generated(listings=20, past=2, live=1), engine).run()
        assert {each.reason for each in await whole_review(await managed(engine))} == {"listed"}


async def grounds_of(engine, events):
    await engine.submit_many(events)
    browser, question = Browser(engine), Question("default", events[-1]["id"], 9, 0, to_show=True)
    await caught_up(browser)
    noted = await browser.explain(question)
    assert noted.grounds == browser._explainer.explain(browser._notes._journal.reader(), question).grounds
    return noted


@pytest.mark.parametrize(
    ("settings", "limits", "held_by", "ruled_out"),
    [
        ({}, {}, None, None),
        ({}, {"min_price": 100, "max_price": 1000}, None, None),
        ({}, {"max_price": 300}, "cap", (480, 880)),
        ({}, {"min_price": 500}, "floor", (480, 880)),
        ({"tick": 100}, {}, "tick", (480, 880)),
    ],
)
async def test_the_grounds_name_the_limit_that_held_a_price(engine, settings, limits, held_by, ruled_out):
    events = [{"type": "settings", "id": "s", "seed": 1} | settings, *SHOP[:2], SHOP[2] | limits]
    explanation, _, grounds = await grounds_of(engine, events)
    assert grounds.held_by == held_by
    assert (grounds.ruled_out and (grounds.ruled_out.price, grounds.ruled_out.revenue)) == ruled_out
    assert (grounds.floor, grounds.cap) == (limits.get("min_price"), limits.get("max_price"))
    assert explanation.payments[0].value == 620


@pytest.mark.parametrize(("whole", "budget"), [(False, 0), (True, 50)])
async def test_the_grounds_name_the_keen_buyer_who_lacked_the_money(engine, whole, budget):
    events = [LIVE | {"whole": whole}, SHOP[0], {"type": "buyer", "id": "keen", "budget": budget}]
    *_, grounds = await grounds_of(engine, [*events, {"id": "d", "values": {"larkfield": 620, "keen": 900}}])
    assert [(each.buyer, each.value, each.available) for each in grounds.keen] == [("keen", 900, budget)]


async def test_a_listing_is_shown_without_waiting_for_the_notes_or_a_rebuilding(engine, monkeypatch):
    await Keeper(generated(listings=30, past=1, live=1), engine, {}).run()
    id = max(await engine.listings(), key=lambda each: sum(own.sales for own in each.interest)).id
    whole = await engine.explain(id)
    monkeypatch.setattr(Notes, "_follow", AsyncMock())
    monkeypatch.delattr(recovery, "rebuild")
    early = (await Browser(engine).explain(Question("default", id, 99, 0, to_show=True))).explanation
    assert whole.payments
    assert early == replace(whole, reasoning=None)


async def test_a_flood_of_rejections_hides_none_in_another_market(engine):
    bad = {"id": "bad", "values": {"nobody": 1}}
    await engine.submit_many([*(bad | {"id": number} for number in range(1500)), bad | {"market": "eu"}])
    await engine.submit_many(bad | {"id": number} for number in range(1500))
    browser = Browser(engine)
    assert [each.id for each in (await browser.glance("eu")).refusals] == ["bad"]
    assert (await browser.glance("default")).refusals[0].id == "1499"
