"""CONSOLE_SHOTS=FOLDER keeps a screenshot of where each test of the console ends."""

import os
import shutil
from contextlib import asynccontextmanager

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from brokers import PATIENCE_S
from datapricer import Engine
from support import lacking
from web import OPERATOR, hosted

expect.set_options(timeout=1000 * PATIENCE_S)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def chromium():
    path = shutil.which("chromium") or lacking("chromium")
    async with async_playwright() as driver, await driver.chromium.launch(executable_path=path) as browser:
        yield browser


@pytest.fixture
def visit(chromium, request):
    """Opens a page on a market with these events. It fails at any error, or any request to elsewhere."""

    @asynccontextmanager
    async def opened(events, token=OPERATOR, size=(1280, 900), state=None, touch=False, **options):
        engine = Engine(state, shared=bool(state))
        async with engine, await chromium.new_context(has_touch=touch) as context:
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
