"""The console, in Chromium. CONSOLE_SHOTS=FOLDER keeps a screenshot of where each test ends."""

import os
import re
import shutil
from contextlib import asynccontextmanager
from urllib.parse import urlencode

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from brokers import PATIENCE_S, free_port
from datapricer import Engine
from shops import Keeper, generated
from support import lacking
from web import ODD_IDS, OPERATOR, READER, SHOP, hosted

pytestmark = pytest.mark.asyncio(loop_scope="module")
expect.set_options(timeout=1000 * PATIENCE_S)

REPORTED = [
    {"type": "settings", "id": "live", "sales": "reported"},
    *SHOP,
    {"type": "purchase", "id": "order-1", "buyer": "larkfield", "dataset": "storm-tracks"},
    {"type": "refund", "id": "credit-1", "purchase": "order-1", "amount": 30},
]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def chromium():
    path = shutil.which("chromium") or lacking("chromium")
    async with async_playwright() as driver, await driver.chromium.launch(executable_path=path) as browser:
        yield browser


@pytest.fixture
def visit(chromium, request):
    """Opens a page on a market with these events. It fails at any error, or any request to elsewhere."""

    @asynccontextmanager
    async def opened(events, token=OPERATOR, size=(1280, 900), **options):
        async with Engine() as engine, await chromium.new_context() as context:
            page, faults = await context.new_page(), []
            page.engine = engine
            page.set_default_timeout(1000 * PATIENCE_S)
            await page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
            await engine.submit_many(events)
            async with hosted(engine, **options) as page.api:
                page.on("pageerror", faults.append)
                page.on("dialog", faults.append)
                page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
                page.on("request", lambda sent: sent.url.startswith(page.api.url) or faults.append(sent.url))
                page.on(
                    "request", lambda sent: OPERATOR in sent.url.partition("#")[0] and faults.append(sent)
                )
                await page.goto(f"{page.api.url}#token={token}" if token else page.api.url)
                yield page
                if folder := os.environ.get("CONSOLE_SHOTS"):
                    await page.wait_for_timeout(1000)
                    await page.screenshot(path=f"{folder}/{request.node.name}.png", full_page=True)
            assert faults == []

    return opened


def tile(page, name):
    return page.locator(".tile", has=page.get_by_text(name, exact=True)).locator("b")


def card(page, name):
    return page.locator(".card", has=page.get_by_role("heading", name=name))


def cells(page, name):
    return card(page, name).locator("td")


async def go(page, **place):
    await expect(page.get_by_role("navigation")).to_contain_text("Datasets")
    await page.goto(f"{page.api.url}#{urlencode(place)}")


async def drawn(page, name):
    """Each trace's points."""
    chart = card(page, name).locator(".js-plotly-plot")
    await chart.locator(".trace").first.wait_for(state="attached")
    return await chart.evaluate("node => node.data.map(({x, y}) => x.map((each, at) => [each, y[at]]))")


async def test_the_link_signs_in_and_the_overview_follows_the_market(visit):
    async with visit(REPORTED) as page:
        await expect(tile(page, "Revenue")).to_have_text("450.00")
        await expect(tile(page, "Expected revenue")).to_have_text("880.00")
        assert OPERATOR not in page.url
        assert await drawn(page, "Revenue") == [[[0, 0], [1, 450]], [[0, 0], [1, 880]]]
        assert (await drawn(page, "Budgets left"))[0] == [[0, 1900], [1, 1450]]
        await page.api.post(
            "events", json=[{"id": "tolls", "values": {b: 80}} for b in ("larkfeld", "larkfield")]
        )
        await expect(cells(page, "Latest prices").first).to_have_text("tolls")
        await expect(card(page, "Recent rejections")).to_contain_text("no buyer 'larkfeld'")
        await page.engine.change_settings("learn", policy="adaptive")
        await page.engine.price("ports", values={"larkfield": 100})
        await page.engine.purchase("order-2", buyer="larkfield", dataset="ports")
        await page.engine.close_dataset("end", dataset="ports")
        await expect(card(page, "has learned")).to_contain_text(str((await page.engine.totals()).beliefs))
        await page.reload()
        await expect(tile(page, "Datasets priced")).to_have_text("3")


