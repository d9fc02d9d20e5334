"""A pricing manager's day in the console, in Chromium."""

import csv
import re
import subprocess
from asyncio import to_thread
from decimal import Decimal

import pytest
from playwright.async_api import expect

from browser import REPORTED, card, cells, drawn, go, press, tile
from datapricer import Engine
from shops import Keeper, generated
from support import exact
from web import READER, SHOP, bearer

pytestmark = pytest.mark.asyncio(loop_scope="module")

MARKUP = "<img src=x onerror=alert(1)>"
LISTINGS = [
    REPORTED[0],
    {"type": "buyer", "id": "ann", "budget": 1000},
    {"id": "maps", "list_price": 90, "tags": ["geo"], "meta": {"title": "Café maps"}, "time": "2026-01-01"},
    {"id": "=1+1", "list_price": 5, "tags": [MARKUP], "meta": {"title": f"={MARKUP}"}},
    *({"id": f"d{number}", "list_price": 10 + number} for number in range(60)),
    {"type": "view", "id": 1, "dataset": "maps", "time": "2026-01-05"},
    {"type": "purchase", "id": 1, "buyer": "ann", "dataset": "maps", "time": "2026-01-09"},
    {"type": "purchase", "id": 2, "buyer": "ann", "dataset": "d1", "time": "2026-02-01"},
]


@pytest.fixture(params=["file", "postgres"])
def stored(request, state):
    return state if request.param == "file" else request.getfixturevalue("calm_postgres").url()


async def demand_events():
    async with Engine() as engine:
        return (await Keeper(generated(listings=300, past=2, live=3), engine, {"holdout": 0.3}).run()).sent


async def test_the_catalogue_is_searched_sorted_and_downloaded(visit, stored):
    async with visit(LISTINGS, state=stored) as page:
        await page.get_by_role("link", name="Catalogue").click()
        await expect(page.get_by_text("62 listings on sale")).to_be_visible()
        await expect(page.locator("tbody a").first).to_have_text(f"={MARKUP}")
        await page.get_by_label("Sort by").select_option("Most views")
        await expect(page.locator("tbody tr").first.locator("td")).to_have_text(
            ["Café maps maps", "geo", "90.00", "90.00", "2", "1"]
        )
        async with page.expect_download() as download:
            await press(page, "Download as CSV")
        text = (await (await download.value).path()).read_text("utf-8-sig")
        rows = list(csv.DictReader(text.splitlines()))
        assert [*rows[0].values()] == ["maps", "Café maps", "geo", "90", "90", "False", "2", "1"]
        assert len(rows) == 62
        assert ("'=1+1", f"'={MARKUP}") in [(row["dataset"], row["title"]) for row in rows]

        await page.get_by_role("searchbox").fill("FE\u0301 ma ")
        await expect(page.locator("tbody a")).to_have_text(["Café maps"])
        await page.locator("tbody a").click()
        await expect(page.locator("h1")).to_contain_text("Café maps")
        await page.go_back()
        await expect(page.get_by_label("Sort by")).to_have_value("-views")
        assert await page.locator("main img").count() == 0


async def test_the_catalogues_pages_have_every_listing_once(visit):
    async with visit(LISTINGS) as page:
        for sort in ("title", "-price"):
            await go(page, view="catalogue", sort=sort)
            await page.reload()
            links, names = page.locator("tbody a"), []
            for rows in (25, 25, 12):
                await expect(links).to_have_count(rows)
                names += await links.all_text_contents()
                if rows == 25:
                    await press(page, "Next")
                    await expect(links.first).not_to_have_text(names[-rows])
            assert len(set(names)) == 62
            await page.reload()
            await expect(links).to_have_text(names[-12:])


async def test_a_listing_is_named_by_its_title_also_once_it_is_delisted(visit):
    async with visit([*LISTINGS, {"type": "delist", "id": "gone", "dataset": "maps"}]) as page:
        await expect(card(page, "Latest prices").locator("a").first).to_have_text("Café maps")
        await go(page, view="buyers", id="ann")
        await expect(card(page, "Statement").locator("a")).to_have_text(["d1", "Café maps"])
        await go(page, view="catalogue", find="cafe")
        await expect(page.get_by_text("No longer listed")).to_contain_text("Café maps")


