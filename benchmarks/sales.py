"""Reported sales against assumed ones: what a dataset and a purchase cost, and the memory that holds take."""

import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import orjson

from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.options import Options
from datapricer_adapters.logs.output import write_lines
from datapricer_adapters.logs.reader import Reader
from datapricer_adapters.logs.shopping import with_sales
from datapricer_adapters.replaying.pricers import LocalPricer
from datapricer_adapters.replaying.run import Run
from datapricer_adapters.replaying.summary import Summary
from harness import print_machine, print_table, run_measured
from replay import wanted_by_all

Events = Sequence[dict[str, Any]]

ROUNDS = 5
REPORTED = {"type": "settings", "id": "live", "sales": "reported"}


def split(events: Iterable[dict[str, Any]]) -> tuple[Events, Events]:
    listed = list(events)
    return [e for e in listed if "budget" in e], [e for e in listed if "budget" not in e]


def race_us(folder: Path, cases: dict[str, tuple[Events, Events]], *, state: bool) -> dict[str, float]:
    """Each case is events that set a market up, and then those that are timed. Returns the time for one."""
    for number, case in enumerate(cases.values()):
        for part, events in enumerate(case):
            write_lines(folder / f"{number}-{part}", map(orjson.dumps, events))
    best = dict.fromkeys(cases, float("inf"))
    for _ in range(ROUNDS):
        for number, (name, (before, timed)) in enumerate(cases.items()):
            sources = (reader := Reader(Options())).add(folder / f"{number}-1", buyers=folder / f"{number}-0")
            summary, start = Summary(), 0.0
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                pricer = LocalPricer(sources, Path(scratch, "state") if state else None)
                for _ in Run(reader, sources, pricer, out=Path(scratch, "out")).steps(summary):
                    now = time.perf_counter()
                    start = now if summary.events.total() <= len(before) else start
            assert summary.events.total() == len(before) + len(timed)
            best[name] = min(best[name], (now - start) / len(timed) * 1e6)
    return best


def datasets(folder: Path, name: str, events: Iterable[dict[str, Any]], warm: int, state: bool) -> list[str]:
    """The first `warm` fill the window, so that each that is timed also closes one."""
    buyers, arrivals = split(events)
    before, timed = [*buyers, *arrivals[:warm]], arrivals[warm:]
    cases = {"assumed": (before, timed), "reported": ([REPORTED, *before], timed)}
    assumed, reported = race_us(folder, cases, state=state).values()
    return [name, f"{assumed:,.1f}", f"{reported:,.1f}", f"{reported / assumed:.2f}x"]


def reports(folder: Path, state: bool) -> dict[str, float]:
    buyers, arrivals = split(generate(1000, 10_000, 1, 12))
    market = [REPORTED, *buyers, *arrivals]

    def purchases(datasets: Events, each: int) -> Events:
        sales = ((dataset["id"], buyer) for dataset in datasets for buyer in list(dataset["values"])[:each])
        return [
            {"type": "purchase", "id": f"p{n}", "buyer": b, "dataset": d} for n, (d, b) in enumerate(sales)
        ]

    recent, late = purchases(arrivals[-1000:], 10), purchases(arrivals[:8000], 1)
    filler = [{"id": number, "values": {}} for number in range(60_000)]
    refunds = [{"type": "refund", "id": purchase["id"], "purchase": purchase["id"]} for purchase in recent]
    cases = {
        "an assumed dataset, 12 values": (buyers, arrivals),
        "a purchase of an open dataset": (market, recent),
        "a purchase, each of another closed dataset": (market, late),
        "the same, once their prices have left memory": ([*market, *filler], late),
        "a refund, each of another purchase": ([*market, *recent], refunds),
        "any event of `generate --sales`, where types alternate": split(
            with_sales(generate(1000, 3000, 1, 12), 1)
        ),
    }
    return race_us(folder, cases, state=state)


def against_first(times_us: dict[str, float]) -> dict[str, list[str]]:
    first = next(iter(times_us.values()))
    return {name: [f"{us:.1f}", f"{us / first:.2f}x"] for name, us in times_us.items()}


def memory(folder: Path, name: str, events: Iterable[dict[str, Any]]) -> list[str]:
    log, state = folder / "log", folder / f"{len(name)}.db"
    write_lines(log, map(orjson.dumps, events))
    write_lines(folder / "live", [orjson.dumps(REPORTED)])
    live = [folder / "live", log]
    commands = [[log], live, [*live, "--state", state], [folder / "live", "--state", state]]
    peaks = (run_measured(["-m", "datapricer_adapters", "replay", *map(str, words)])[1] for words in commands)
    return [name, *(f"{peak_mib:.0f}" for peak_mib in peaks)]


def bought_by_all(buyers: int, datasets: int) -> Iterable[dict[str, Any]]:
    for number in range(buyers):
        yield {"type": "buyer", "id": f"buyer-{number}", "budget": 10**6, "interests": {"all": 1.0}}
    for number in range(datasets):
        yield {"id": f"dataset-{number}", "records": 100, "topics": {"all": 0.5}}


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        logs = [
            ("12 listed values", generate(1000, 21_000, 1, 12), 1000, False),
            ("12 listed values, with `--state`", generate(1000, 11_000, 1, 12), 1000, True),
            ("1,000 listed values", generate(5000, 1500, 1, 1000), 1000, False),
            ("100,000 buyers, all valued by topic", wanted_by_all(generate(100_000, 1500, 1)), 500, False),
            ("100,000 buyers, 41% valued by topic", generate(100_000, 1500, 1), 500, False),
            ("100,000 buyers, who all buy", bought_by_all(100_000, 1000), 500, False),
        ]
        header = ["arrival", "assumed (µs)", "reported (µs)", "ratio"]
        print_table("A dataset, with the window full", header, (datasets(folder, *log) for log in logs))
        no_state, on_disk = (against_first(reports(folder, state)) for state in (False, True))
        rows = ([name, *no_state[name], *on_disk[name]] for name in no_state)
        print_table("Reports", ["event", "no state (µs)", "ratio", "`--state` (µs)", "ratio"], rows)
        markets = {
            "generated": wanted_by_all(generate(100_000, 1500, 1)),
            "all buy all": bought_by_all(100_000, 1500),
        }
        header = ["market", "assumed", "reported", "with `--state`", "reopening that"]
        title = "Peak memory (MiB), 100,000 buyers by topic and 1,500 datasets"
        print_table(title, header, (memory(folder, *market) for market in markets.items()))