async def test_by_keyboard_from_a_search_to_the_curve_and_a_buyer(visit):
    async with visit([*SHOP, *({"id": f"other-{n}", "values": {}} for n in range(30))]) as page:

        async def tab_to(text):
            for _ in range(60):
                await page.keyboard.press("Tab")
                if (
                    await page.evaluate(
                        "(document.activeElement.labels?.[0] ?? document.activeElement).textContent"
                    )
                    == text
                ):
                    return
            raise AssertionError(f"Tab does not reach {text}")

        await expect(tile(page, "Revenue")).to_have_text("880.00")
        await tab_to("Datasets")
        await page.keyboard.press("Enter")
        await expect(page.locator("tbody tr")).to_have_count(25)
        await tab_to("other-29")
        await page.engine.price("newer", values={})  # the list changes, and the focus stays
        await expect(page.locator("tbody a").first).to_have_text("newer")
        await expect(page.get_by_role("link", name="other-29")).to_be_focused()
        await tab_to("Next")
        await page.keyboard.press("Enter")
        await expect(page.locator("tbody tr")).to_have_count(7)
        await page.reload()
        await expect(page.locator("tbody tr")).to_have_count(7)
        await tab_to("Find a dataset by the start of its id")
        await page.keyboard.type("stx")
        await expect(page.get_by_text("No dataset's id starts with")).to_be_visible()
        await page.keyboard.press("Backspace")
        await page.keyboard.press("Enter")
        await expect(tile(page, "Price")).to_have_text("480.00")
        curve, [marked] = await drawn(page, "every other price")
        assert marked == max(curve, key=lambda point: point[1]) == [480, 880]
        assert [620, 620] in curve
        await tab_to("heronbay")
        await page.keyboard.press("Enter")
        await expect(cells(page, "Purchases")).to_have_text(["storm-tracks", "400.00"])
        await page.go_back()
        await page.go_back()
        await expect(page.get_by_role("searchbox")).to_have_value("st")


async def test_a_price_is_shown_while_its_explanation_is_slow_to_come(visit):
    async with visit(SHOP) as page:
        held = []
        await page.route("**/console/default/datasets/*", lambda route: held.append(route))
        await go(page, view="datasets", id="storm-tracks")
        await expect(page.get_by_text("Working out who bought it")).to_be_visible()
        await expect(tile(page, "Price")).to_have_text("480.00")
        await held[0].continue_()
        await expect(cells(page, "Who bought").first).to_have_text("larkfield")
        await expect(page.get_by_text("Working out who bought it")).to_be_hidden()


async def test_a_buyers_budget_holds_and_purchases(visit):
    async with visit([*REPORTED, {"id": "tolls", "values": {"larkfield": 80}}]) as page:
        await go(page, view="buyers", id="larkfield")
        await expect(page.locator(".tile b")).to_have_text(["1,500.00", "1,050.00", "80.00", "450.00"])
        await expect(cells(page, "Holds")).to_have_text(["tolls", "80.00"])
        await expect(cells(page, "Purchases")).to_have_text(
            ["Refund of order-1", "credit-1", "-30.00", "storm-tracks", "order-1", "480.00"]
        )


async def test_a_buyers_top_ups_and_the_times_and_periods_of_her_payments(visit):
    top_up = {"type": "top_up", "id": "invoice", "buyer": "heronbay", "amount": 50, "time": "<b>noon</b>"}
    later = {"id": "tolls", "values": {"heronbay": 7}, "time": "2026-02-01"}
    async with visit([*SHOP, top_up, {"type": "period", "id": "february"}, later]) as page:
        await go(page, view="buyers", id="heronbay")
        await expect(cells(page, "Top-ups")).to_have_text(["invoice", "<b>noon</b>", "50.00"])
        await expect(cells(page, "Purchases")).to_have_text(
            ["tolls", "2026-02-01", "2", "7.00", "storm-tracks", "", "1", "400.00"]
        )


async def test_a_tried_dataset_gets_its_quote_and_is_not_stored(visit):
    most = "999999999999.999999"
    rich = {"type": "buyer", "id": "rich", "budget": most, "interests": {"rain": 0.5}}
    async with visit([*SHOP[:2], rich]) as page:
        await go(page, view="try")
        await expect(page.get_by_label("Buyer 1")).to_have_value("heronbay")

        async def quote(**fields):
            for label, text in fields.items():
                await page.get_by_label(label.replace("_", " "), exact=True).fill(text)
            await page.get_by_role("button", name="Get a quote").click()

        for fields, message in [
            ({}, "Fill in at least one value."),
            ({"Value_1": "4,80"}, "Value 1 must be a number"),
            ({"Value_1": "480", "Buyer_1": "heron"}, "no buyer 'heron'"),
        ]:
            await quote(**fields)
            await expect(page.locator(".warning")).to_contain_text(message)
        await quote(Buyer_1="heronbay", Value_2="620.")
        await expect(page.locator(".tile b")).to_have_text(["480.00", "880.00"])
        await page.get_by_label("Value 3").fill(most)
        await expect(page.locator(".stale")).to_contain_text("480.00")
        await quote()
        await expect(tile(page, "Price")).to_have_text("999,999,999,999.999999")
        await page.get_by_label("Its topics").check()
        await expect(page.get_by_text("The buyers' topics are rain.")).to_be_visible()
        await quote(Records="1,000", Topic_1="rain", Precision_1=".25", Highest_price="120")
        await expect(cells(page, "Who would buy").first).to_have_text("rich")
        await expect(tile(page, "Price")).to_have_text("120.00")
        assert (await page.engine.totals()).events == 3


