"""The console, in Chromium."""

import re

import pytest
from playwright.async_api import expect

from brokers import free_port
from browser import REPORTED, card, cells, drawn, go, tile
from datapricer import Engine
from shops import Keeper, generated
from web import ODD_IDS, OPERATOR, READER, SHOP, hosted

pytestmark = pytest.mark.asyncio(loop_scope="module")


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
        curve, [marked] = await drawn(page, "Why this price")
        assert marked == max(curve, key=lambda point: point[1]) == [480, 880]
        assert [620, 620] in curve
        await tab_to("heronbay")
        await page.keyboard.press("Enter")
        await expect(cells(page, "Statement").first).to_contain_text("Purchase of storm-tracks")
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
            ({}, "Value 1 is empty; fill in at least one."),
            ({"Value_1": "lots"}, "Value 1 is not a number"),
            ({"Value_1": "1.200"}, "Value 1 may be 1.200 or 1200"),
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
        await expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(
            ["Datasets", "Catalogue"]
        )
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
        await card(page, "Statement").get_by_role("link", name="maps").click()
        await expect(tile(page, "Price")).to_have_text("70.00")
        await expect(cells(page, "Its prices")).to_have_text(
            ["set by hand", "sale", "70.00", "list price", "maps", "90.00"]
        )


async def test_a_shop_shows_what_demand_believes_and_why_it_set_a_price(visit):
    async with Engine() as engine:
        keeper = await Keeper(generated(listings=60, past=2, live=3), engine, {"holdout": 0.3}).run()
    ids = {reason: id for id, reason in keeper.reasons.items()}
    async with visit(keeper.sent) as page:
        await expect(page.locator(".tile").first).to_contain_text("held out")
        await expect(card(page, "What the engine has learned")).to_contain_text("the typical listing")
        await go(page, market="default", view="datasets", id=ids["holdout"])
        await expect(card(page, "Why this price")).to_contain_text("It is held out")
        await go(page, market="default", view="datasets", id=ids["priced"])
        await expect(card(page, "Why this price")).to_contain_text("Expected from 100 views")
        await expect(card(page, "Why this price")).to_contain_text("is expected to earn most")
