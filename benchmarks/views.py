"""Reads of a market's past, in this checkout and in release 01dde69, on the same generated state files.

Arguments name the cases to run: large, markets, popular, wide.
"""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from random import Random
from statistics import median

from datapricer import Engine
from datapricer_adapters.logs.generate import generate
from harness import print_machine, print_table, run_measured
from servers import OTHER_TOKEN, TOKEN, Running, running

ROOT = Path(__file__).parents[1]
RELEASE = "01dde69"
MARKETS = [f"market-{number}" for number in range(12)]

Event = dict[str, object]
Figures = dict[str, float]

# The first explanation loads the code, so it is of a small dataset in another market.
EXPLAIN = """
import sys, time
from datapricer import StateReader
with StateReader(sys.argv[1]) as state:
    assert state.explain("small", market="other")
    for id in sys.argv[2:]:
        start = time.perf_counter()
        assert state.explain(id, payments=100)
        print(time.perf_counter() - start)
"""


def neighbour() -> Iterator[Event]:
    yield {"type": "buyer", "id": "only", "budget": 9, "market": "other"}
    yield {"id": "small", "values": {"only": 1}, "market": "other"}


def large_log() -> Iterator[Event]:
    return generate(100_000, 1_000_000, 0, 12)


def markets_log() -> Iterator[Event]:
    for number, market in enumerate(MARKETS):
        for event in generate(1000, 10_000, number, 12):
            yield event | {"market": market}


def popular_log() -> Iterator[Event]:
    """100,000 buyers make 300,000 purchases of one dataset, and one in a hundred is refunded."""
    rng = Random(0)
    yield from neighbour()
    yield {"type": "settings", "id": "reported", "sales": "reported"}
    for buyer in range(100_000):
        yield {"type": "buyer", "id": buyer, "budget": 1000}
    for id in (*range(30), "popular"):
        yield {
            "id": id,
            "values": {str(buyer): rng.randint(5, 50) for buyer in rng.sample(range(100_000), 12)},
        }
    for number in range(300_000):
        yield {"type": "purchase", "id": number, "buyer": rng.randrange(100_000), "dataset": "popular"}
        if number % 100 == 0:
            yield {"type": "refund", "id": number, "purchase": number}


def wide_log() -> Iterator[Event]:
    """10,000 buyers value each of 2,000 datasets by topic, under `adaptive` with reported sales."""
    rng = Random(0)
    yield from neighbour()
    yield {"type": "settings", "id": "s", "policy": "adaptive", "sales": "reported", "window": 100}
    for buyer in range(10_000):
        yield {"type": "buyer", "id": buyer, "budget": 10**6, "interests": {"all": rng.lognormvariate(0, 1)}}
    for id in range(2000):
        yield {"id": id, "records": rng.randint(50, 500), "topics": {"all": 0.5}}
        for number in range(5):
            yield {"type": "purchase", "id": f"{id}-{number}", "buyer": rng.randrange(10_000), "dataset": id}


async def fill(state: Path, events: Iterator[Event]) -> None:
    async with Engine(state) as engine:
        while batch := list(islice(events, 200)):
            await engine.submit_many(batch)


def read_past_s(server: Running, market: str = "default") -> float:
    """Until the overview has all of it."""
    start = time.perf_counter()
    while server.ask(f"/console/{market}/glance")[0]["covered"] < 1:
        time.sleep(0.1)
    return time.perf_counter() - start


class Client:
    """It counts refusals, which the release gives when a read takes over 10 s."""

    def __init__(self, server: Running) -> None:
        self.server = server
        self.refused: list[str] = []

    def time_ms(self, path: str, token: str = TOKEN) -> float:
        start = time.perf_counter()
        try:
            self.server.ask(path, token=token)
        except AssertionError:
            self.refused.append(path)
        return 1e3 * (time.perf_counter() - start)

    def median_ms(self, paths: Iterable[str]) -> float:
        return median(map(self.time_ms, paths))

    def neighbours_worst_ms(self, paths: list[str]) -> float:
        """Of another token's explanations, while two clients ask for these."""
        waits: list[float] = []
        with ThreadPoolExecutor(2) as clients:
            asked = [clients.submit(self.time_ms, path) for path in paths]
            while not waits or not all(each.done() for each in asked):
                waits.append(self.time_ms("/v1/markets/other/datasets/small/explanation", OTHER_TOKEN))
        return max(waits)