async def test_users_text_stays_text_and_fits_a_phone(visit):
    ids = [id for id in ODD_IDS if id[0] in "<.x\u202e" or "#" in id]
    events = [REPORTED[0], *({"type": "buyer", "id": id, "budget": 10**12} for id in ids)]
    events += [{"id": id, "values": dict.fromkeys(ids, 10**9)} for id in ids]
    events += [{"type": "purchase", "id": id, "buyer": id, "dataset": id} for id in ids]
    async with visit([*events, {"id": ids[-1], "values": {ids[3] + "?": 1}}], size=(360, 700)) as page:

        async def check(id):
            await page.locator("main .id").first.wait_for()
            await page.wait_for_function(
                "id => [...document.querySelectorAll('.id')].some(n => n.textContent === id)", arg=id
            )
            assert await page.locator("main img").count() == 0
            assert await page.evaluate("document.documentElement.scrollWidth") == 360

        await drawn(page, "Revenue")
        await check(ids[3])
        for id in ids:
            for view in ("buyers", "datasets"):
                await go(page, view=view, find=id)
                await expect(page.locator("tbody a").first).to_have_js_property("textContent", id)
                await check(id)
                await page.locator("tbody a").first.click()
                await expect(page.locator("h1 .id")).to_have_js_property("textContent", id)
                await expect(page.locator("tbody a").first).to_be_visible()
                await check(id)


async def test_a_lost_connection_is_shown_and_recovered(chromium):
    async with Engine() as engine, await chromium.new_context() as context:
        page, port = await context.new_page(), free_port()
        await engine.submit_many(SHOP)
        async with hosted(engine, port) as api:
            await page.goto(f"{api.url}#token={OPERATOR}")
            await expect(tile(page, "Revenue")).to_have_text("880.00")
        await expect(page.get_by_text("Connection lost")).to_be_visible()
        await expect(tile(page, "Revenue")).to_have_text("880.00")
        await engine.price("tolls", values={"larkfield": 80})
        async with hosted(engine, port):
            await expect(tile(page, "Revenue")).to_have_text("960.00")
            await expect(page.get_by_text("Connection lost")).to_be_hidden()


async def test_signing_in_by_hand_to_an_empty_server_that_then_gets_a_market(visit):
    async with visit([], token=None, read_only="it was started with --read-only") as page:
        await page.get_by_label("Token").fill("wröng")
        await page.keyboard.press("Enter")
        await expect(page.locator(".warning")).to_contain_text("does not know this token")
        await page.get_by_label("Token").fill(OPERATOR)
        await page.keyboard.press("Enter")
        await expect(page.get_by_role("heading", level=1)).to_have_text("No markets yet")
        await expect(page.get_by_text("This server is read-only")).to_be_visible()
        await page.engine.submit_many(SHOP[:1], market="eu")
        await expect(page.get_by_text("No dataset has been priced yet")).to_be_visible()
        await page.engine.submit_many(SHOP, market="us")
        await page.get_by_label("Market").select_option("us")
        await expect(tile(page, "Revenue")).to_have_text("880.00")
        await page.get_by_label("Market").focus()
        await page.go_back()
        await expect(page.get_by_label("Market")).to_have_value("eu")
        await go(page, market="none")
        await expect(page.locator(".warning")).to_have_text("Market 'none' has accepted no event.")
        await go(page, market="us", view="datasets", id="none")
        await expect(page.locator(".warning")).to_have_text("No dataset 'none' in market 'us'.")
        await page.get_by_role("button", name="Sign out").click()
        await page.reload()
        await expect(page.get_by_role("heading", level=1)).to_have_text("Sign in")


async def test_a_reader_sees_prices_and_no_buyer(visit):
    async with visit(SHOP, token=READER) as page:
        await expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Datasets"])
        await page.get_by_role("link", name="storm-tracks").click()
        await expect(tile(page, "Price")).to_have_text("480.00")
        assert not re.search("larkfield|heronbay", await page.content())


