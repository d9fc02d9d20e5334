"""This checkout against an earlier commit (an argument; the first release by default), in turns.

Each case runs in a process of its own, on public names only, and prints its figures.
"""

import asyncio
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import orjson

from datapricer import Engine
from datapricer_adapters import replay
from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.output import write_lines
from harness import print_machine, print_table, run_measured
from library import BUYERS, call, crowd

ROOT = Path(__file__).parents[1]
FIRST_PRICE = [
    {"type": "buyer", "id": "larkfield", "budget": 1500},
    {"type": "buyer", "id": "heronbay", "budget": 400},
    {"id": "storm-tracks", "values": {"larkfield": 620, "heronbay": 480}},
]
LOGS = {
    "first": lambda: FIRST_PRICE,
    "datasets": lambda: generate(1000, 100_000, 1, 12),
    "plain buyers": lambda: generate(200_000, 0, 1, 12),
    "buyers": lambda: generate(200_000, 0, 1),
}


def replayed(log: str, state: str = "") -> float:
    """Microseconds an event, once the code is loaded."""
    replay(Path(log).with_name("first"))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        summary = replay(log, out=Path(folder, "out"), state=Path(folder, state) if state else None)
        return (time.perf_counter() - start) / (summary.datasets + summary.applied) * 1e6


async def million_buyers() -> float:
    async with Engine(spill=True) as engine:
        for first in range(0, 10**6, 10_000):
            await engine.submit_many(
                {
                    "type": "buyer",
                    "id": i,
                    "budget": 5000,
                    "interests": {"weather": 1 + i * 7919 % 10_000 / 50},
                }
                for i in range(first, first + 10_000)
            )
        waits = []
        for number in range(60):
            start = time.perf_counter()
            await engine.price(number, records=1, topics={"weather": 0.5})
            waits.append(time.perf_counter() - start)
    return statistics.median(waits) * 1e3


async def lone_call(state: str = "") -> float:
    events, waits = list(generate(BUYERS, 3000, 1, 12)), list[float]()
    with tempfile.TemporaryDirectory() as folder:
        async with Engine(Path(folder, state) if state else None) as engine:
            await engine.submit_many(events[:BUYERS])
            await call(engine, iter(events[BUYERS:]), waits)
    return statistics.median(waits) * 1e6


async def worst_stall() -> float:
    return (await crowd(None, list(generate(BUYERS, 20_000, 1, 12)), 256))[2] * 1e3


def measure(root: Path, folder: Path, case: list[str]) -> float:
    os.environ["PYTHONPATH"] = os.pathsep.join(str(root / part) for part in ("engine", "adapters"))
    if case[0] not in ("cold", "memory"):
        return float(run_measured([__file__, "--case", *case])[2][0])
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update({"NUMBA_CACHE_DIR": empty} if case[0] == "cold" else {})
        arguments = [str(folder / case[1]), *(f"--state={empty}/{name}" for name in case[2:])]
        seconds, peak_mib, _ = run_measured(["-m", "datapricer_adapters", "replay", *arguments])
        os.environ.pop("NUMBA_CACHE_DIR", None)
    return seconds if case[0] == "cold" else peak_mib


def rows(earlier: Path, folder: Path, wanted: str) -> Iterator[list[str]]:
    cases = {
        "Replay with `--state`, 12 values (µs an arrival)": [
            "replayed",
            str(folder / "datasets"),
            "state.db",
        ],
        "Registering a buyer (µs)": ["replayed", str(folder / "plain buyers")],
        "Registering a buyer with interests (µs)": ["replayed", str(folder / "buyers")],
        "An arrival that a million buyers value by topic (ms)": ["million_buyers"],
        "From a cold cache to the README's first price (s)": ["cold", "first"],
        "A lone library call, in memory (µs)": ["lone_call"],
        "A lone library call, on a state file (µs)": ["lone_call", "state.db"],
        "The event loop's worst stall, with 256 callers (ms)": ["worst_stall"],
        "Peak memory, replaying 100,000 datasets (MiB)": ["memory", "datasets"],
        "Peak memory, the same with `--state` (MiB)": ["memory", "datasets", "state.db"],
        "Peak memory, registering 200,000 buyers (MiB)": ["memory", "buyers"],
    }
    for name, case in cases.items():
        if wanted in name:
            rounds = [[measure(root, folder, case) for root in (earlier, ROOT)] for _ in range(5)]
            before, now = map(min, zip(*rounds, strict=True))
            yield [name, f"{before:,.1f}", f"{now:,.1f}", f"{before / now:.2f}x"]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        result = globals()[sys.argv[2]](*sys.argv[3:])
        print(asyncio.run(result) if asyncio.iscoroutine(result) else result)
        sys.exit()
    commit, wanted = [*sys.argv[1:], *["f7a0b09", ""][len(sys.argv) - 1 :]]
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "engine", "adapters"])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for log, events in LOGS.items():
            write_lines(folder / log, map(orjson.dumps, events()))
        print_table(f"Against {commit}", ["", commit, "now", "ratio"], rows(folder, folder, wanted))
