"""What `demand` costs: a review of many listings, reprices among views, and another market's wait."""

import asyncio
import logging
import time
import zlib
from collections.abc import Awaitable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import orjson

from catalogue import listing
from datapricer import Engine
from datapricer.browsing import Browser, working_for
from datapricer_adapters.logs.generate import generate
from harness import print_machine, print_table
from sales import REPORTED, split

BUYERS, VIEWS_A_ROUND, PAGE = 5000, 4, 1000
LISTINGS, LARGE_VALUES = 100_000, 100_000
ROUNDS = 3  # of views and a review, before the one that is timed


def texts(events: Any) -> list[bytes]:
    return list(map(orjson.dumps, events))


async def send(engine: Engine, events: list[bytes]) -> float:
    """Returns the seconds that it took."""
    start = time.perf_counter()
    for first in range(0, len(events), PAGE):
        answers = await engine.submit_many(events[first : first + PAGE])
        assert answers[-1].type != "rejected", answers[-1]
    return time.perf_counter() - start


def visits(name: str, count: int, prices: dict[str, float]) -> Iterator[dict[str, Any]]:
    """Views and purchases. At the list price, a fifth of the viewers buy."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    columns = rng.integers(0, len(prices), count), rng.integers(0, BUYERS, count), rng.random(count)
    for number, (place, buyer, draw) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        own = listing(place)
        view = {"type": "view", "id": f"{name} {number}", "dataset": own["id"], "buyer": buyer}
        yield view
        price = prices[own["id"]]
        if draw < 0.4 / (1 + (price / own["list_price"]) ** 2):
            yield view | {"type": "purchase", "amount": price}


def reprices(name: object, ids: Any) -> list[bytes]:
    return texts({"type": "reprice", "id": f"{name} {n}", "dataset": id} for n, id in enumerate(ids))


async def stock(engine: Engine, count: int) -> dict[str, float]:
    """A shop with a past at several prices. Returns its present ones."""
    buyers = ({"type": "buyer", "id": id, "budget": 300 + 10 * id + count} for id in range(BUYERS))
    await send(engine, texts([REPORTED | {"whole": True}, *buyers, *map(listing, range(count))]))
    prices = {listing(number)["id"]: listing(number)["list_price"] for number in range(count)}
    for number in range(ROUNDS):
        await send(engine, texts(visits(f"past {number}", VIEWS_A_ROUND * count, prices)))
        await engine.change_settings(number, policy="demand")
        prices = {each.dataset: float(each.price) for each in await engine.reprice_all(number)}
    return prices


async def bring_news(engine: Engine, name: str) -> None:
    """Enough that the next review begins with a fit."""
    listings = await engine.listings(limit=LISTINGS)
    prices = {each.id: float(each.price) for each in listings}
    await send(engine, texts(visits(name, VIEWS_A_ROUND * len(prices), prices)))


async def greedy_s(count: int) -> float:
    buyers, datasets = map(texts, split(generate(1000, count, 1, 12)))
    times = []
    for _ in range(3):
        async with Engine() as engine:
            await send(engine, buyers)
            times.append(await send(engine, datasets))
    return min(times)


async def review_s(engine: Engine, name: str) -> float:
    await bring_news(engine, name)
    before = (await engine.totals()).shop_beliefs
    start = time.perf_counter()
    await engine.reprice_all(name)
    seconds = time.perf_counter() - start
    after = (await engine.totals()).shop_beliefs
    assert after.views > before.views, "it did not fit"
    assert not after.missing
    return seconds


async def longest_wait_s(engine: Engine, work: Awaitable[object]) -> float:
    """Of a caller who asks for one price after another in a market of her own, beside that work."""
    busy = asyncio.ensure_future(work)
    longest = 0.0
    with working_for("lone"):
        while not busy.done():
            start = time.perf_counter()
            await engine.price(repr(start), values={}, market="lone")
            longest = max(longest, time.perf_counter() - start)
    await busy
    return longest


async def as_tenant(engine: Engine, events: list[bytes]) -> None:
    """As `web` takes arrays: in slices, and by turns."""
    browser = Browser(engine)
    with working_for("shop"):
        for first in range(0, len(events), PAGE):
            message = b"[%s]" % b",".join(events[first : first + PAGE])
            await browser.answer(message, "default", lambda answers: None)


async def waits(engine: Engine, prices: dict[str, float]) -> list[list[str]]:
    values = {f"buyer-{number}": 1 + number % 997 for number in range(10 * LARGE_VALUES)}
    await send(engine, texts({"type": "buyer", "id": id, "budget": 5000, "market": "large"} for id in values))
    seconds = {}
    for count in (LARGE_VALUES, 10 * LARGE_VALUES):
        some_values = dict(islice(values.items(), count))
        large = texts({"id": f"{count} {n}", "values": some_values, "market": "large"} for n in range(3))
        times = [await longest_wait_s(engine, engine.submit(event)) for event in large]
        seconds[f"a dataset of {count:,} values"] = sorted(times)[1]
    await bring_news(engine, "tenant")
    by_tenant = as_tenant(engine, reprices("tenant", prices))
    seconds["a review with its fits, as a tenant of `web` sends it"] = await longest_wait_s(engine, by_tenant)
    await bring_news(engine, "library")
    seconds["the same by `reprice_all`"] = await longest_wait_s(engine, engine.reprice_all("library"))
    baseline = next(iter(seconds.values()))
    return [[name, f"{1e3 * wait:,.0f}", f"{wait / baseline:.2f}x"] for name, wait in seconds.items()]


async def alternating() -> list[list[str]]:
    """In a shop of 1,000 listings: views and their purchases, with as many reprices among them or after."""
    rows, baseline = [], 0.0
    for name in ("all views, then all reprices", "a reprice after each view"):
        async with Engine() as engine:
            prices = await stock(engine, 1000)
            seen = list(visits("timed", 20_000, prices))
            views = [event for event in seen if event["type"] == "view"]
            events = seen + [
                {"type": "reprice", "id": view["id"], "dataset": view["dataset"]} for view in views
            ]
            if baseline:
                events.sort(key=lambda event: int(event["id"].split()[1]))
            seconds = await send(engine, texts(events))
        baseline = baseline or seconds
        rows.append([name, f"{seconds / 20_000 * 1e6:.0f}", f"{seconds / baseline:.2f}x"])
    return rows


async def main() -> None:
    rows, earlier_s = [], 0.0
    for count in (LISTINGS // 10, LISTINGS):
        async with Engine() as engine:
            prices = await stock(engine, count)
            seconds = min([await review_s(engine, f"timed {number}") for number in range(2)])
            baseline_s = await greedy_s(count)
            if count == LISTINGS:
                wait_rows = await waits(engine, prices)
        each_us = [f"{total / count * 1e6:.0f}" for total in (baseline_s, seconds)]
        growth = f"{seconds / earlier_s:.1f}x" if earlier_s else ""
        rows.append([f"{count:,}", *each_us, f"{seconds / baseline_s:.1f}x", growth])
        earlier_s = seconds
    header = [
        "listings",
        "greedy (µs a dataset)",
        "review (µs a listing)",
        "ratio",
        "time over a tenth as many",
    ]
    print_table("A review with its fit", header, rows)
    print_table(
        "Reprices among views", ["order", "µs for a view and a reprice", "ratio"], await alternating()
    )
    print_table("Another market's longest wait", ["beside", "ms", "ratio"], wait_rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_machine()
    asyncio.run(main())