async def test_plotly_may_add_styles_and_try_an_image_as_its_versions_do(visit):
    more = """
        document.head.appendChild(document.createElement("style")).textContent = `body { order: 7 }`;
        window.tried = new Image();
        tried.src = "data:image/svg+xml,<svg xmlns='http://www.w3.org/2000/svg' width='3' height='3'/>";
    """
    async with visit(SHOP) as page:

        async def add_more(route):
            library = await (await route.fetch()).text()
            await route.fulfill(body=f"{library};\n{more}", content_type="text/javascript; charset=utf-8")

        await drawn(page, "Revenue")
        await page.route("**/plotly.min.js", add_more)
        await page.reload()
        await drawn(page, "Revenue")
        assert await page.evaluate("getComputedStyle(document.body).order") == "7"
        assert await page.evaluate("tried.decode().then(() => tried.width)") == 3


async def test_the_page_runs_no_inline_script_and_takes_no_style_attribute(chromium):
    intrude = """() => {
        document.head.appendChild(document.createElement("script")).textContent = "window.ran = true";
        document.body.setAttribute("style", "order: 7");
        return [window.ran ?? false, getComputedStyle(document.body).order];
    }"""
    async with Engine() as engine, hosted(engine) as api, await chromium.new_context() as context:
        page = await context.new_page()
        await page.goto(api.url)
        assert await page.evaluate(intrude) == [False, "0"]


async def test_a_page_on_another_site_can_do_nothing(visit):
    async with visit(SHOP) as page, Engine() as unrelated, hosted(unrelated) as other:
        await expect(tile(page, "Revenue")).to_have_text("880.00")
        stranger = await page.context.new_page()
        await stranger.goto(f"{other.url}readyz")  # another origin, with no policy of its own
        tries = """async (url) => {
            const post = { method: "POST", body: '{"type": "period", "id": "p"}', credentials: "include" };
            const ways = [{}, { mode: "no-cors" }, { headers: { Authorization: "Bearer x" } }];
            const send = (way) => fetch(`${url}v1/markets/default/events`, { ...post, ...way });
            const sent = await Promise.allSettled(ways.map(send));
            const frame = Object.assign(document.createElement("iframe"), { src: url });
            await new Promise((done) => (document.body.appendChild(frame).onload = done));
            return sent.map((each) => each.status);
        }"""
        assert await stranger.evaluate(tries, page.api.url) == ["rejected"] * 3
        assert await stranger.frames[1].locator("#page").count() == 0
        assert (await page.engine.totals()).events == 3


async def test_a_catalogue_shows_its_latest_prices_and_unlimited_budgets(visit):
    changes = [
        {"type": "buyer", "id": "ample", "budget": "unlimited"},
        {"id": "maps", "list_price": 90},
        {"type": "purchase", "id": "order-2", "buyer": "ample", "dataset": "maps"},
        {"type": "reprice", "id": "sale", "dataset": "maps", "price": 70},
        {"type": "delist", "id": "gone", "dataset": "storm-tracks"},
    ]
    async with visit(REPORTED + changes) as page:
        await expect(tile(page, "Listings")).to_have_text("1")
        await expect(card(page, "Latest prices")).to_contain_text("delisted")
        await go(page, market="default", view="buyers", id="ample")
        await expect(tile(page, "Left")).to_have_text("unlimited")
        await card(page, "Purchases").get_by_role("link", name="maps").click()
        await expect(tile(page, "Price")).to_have_text("70.00")
        await expect(cells(page, "Its prices")).to_have_text(
            ["sale", "set by hand", "70.00", "maps", "list price", "90.00"]
        )


async def test_a_shop_shows_what_demand_believes_and_why_it_set_a_price(visit):
    async with Engine() as engine:
        keeper = await Keeper(generated(listings=60, past=2, live=3), engine, {"holdout": 0.3}).run()
    ids = {reason: id for id, reason in keeper.reasons.items()}
    async with visit(keeper.sent) as page:
        await expect(card(page, "What the engine has learned")).to_contain_text("that are held out")
        await go(page, market="default", view="datasets", id=ids["holdout"])
        await expect(card(page, "Why this price")).to_contain_text("It is held out")
        await go(page, market="default", view="datasets", id=ids["priced"])
        await expect(card(page, "Why this price")).to_contain_text("Expected from 100 views")
        await expect(card(page, "Why this price")).to_contain_text("is expected to earn most")