async def test_a_price_is_set_by_hand_handed_back_and_delisted(visit, stored):
    async with visit(LISTINGS, state=stored) as page:
        await go(page, view="datasets", id="maps")
        await page.get_by_label("New price").fill("1.200")
        await press(page, "Set by hand")
        doubt = "New price may be 1.200 or 1200; write 1.20 or 1200"
        await expect(page.locator(".warning")).to_contain_text(doubt)
        await page.get_by_label("New price").fill("1 200,50")
        for action, question, price in [
            (
                "Set by hand",
                re.compile("from 90.00 to 1,200.50.*above the policy's cap of 360.00"),
                "1,200.50",
            ),
            ("Hand back to the policy", "from 1,200.50 to 90.00", "90.00"),
            ("Delist", re.compile("Take it off sale.*forgets its views and sales"), "none"),
            ("Put back on sale", "Put it on sale at 90.00", "90.00"),
        ]:
            before = (await page.engine.totals()).events
            await press(page, action)
            await expect(page.locator(".proposal")).to_contain_text(question)
            assert (await page.engine.totals()).events == before
            await page.get_by_role("button", name="Apply").evaluate("node => { node.click(); node.click() }")
            await expect(tile(page, "Price")).to_have_text(price)
            await expect(page.locator(".done")).to_contain_text("Applied.")
            assert (await page.engine.totals()).events == before + 1
        await expect(cells(page, "Its prices")).to_have_count(15)
        [prices, _] = await drawn(page, "Its prices")
        assert prices[0] == ["2026-01-01 00:00:00", 90]
        assert [price for _, price in prices[::2]] == [90, 1200.5, 90, None, 90]


async def test_a_lost_answer_applies_it_once_and_anothers_change_is_pointed_out(visit, stored):
    async def lose_the_answer(route):
        await route.fetch()
        await route.abort()

    async with visit(LISTINGS, state=stored) as page:
        await go(page, view="datasets", id="maps")
        await page.get_by_label("New price").fill("70")
        await press(page, "Set by hand")
        await page.route("**/apply", lose_the_answer, times=1)
        await press(page, "Apply")
        await expect(page.locator(".warning")).to_contain_text("Trying again is safe")
        await press(page, "Try again")
        await expect(page.locator(".done")).to_have_text("Applied. Its price is now 70.00.")
        assert len((await page.engine.explain("maps")).prices) == 2

        await press(page, "Delist")
        await expect(page.locator(".proposal")).to_be_visible()
        async with Engine(stored, shared=True) as other:
            await other.reprice("theirs", dataset="maps", price=75)
        await press(page, "Apply")
        await expect(page.locator(".warning")).to_contain_text("after you saw it, and now has the price 75")
        await expect(tile(page, "Price")).to_have_text("75.00")


async def test_a_review_shows_each_change_and_applies_just_those(visit, stored):
    async with visit(await demand_events(), state=stored) as page:
        uplift = await page.engine.uplift()
        await expect(page.locator(".tile b").first).to_have_text(f"{uplift.estimate:+.1%}")
        await expect(page.locator(".gain")).to_contain_text(f"from {uplift.low:+.1%} to {uplift.high:+.1%}")
        before = {listing.id: listing.price for listing in await page.engine.listings()}
        await page.get_by_role("link", name="Catalogue").click()
        await page.get_by_role("link", name="Review all prices").click()
        await expect(page.get_by_text("Nothing has been applied yet")).to_be_visible()
        shown = {}
        while True:
            rows = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
            for id, _, price, *_ in await page.locator("tbody tr").evaluate_all(rows):
                shown[id] = Decimal(price.replace(",", ""))
            if await page.get_by_role("button", name="Next").is_disabled():
                break
            await press(page, "Next")
        assert len(shown) > 100
        assert {listing.id: listing.price for listing in await page.engine.listings()} == before

        theirs = next(iter(shown))
        await page.engine.reprice("theirs", dataset=theirs, price=1)
        await press(page, f"Apply {len(shown)} changes")
        await expect(page.get_by_text(f"Applied {len(shown) - 1} changes.")).to_be_visible()
        for second_click in (page.get_by_role("button", name="Review those again"), page.locator("tbody a")):
            await second_click.dispatch_event("click", {"detail": 2})
        await expect(page.locator("tbody")).to_contain_text("was changed after you saw it")
        after = {listing.id: listing.price for listing in await page.engine.listings()}
        assert after == before | shown | {theirs: 1}
        await page.reload()
        await expect(page.locator(".warning")).to_contain_text("nobody has viewed the present price yet")


@pytest.mark.parametrize("options", [{"token": READER}, {"read_only": "it is"}], ids=["reader", "read-only"])
async def test_a_reader_and_a_read_only_server_offer_no_change_and_take_none(visit, options):
    async with visit(LISTINGS, **options) as page:
        await go(page, view="catalogue", find="maps")
        await expect(page.locator("tbody a")).to_have_text(["Café maps"])
        assert ("Sales" in await page.locator("thead").inner_text()) == ("read_only" in options)
        await expect(page.get_by_text("Review all prices")).to_have_count(0)
        await page.locator("tbody a").click()
        await expect(tile(page, "Price")).to_have_text("90.00")
        await expect(page.get_by_text("Set by hand")).to_have_count(0)
        await go(page, view="review")
        await expect(page).not_to_have_url(re.compile("review"))

        headers = bearer(options["token"]) if "token" in options else {}
        proposal = {"dataset": "maps", "action": "set", "changes": 0, "present": 90, "price": 1}
        approval = {"id": "a" * 24, "proposals": [proposal | {"reason": "manual"}]}
        for method, route in [("POST", "apply"), ("POST", "propose"), ("GET", "review")]:
            reply = await page.api.request(
                method, f"/console/default/{route}", json=approval, headers=headers
            )
            assert reply.status_code == 403
        assert (await page.engine.decision("maps")).price == 90


