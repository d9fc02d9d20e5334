"""For the tests of the console in Chromium."""

import asyncio
from urllib.parse import urlencode

from playwright.async_api import expect

from brokers import PATIENCE_S
from web import SHOP

REPORTED = [
    {"type": "settings", "id": "live", "sales": "reported"},
    *SHOP,
    {"type": "purchase", "id": "order-1", "buyer": "larkfield", "dataset": "storm-tracks"},
    {"type": "refund", "id": "credit-1", "purchase": "order-1", "amount": 30},
]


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


async def press(page, name):
    await page.get_by_role("button", name=name).click()


class Held(list):
    """Requests that wait until the test lets them go."""

    async def hold(self, page, pattern):
        await page.route(pattern, lambda route: self.append(route))
        return self

    async def first(self):
        async with asyncio.timeout(PATIENCE_S):
            while not self:
                await asyncio.sleep(0.01)
        return self.pop(0)