def notes_mib(server: Running, state: Path) -> float:
    """The release keeps its notes in an unnamed temporary file."""
    files = state.parent.glob(f"{state.name}-notes*")
    return server.sizes_mib()[1] + sum(file.stat().st_size for file in files) / 2**20


def explanations(state: Path, ids: list[str]) -> Figures:
    """Of datasets in the default market."""
    shown = [f"/console/default/datasets/{id}?limit=15" for id in ids]
    whole = [f"/v1/markets/default/datasets/{id}/explanation" for id in ids]
    newest = ["/v1/markets/default/datasets?order=newest&limit=25"] * 9
    figures = {}
    with running(state.parent, str(state)) as server:
        read_past_s(server, "other")
        early = Client(server)
        figures["with no notes yet: another token's slowest read (ms)"] = early.neighbours_worst_ms(whole[:2])
    for file in state.parent.glob(f"{state.name}-notes*"):
        file.unlink()
    with running(state.parent, str(state)) as server:
        read_past_s(server, "other")
        client = Client(server)
        figures["first start: the whole past read (s)"] = read_past_s(server)
        figures["the newest 25 datasets (ms)"] = client.median_ms(newest)
        figures["a dataset in the console (ms)"] = client.median_ms(shown)
        figures["an explanation in the API (ms)"] = client.median_ms(whole)
        figures["another token's slowest read meanwhile (ms)"] = client.neighbours_worst_ms(whole)
        figures["requests that got 503"] = len(early.refused) + len(client.refused)
        figures["the server's peak memory (MiB)"] = server.sizes_mib()[0]
        figures["notes on disk (MiB)"] = notes_mib(server, state)
    _, peak_mib, lines = run_measured(["-c", EXPLAIN, str(state), *ids])
    figures["`StateReader.explain` (ms)"] = 1e3 * median(map(float, lines))
    figures["its peak memory (MiB)"] = peak_mib
    return figures


def large(state: Path) -> Figures:
    """A million datasets and 100,000 buyers"""
    with running(state.parent, str(state)) as server:
        figures = {"first start: the whole past read (s)": read_past_s(server)}
        figures["first start: peak memory (MiB)"] = server.sizes_mib()[0]
        figures["notes on disk (MiB)"] = notes_mib(server, state)
    with running(state.parent, str(state)) as server:
        figures["a later start: the whole past read (s)"] = read_past_s(server)
        figures["a later start: peak memory (MiB)"] = server.sizes_mib()[0]
    return figures


def markets(state: Path) -> Figures:
    """12 markets of 10,000 datasets each"""
    with running(state.parent, str(state)) as server:
        rounds = [sum(read_past_s(server, market) for market in MARKETS) for _ in range(2)]
    return {"every overview, the first time (s)": rounds[0], "every overview again (s)": rounds[1]}


def popular(state: Path) -> Figures:
    """A dataset with 300,000 purchases by 100,000 buyers"""
    return explanations(state, ["popular"] * 3)


def wide(state: Path) -> Figures:
    """2,000 datasets that 10,000 buyers value"""
    return explanations(state, [str(id) for id in range(150, 2000, 300)])


CASES: dict[Callable[[Path], Figures], Callable[[], Iterator[Event]]] = {
    large: large_log,
    markets: markets_log,
    popular: popular_log,
    wide: wide_log,
}


def compare(case: Callable[[Path], Figures], state: Path, release: Path) -> None:
    sides = []
    for root in (release, ROOT):
        os.environ["PYTHONPATH"] = os.pathsep.join(str(root / part) for part in ("engine", "adapters"))
        sides.append(case(state))
    before, now = sides
    rows = []
    for name in now:
        ratio = f"{before[name] / now[name]:,.1f}x" if now[name] else ""
        rows.append([name, f"{before[name]:,.2f}", f"{now[name]:,.2f}", ratio])
    print_table(str(case.__doc__), ["", RELEASE, "now", "ratio"], rows)


def main() -> None:
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "engine", "adapters"])
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        for case, log in CASES.items():
            if case.__name__ in (sys.argv[1:] or [case.__name__]):
                state = folder / f"{case.__name__}.db"
                asyncio.run(fill(state, log()))
                compare(case, state, folder)


if __name__ == "__main__":
    main()
