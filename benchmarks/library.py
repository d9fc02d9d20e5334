"""The Engine on a state file against the Engine in memory, and against a bare SQLite commit.

Files go to the temporary directory; set TMPDIR to measure another disk.
"""

import asyncio
import sqlite3
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import Any

import orjson

from datapricer import Engine
from datapricer_adapters.logs.generate import generate
from harness import percentiles_ms, print_machine, print_table

Events = list[dict[str, Any]]

BUYERS = 1000
ROUNDS = 5


@asynccontextmanager
async def stalls() -> AsyncIterator[list[float]]:
    """How late the event loop is for a timer that it is given every millisecond."""
    delays: list[float] = []

    async def tick() -> None:
        while True:
            start = time.perf_counter()
            await asyncio.sleep(0.001)
            delays.append(time.perf_counter() - start - 0.001)

    ticker = asyncio.create_task(tick())
    await asyncio.sleep(0)
    yield delays
    await asyncio.sleep(0.002)
    ticker.cancel()


async def call(
    engine: Engine, datasets: Iterator[dict[str, Any]], waits: list[float], market: str = "default"
) -> None:
    for dataset in datasets:
        start = time.perf_counter()
        await engine.price(dataset["id"], values=dataset["values"], market=market)
        waits.append(time.perf_counter() - start)


async def crowd(
    state: Path | str | None, events: Events, callers: int, **options: Any
) -> tuple[float, list[float], float]:
    """Calls a second, each call's wait, and the loop's worst stall."""
    async with Engine(state, **options) as engine:
        await engine.submit_many(events[:BUYERS])
        datasets, waits = iter(events[BUYERS:]), []
        async with stalls() as delays:
            start = time.perf_counter()
            await asyncio.gather(*(call(engine, datasets, waits) for _ in range(callers)))
            seconds = time.perf_counter() - start
    return len(waits) / seconds, waits, max(delays)


def many_callers(folder: Path) -> Iterator[list[str]]:
    events = list(generate(BUYERS, 20_000, 1, 12))
    rounds = [
        [asyncio.run(crowd(state, events, 256)) for state in (None, folder / f"{i}.db")]
        for i in range(ROUNDS)
    ]
    memory, file = (max(column) for column in zip(*rounds, strict=True))
    for name, (rate, waits, stall) in {"memory": memory, "state file": file}.items():
        yield [name, f"{rate:,.0f}", f"{rate / memory[0]:.2f}x", *percentiles_ms(waits), f"{stall * 1e3:.1f}"]


async def lone_caller(folder: Path) -> list[list[str]]:
    events = list(generate(BUYERS, 3000, 1, 12))
    waits: dict[str, list[float]] = {"bare SQLite commit": [], "state file": [], "memory": []}
    async with Engine(folder / "lone.db") as on_file, Engine() as in_memory:
        with closing(sqlite3.connect(folder / "bare.db", isolation_level=None)) as bare:
            bare.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (event)")
            await on_file.submit_many(events[:BUYERS])
            await in_memory.submit_many(events[:BUYERS])
            for first in range(BUYERS, len(events), 100):
                turn = events[first : first + 100]
                for row in map(orjson.dumps, turn):
                    start = time.perf_counter()
                    bare.execute("INSERT INTO t VALUES (?)", (row,))
                    waits["bare SQLite commit"].append(time.perf_counter() - start)
                await call(on_file, iter(turn), waits["state file"])
                await call(in_memory, iter(turn), waits["memory"])
    medians = {name: sorted(times)[len(times) // 2] for name, times in waits.items()}
    return [
        [name, *percentiles_ms(times), f"{medians[name] / medians['bare SQLite commit']:.2f}x"]
        for name, times in waits.items()
    ]


async def million_buyers(folder: Path) -> list[list[str]]:
    values = {f"buyer-{i}": 1 + i * 7919 % 10_000 / 100 for i in range(10**6)}
    arrivals = {"by topic": {"records": 100, "topics": {"weather": 0.5}}, "listed": {"values": values}}
    rows = []
    async with Engine(folder / "million.db") as engine:
        ids = list(values)
        for first in range(0, len(ids), 2000):
            await engine.submit_many(
                {"type": "buyer", "id": id, "budget": 5000, "interests": {"weather": values[id] / 50}}
                for id in ids[first : first + 2000]
            )
        for name, arrival in arrivals.items():
            waits = []
            async with stalls() as delays:
                for number in range(5):
                    start = time.perf_counter()
                    await engine.price(f"{name} {number}", **arrival)
                    waits.append(time.perf_counter() - start)
            rows.append([name, percentiles_ms(waits)[0], f"{max(delays) * 1e3:.1f}"])
    return rows


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        header = ["engine", "prices a second", "ratio", "p50 (ms)", "p99 (ms)", "worst stall (ms)"]
        print_table("256 callers", header, many_callers(folder))
        print_table(
            "A lone caller", ["", "p50 (ms)", "p99 (ms)", "ratio of p50"], asyncio.run(lone_caller(folder))
        )
        header = ["values", "p50 (ms)", "worst stall (ms)"]
        print_table("An arrival that a million buyers value", header, asyncio.run(million_buyers(folder)))
