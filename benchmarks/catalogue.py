"""A living catalogue: what a view and a reprice cost, and the memory that listings take."""

import random
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import orjson

from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.output import write_lines
from harness import print_machine, print_table, run_measured
from sales import REPORTED, Events, race_us, split

LISTINGS, VIEWERS, BUYERS = 1_000_000, 10, 100_000
TIMED = 6000  # datasets

# Each row of the table of times: the case, and the one that it is held against.
PAIRS = [
    ("a view of a listing", "a purchase of a listing"),
    ("a view of a listing", "a purchase of an open dataset"),
    ("a reprice of a listing", "a new listing"),
    ("a reprice of a listing", "a new dataset of 12 values"),
    ("a first reprice of 12 values, after 3 purchases", "a new dataset of 12 values"),
    ("a first reprice of 12 values, with no purchase", "a new dataset of 12 values"),
    ("a later reprice of 12 values, after 3 purchases", "a new dataset of 12 values"),
]


def listing(number: int) -> dict[str, Any]:
    tags = [f"seller-{number % 5000}", f"topic-{number % 40}"]
    return {"id": f"listing-{number}", "list_price": 10 + number % 490, "tags": tags}


def about(kind: str, pairs: list[tuple[str, str]]) -> Events:
    """From pairs of a dataset and a buyer."""
    return [
        {"type": kind, "id": f"{kind}-{number}", "dataset": dataset, "buyer": buyer}
        for number, (dataset, buyer) in enumerate(pairs)
    ]


def reprices(datasets: Events, name: str) -> Events:
    return [{"type": "reprice", "id": f"{name} {each['id']}", "dataset": each["id"]} for each in datasets]


def cases() -> dict[str, tuple[Events, Events]]:
    rng = random.Random(1)
    buyers, datasets = split(generate(1000, TIMED, 1, 12))
    listings = list(map(listing, range(TIMED)))
    market = [REPORTED, *buyers]
    shop, valued = [*market, *listings], [*market, *datasets]
    visits = [(rng.choice(listings)["id"], rng.choice(buyers)["id"]) for _ in range(5 * TIMED)]
    recent = [(each["id"], buyer) for each in datasets[-1000:] for buyer in each["values"]]
    sales = about(
        "purchase", [(each["id"], buyer) for each in datasets for buyer in list(each["values"])[:3]]
    )
    first, second = reprices(datasets, "first"), reprices(datasets, "second")
    return {
        "a view of a listing": (shop, about("view", visits)),
        "a purchase of a listing": (shop, about("purchase", visits)),
        "a purchase of an open dataset": (valued, about("purchase", recent)),
        "a new listing": (market, listings),
        "a reprice of a listing": ([*shop, *about("view", visits)], reprices(listings, "first")),
        "a new dataset of 12 values": (market, datasets),
        "a first reprice of 12 values, with no purchase": (valued, first),
        "a first reprice of 12 values, after 3 purchases": ([*valued, *sales], first),
        "a later reprice of 12 values, after 3 purchases": ([*valued, *sales, *first], second),
    }


def times(folder: Path) -> None:
    no_state, on_disk = (race_us(folder, cases(), state=state) for state in (False, True))
    rows = []
    for name, baseline in PAIRS:
        row = [name, baseline]
        for times_us in (no_state, on_disk):
            row += [
                f"{times_us[name]:.1f} / {times_us[baseline]:.1f}",
                f"{times_us[name] / times_us[baseline]:.2f}x",
            ]
        rows.append(row)
    print_table("Times", ["event", "against", "no state (µs)", "ratio", "`--state` (µs)", "ratio"], rows)


def viewed_shop(listings: int, times_each: int) -> Iterator[dict[str, Any]]:
    yield REPORTED
    for number in range(BUYERS):
        yield {"type": "buyer", "id": number, "budget": 1000}
    yield from map(listing, range(listings))
    views = 0
    for _ in range(times_each):
        rng = random.Random(1)
        for number in range(listings):
            for buyer in rng.sample(range(BUYERS), VIEWERS):
                views += 1
                yield {
                    "type": "view",
                    "id": f"{views:08}",
                    "dataset": f"listing-{number}",
                    "buyer": str(buyer),
                }


def memory_of(folder: Path, listings: int, times_each: int) -> list[str]:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        log, state = f"{scratch}/log", f"{scratch}/state"
        write_lines(log, map(orjson.dumps, viewed_shop(listings, times_each)))
        replay_s, replay_mib, _ = run_measured(["-m", "datapricer_adapters", "replay", log, "--state", state])
        status_s, status_mib, _ = run_measured(["-m", "datapricer_adapters", "status", "--state", state])
    counts = [f"{listings:,}", f"{listings * VIEWERS * times_each:,}"]
    return [*counts, f"{replay_s:.0f}", f"{replay_mib:,.0f}", f"{status_s:.1f}", f"{status_mib:,.0f}"]


def memory(folder: Path) -> None:
    header = ["listings", "views", "replay (s)", "its peak (MiB)", "reopening (s)", "its peak (MiB)"]
    sizes = [(LISTINGS // 50, 1), (LISTINGS // 50, 10), (LISTINGS, 1)]
    print_table("Memory", header, (memory_of(folder, *size) for size in sizes))


if __name__ == "__main__":
    print_machine()
    for part in (times, memory):
        if sys.argv[1:] in ([], [part.__name__]):
            with tempfile.TemporaryDirectory() as temporary:
                part(Path(temporary))
