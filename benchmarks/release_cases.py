"""The measurements that `release.py` runs in a process of their own, under either version of the code.

    python release_cases.py FUNCTION [ARGUMENT...]

Each prints one figure. They use only what both versions have.
"""

import asyncio
import statistics
import sys
import tempfile
import time
from pathlib import Path

from datapricer import Engine
from datapricer_adapters import replay
from datapricer_adapters.logs.generate import generate
from library import BUYERS, call, crowd


def state_in(folder: str, store: str) -> Path | None:
    return Path(folder, "state.db") if store == "file" else None


def replay_us(short_log: str, log: str, out: str) -> float:
    """For one event. The short log loads the code."""
    replay(short_log, out=out)
    start = time.perf_counter()
    summary = replay(log, out=out)
    seconds = time.perf_counter() - start
    assert not summary.problems
    return seconds / (summary.datasets + summary.applied) * 1e6


async def lone_call_us(store: str) -> float:
    events = list(generate(BUYERS, 3000, 1, 12))
    waits: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        async with Engine(state_in(folder, store)) as engine:
            await engine.submit_many(events[:BUYERS])
            await call(engine, iter(events[BUYERS:]), waits)
    return statistics.median(waits) * 1e6


async def million_buyers_ms() -> float:
    waits = []
    async with Engine(spill=True) as engine:
        for first in range(0, 10**6, 10_000):
            buyers = []
            for id in range(first, first + 10_000):
                interests = {"weather": 1 + id * 7919 % 10_000 / 50}
                buyers.append({"type": "buyer", "id": id, "budget": 5000, "interests": interests})
            await engine.submit_many(buyers)
        for id in range(60):
            start = time.perf_counter()
            await engine.price(id, records=1, topics={"weather": 0.5})
            waits.append(time.perf_counter() - start)
    return statistics.median(waits) * 1e3


async def worst_stall_ms(store: str) -> float:
    events = list(generate(BUYERS, 20_000, 1, 12))
    with tempfile.TemporaryDirectory() as folder:
        _, _, stall_s = await crowd(state_in(folder, store), events, callers=256)
    return stall_s * 1e3


if __name__ == "__main__":
    _, function, *arguments = sys.argv
    result = globals()[function](*arguments)
    print(asyncio.run(result) if asyncio.iscoroutine(result) else result)