async def test_the_overview_of_a_shop_runs_over_dates_and_says_when_it_is_too_early(visit):
    async with visit(LISTINGS) as page:
        await expect(page.locator(".tile b").first).to_have_text("Not measured")
        [revenue] = await drawn(page, "Revenue")
        days = [("2026-01-01", 0), ("2026-01-05", 0), ("2026-01-09", 90), ("2026-02-01", 101)]
        assert revenue == [[f"{day} 00:00:00", amount] for day, amount in days]
        await page.engine.change_settings("go", policy="demand", holdout=0.5)
        await page.engine.reprice_all("first")
        await expect(page.locator(".tile b").first).to_have_text("Too early to say")


async def test_a_statement_adds_up_to_the_balance(visit, stored):
    buy = {"type": "purchase", "buyer": "ann", "dataset": "maps"}
    events = [
        *LISTINGS[:3],
        buy | {"id": "old", "amount": 500},
        {"type": "renew", "id": "february", "buyer": "ann"},
        {"type": "refund", "id": "late", "purchase": "old", "amount": 35},
        {"type": "top_up", "id": "invoice", "buyer": "ann", "amount": 50, "time": "<b>noon</b>"},
        buy | {"id": "new", "amount": 1200},
        {"type": "refund", "id": "part", "purchase": "new", "amount": 20},
        {"type": "buyer_update", "id": "more", "buyer": "ann", "budget": 2000},
    ]
    async with visit(events, state=stored) as page:
        await go(page, view="buyers", id="ann")
        await expect(card(page, "This period").locator("td.number")).to_have_text(
            ["1,000.00", "+50.00", "-1,200.00", "+20.00", "-130.00"]
        )
        await expect(page.locator(".tile b")).to_have_text(["1,000.00", "0.00", "130.00", "0.00", "1,645.00"])
        await expect(card(page, "Statement").locator("td:last-child")).to_have_text(
            ["-130.00", "-130.00", "-150.00", "1,050.00", "1,000.00", "1,000.00", "500.00", "1,000.00"]
        )
        await expect(page.locator("tr", has_text="no money back")).to_contain_text("Refund of old")
        await expect(card(page, "Statement")).to_contain_text("<b>noon</b>")


async def test_all_of_a_buyers_holds_can_be_seen(visit):
    held = [{"id": f"d{number}", "values": {"larkfield": 1}} for number in range(30)]
    async with visit([*REPORTED, *held]) as page:
        await go(page, view="buyers", id="larkfield")
        await expect(tile(page, "Held")).to_have_text("30.00")
        await card(page, "Holds").get_by_role("button", name="Older").click()
        await expect(card(page, "Holds").locator("a")).to_have_text(["d4", "d3", "d2", "d1", "d0"])


async def test_a_price_has_its_limits_true_values_and_what_was_passed_over(visit):
    events = [
        *SHOP[:2],
        {"type": "buyer", "id": "broke", "budget": 0},
        {"id": "capped", "values": {"larkfield": 900, "broke": 950}, "max_price": 300},
        {"type": "settings", "id": "s", "policy": "monopoly"},
        {"id": "dear", "values": {"larkfield": 380, "heronbay": 1000}},
    ]
    async with visit(events) as page:
        await go(page, view="datasets", id="capped")
        why = card(page, "Why this price")
        await expect(why).to_contain_text("The cap of 300.00 held it: 900.00 would have earned 900.00.")
        await expect(why).to_contain_text("broke values it at 950.00, but had no money to spend.")
        await expect(why.locator("dd")).to_have_text(["none", "300.00", "0.000001"])
        await expect(cells(page, "Who bought")).to_have_text(["larkfield", "300.00", "900.00", "1,500.00"])
        await expect(page.get_by_text("Set by hand")).to_be_hidden()
        await go(page, view="datasets", id="dear")
        await expect(why).to_contain_text("passed over 380.00, which would earn 760.00 now. It prices as if")


async def test_an_empty_server_gives_a_command_and_shows_a_rejected_first_event(visit):
    async with visit([]) as page:
        await page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        await page.api.post("events", json={"id": "tides", "list_price": 5})
        await expect(card(page, "Rejected so far")).to_contain_text("a listing's sales must be reported")
        await press(page, "Copy the command")
        await expect(page.get_by_text("Copied")).to_be_visible()
        command = await page.evaluate("navigator.clipboard.readText()")
        answers = await to_thread(subprocess.check_output, f"{command} --silent --noproxy '*'", shell=True)
        assert exact(answers)[1]["price"] == 100
        await expect(tile(page, "Listings")).to_have_text("1")
