"""The console under people's habits: pasting, going back, slow lines, phones and themes."""

import pytest
from playwright.async_api import expect

from browser import REPORTED, Held, card, cells, drawn, go, press, tile
from web import ONLY_EU, OPERATOR, SHOP

pytestmark = pytest.mark.asyncio(loop_scope="module")

CROWD = [{"type": "buyer", "id": f"b{number:02}", "budget": 100} for number in range(90)]
PASTE = """(box, text) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text", text);
    box.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true, cancelable: true }));
}"""


async def test_pasted_columns_are_read_as_a_table_is_and_nothing_is_dropped_unsaid(visit):
    more = [{"type": "buyer", "id": id, "budget": 2000, "interests": {"rain": 1}} for id in ("cy", "di")]
    async with visit([*SHOP[:2], *more]) as page:
        await go(page, view="try")
        await expect(page.get_by_label("Buyer 1")).to_have_value("cy")
        rows = "Buyer\tValue\r\nlarkfield \t$1,200.50\r\nheronbay\t480\r\ncy\t\r\ndi\t1,100\r\n"
        await page.get_by_label("Buyer 1").evaluate(PASTE, rows)
        await press(page, "Get a quote")
        await expect(page.locator(".tile b")).to_have_text(["1,100.00", "2,200.00"])
        await expect(cells(page, "Who would buy").nth(2)).to_have_text("1,200.50")
        await expect(page.locator(".remark")).to_have_text("Left out, as it has no value: 'cy'.")
        await page.get_by_label("Value 2").fill("480 €")
        await press(page, "Get a quote")
        await expect(page.locator(".warning")).to_contain_text("Value 2 is in €, but Value 1 is in $")
        await expect(page.get_by_label("Value 2")).to_be_focused()

        await page.get_by_label("Its topics").check()
        await page.get_by_label("Records").fill("1 200,50")
        await page.get_by_label("Topic 1").evaluate(PASTE, "a\t1\t2")
        await expect(page.get_by_text("Nothing was pasted")).to_be_visible()
        await page.get_by_label("Topic 1").evaluate(PASTE, "rain \t1\nsnow\t1")
        await press(page, "Get a quote")
        await expect(tile(page, "Price")).to_have_text("1,200.50")
        await expect(page.locator(".remark")).to_contain_text("no buyer has an interest in it: 'snow'")


async def test_a_late_quote_is_marked_and_all_who_would_buy_can_be_seen(visit):
    async with visit(CROWD) as page:
        await go(page, view="try")
        await expect(page.get_by_label("Buyer 1")).to_have_value("b00")
        await page.get_by_label("Buyer 1").evaluate(PASTE, "\n".join(f"b{n:02}\t9" for n in range(30)))
        held = await Held().hold(page, "**/preview")
        await press(page, "Get a quote")
        request = await held.first()
        await page.get_by_label("Value 30").fill("8")
        await request.continue_()
        await expect(page.locator(".stale")).to_contain_text("270.00")
        await press(page, "Next")
        await expect(card(page, "Who would buy").locator("a")).to_have_text([f"b{n}" for n in range(25, 30)])


async def test_the_address_carries_the_page(visit):
    async with visit(CROWD) as page:
        first = page.locator("tbody a").first
        await go(page, view="buyers")
        for start in ("b25", "b50"):
            await press(page, "Next")
            await expect(first).to_have_text(start)
        for _ in range(3):
            await first.click()
            await expect(tile(page, "Left")).to_have_text("100.00")
            await page.go_back()
            await expect(first).to_have_text("b50")
            await page.reload()
            await expect(first).to_have_text("b50")
        link = page.url
        await go(page, view="try")
        await page.goto(link)
        await press(page, "Previous")
        await expect(first).to_have_text("b25")


async def test_on_a_slow_line_no_page_is_skipped_and_a_new_search_starts_at_the_top(visit):
    async with visit(CROWD) as page:
        first = page.locator("tbody a").first
        await go(page, view="buyers")
        await press(page, "Next")
        await expect(first).to_have_text("b25")
        await press(page, "Pause updates")
        held = await Held().hold(page, "**/buyers?*")
        await press(page, "Previous")
        await held.first()
        await press(page, "Next")
        request = await held.first()
        assert "cursor=b24" in request.request.url
        await request.continue_()

        await page.get_by_role("searchbox").fill("b")
        await press(page, "Next")
        await (await held.first()).continue_()
        await expect(first).to_have_text("b00")


