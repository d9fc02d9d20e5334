"""Engines on a shared file and on PostgreSQL, against a lone engine on a file and a bare INSERT."""

import asyncio
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import orjson

from datapricer import Engine
from datapricer_adapters.logs.generate import generate
from harness import percentiles_ms, print_machine, print_table
from library import BUYERS, ROUNDS, call, crowd

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from postgres import Postgres

Stores = dict[str, Callable[[], str]]  # each call gives a new state

LONE = "file, lone engine"
PROCESSES, DATASETS = 4, 20_000


def one_process(stores: Stores) -> Iterator[list[str]]:
    events = list(generate(BUYERS, DATASETS, 1, 12))
    rounds = [
        [asyncio.run(crowd(new(), events, 256, shared=name != LONE)) for name, new in stores.items()]
        for _ in range(ROUNDS)
    ]
    best = [max(column) for column in zip(*rounds, strict=True)]
    for name, (rate, waits, _) in zip(stores, best, strict=True):
        yield [name, f"{rate:,.0f}", f"{rate / best[0][0]:.2f}x", *percentiles_ms(waits)]


async def lone_caller(stores: Stores, server: Postgres) -> list[list[str]]:
    events = list(generate(BUYERS, 3000, 1, 12))
    engines = {name: Engine(new(), shared=name != LONE) for name, new in stores.items()}
    waits: dict[str, list[float]] = {name: [] for name in ["bare INSERT", *stores]}
    for engine in engines.values():
        await engine.open()
        await engine.submit_many(events[:BUYERS])
    with server.connect() as bare:
        bare.execute("CREATE TABLE bare (event bytea)")
        for first in range(BUYERS, len(events), 100):
            turn = events[first : first + 100]
            for row in map(orjson.dumps, turn):
                start = time.perf_counter()
                bare.execute("INSERT INTO bare VALUES (%b)", (row,), prepare=True)
                waits["bare INSERT"].append(time.perf_counter() - start)
            for name, engine in engines.items():
                await call(engine, iter(turn), waits[name])
    for engine in engines.values():
        await engine.close()
    medians = {name: sorted(times)[len(times) // 2] for name, times in waits.items()}
    return [
        [name, *percentiles_ms(times), f"{medians[name] / medians['bare INSERT']:.2f}x"]
        for name, times in waits.items()
    ]


def worker(state: str, market: str, share: slice, callers: int, barrier: Any) -> tuple[float, list[float]]:
    """Its seconds, and its calls' waits."""

    async def work() -> tuple[float, list[float]]:
        events, waits = list(generate(BUYERS, DATASETS, 1, 12)), list[float]()
        datasets = iter(events[BUYERS:][share])
        async with Engine(state, shared=True) as engine:
            await engine.submit_many(events[:BUYERS], market=market)
            barrier.wait()
            start = time.perf_counter()
            await asyncio.gather(*(call(engine, datasets, waits, market) for _ in range(callers)))
            return time.perf_counter() - start, waits

    return asyncio.run(work())


def many_processes(stores: Stores) -> Iterator[list[str]]:
    """The same 256 callers and datasets, in one process or spread over four."""
    context = multiprocessing.get_context("spawn")
    with context.Pool(PROCESSES) as pool, context.Manager() as manager:

        def measure(state: str, markets: list[str]) -> tuple[float, list[float]]:
            many, barrier = len(markets), manager.Barrier(len(markets))
            jobs = [(state, m, slice(n, None, many), 256 // many, barrier) for n, m in enumerate(markets)]
            seconds, waits = zip(*pool.starmap(worker, jobs, 1), strict=True)
            return DATASETS / max(seconds), [wait for own in waits for wait in own]

        cases = {
            "one process": ["a"],
            "four, on one market": ["a"] * PROCESSES,
            "four, on a market each": list("abcd"),
        }
        for store in ("shared file", "PostgreSQL"):
            rounds = [[measure(stores[store](), markets) for markets in cases.values()] for _ in range(3)]
            best = [max(column) for column in zip(*rounds, strict=True)]
            for name, (rate, waits) in zip(cases, best, strict=True):
                yield [store, name, f"{rate:,.0f}", f"{rate / best[0][0]:.2f}x", *percentiles_ms(waits)]


if __name__ == "__main__":
    print_machine()
    server, numbers = Postgres(durable=True), count()
    try:
        print(server.start().sql("SELECT version()")[0][0])
        with tempfile.TemporaryDirectory() as folder:
            stores: Stores = dict.fromkeys([LONE, "shared file"], lambda: f"{folder}/{next(numbers)}.db")
            stores |= {"PostgreSQL": server.url, "PostgreSQL through PgBouncer": server.pooled_url}
            rates = ["prices a second", "ratio", "p50 (ms)", "p99 (ms)"]
            print_table("One process, 256 callers", ["state", *rates], one_process(stores))
            header = ["", "p50 (ms)", "p99 (ms)", "ratio of p50"]
            print_table("A lone caller", header, asyncio.run(lone_caller(stores, server)))
            print_table("Several processes", ["state", "processes", *rates], many_processes(stores))
    finally:
        server.remove()