async def test_a_search_forgives_a_space_and_either_spelling_of_an_accent(visit):
    names = ["Zo\u00eb", "Rene\u0301"]
    async with visit([{"type": "buyer", "id": id, "budget": 1} for id in names]) as page:
        await go(page, view="buyers")
        for typed, name in zip(["Zoe\u0308 ", "Ren\u00e9"], names, strict=True):
            await page.get_by_role("searchbox").fill(typed)
            await expect(page.locator("tbody a")).to_have_text([name])


async def test_figures_that_may_be_old_say_so(visit):
    async with visit(SHOP) as page:
        status = page.locator("#status")
        await tile(page, "Revenue").select_text()
        await page.engine.price("tolls", values={"larkfield": 80})
        await expect(status).to_contain_text("stand still while you have text selected")
        await page.evaluate("getSelection().empty()")
        await expect(tile(page, "Revenue")).to_have_text("960.00")
        await expect(status).to_be_empty()

        await press(page, "Pause updates")
        await expect(status).to_contain_text("Updates are paused. What you see is from")
        held = await Held().hold(page, "**/session")
        await press(page, "Resume updates")
        await expect(status).to_contain_text("slow to answer. What you see is from")
        await (await held.first()).continue_()
        await page.unroute("**/session")
        await expect(status).to_be_empty()


async def test_the_budgets_chart_keeps_lows_and_highs_and_leaves_out_inactive_buyers(visit):
    events = [SHOP[0], SHOP[1], {"type": "buyer_update", "id": "off", "buyer": "heronbay", "active": False}]
    for period in range(110):
        events += [{"id": f"{period}/{number}", "values": {"larkfield": 100}} for number in range(15)]
        events.append({"type": "period", "id": period})
    async with visit(events) as page:
        await expect(page.get_by_text("still reading")).to_be_hidden()
        await expect(tile(page, "Budgets left")).to_have_text("1,500.00")
        await page.wait_for_function(
            "() => document.querySelector('.js-plotly-plot')?.data[0].x.at(-1) === 1650"
        )
        [line] = await drawn(page, "Budgets left")
        for start in range(0, 1600, 50):
            heights = [left for place, left in line if start <= place <= start + 50]
            assert (min(heights), max(heights)) == (0, 1500)


async def test_what_is_awaited_is_not_a_share_of_what_came_in(visit):
    unexpected = {"type": "purchase", "id": 1, "buyer": "heronbay", "dataset": "d", "amount": 80}
    async with visit([*REPORTED[:3], {"id": "d", "values": {"larkfield": 80}}, unexpected]) as page:
        await expect(page.locator(".tile", has_text="Expected")).to_contain_text(
            "80.00 of it is still awaited"
        )
        await expect(page.locator(".tiles").last).not_to_contain_text("%")


async def test_another_token_starts_at_its_own_market(visit):
    async with visit([*SHOP, SHOP[0] | {"market": "eu"}]) as page:
        await go(page, market="default", view="buyers", id="heronbay")
        for token, market in [(ONLY_EU, "eu"), (OPERATOR, "default")]:
            await press(page, "Sign out")
            await page.get_by_label("Token").fill(token)
            await press(page, "Sign in")
            await expect(page.get_by_role("heading", level=1)).to_have_text("Overview")
            await expect(page.get_by_label("Market")).to_have_value(market)


async def test_on_a_phone_a_chart_scrolls_and_every_column_can_be_seen(visit):
    async with visit([*CROWD, *SHOP], size=(360, 600), touch=True) as page:
        await drawn(page, "Revenue")
        chart = card(page, "Revenue").locator(".nsewdrag")
        await chart.scroll_into_view_if_needed()
        box, top = await chart.bounding_box(), await page.evaluate("scrollY")
        device, x, y = await page.context.new_cdp_session(page), box["x"] + 50, box["y"] + box["height"] - 5
        for kind, points in [
            ("touchStart", [y]),
            *(("touchMove", [y - 15 * n]) for n in range(1, 8)),
            ("touchEnd", []),
        ]:
            touches = [{"x": x, "y": each} for each in points]
            await device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": touches})
        await page.wait_for_function("top => scrollY > top + 40", arg=top)

        await go(page, view="buyers")
        await expect(page.locator("tbody tr").first.locator("td:visible")).to_have_count(4)
        await press(page, "Next")
        await expect(page.get_by_role("link", name="b25")).to_be_in_viewport()


async def test_charts_follow_the_theme(visit):
    async with visit(SHOP) as page:
        await go(page, view="datasets", id="storm-tracks")  # it is not loaded again
        await drawn(page, "Why this price")
        await page.emulate_media(color_scheme="dark")
        await page.wait_for_function(
            "() => document.querySelector('.js-plotly-plot').data[0].line.color === '#67bcd9'"
        )
