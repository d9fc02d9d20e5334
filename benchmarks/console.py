"""The console's views in a generated shop of a million listings, against one of a thousand.

An argument names a folder in which the states are kept for another run.
"""

import asyncio
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from random import Random
from statistics import median

from datapricer_adapters.logs.names import TOPICS
from harness import print_machine, print_table
from servers import Running, running
from views import Event, fill, read_past_s

SIZES = 1000, 1_000_000
BUYERS, VIEWS, REVIEWED = 5000, 100_000, 1000
PLACES = ["Baltics", "Benelux", "Iberia", "Nordics", "Sahel", "Andes", "Gulf", "Texas", "Oceania", "Midwest"]
PATHS = {
    "the overview": "glance",
    "the catalogue": "catalogue",
    "by most sales": "catalogue?sort=sales&descending=true",
    "a search that one listing meets": "catalogue?find=no.+777+of",
    "a search that a tenth meet": "catalogue?find=iberia&sort=price",
    "one that a thirteenth meet, who come last in order": "catalogue?find=weather",
    "a search that none meets": "catalogue?find=volcano",
    "a listing": "datasets/DS-777?limit=15",
    "a buyer": "buyers/7",
}


def shop(listings: int) -> Iterator[Event]:
    """Both have as many buyers and views. Then `demand` goes live, and prices a thousand listings."""
    rng = Random(0)
    yield {"type": "settings", "id": "live", "sales": "reported", "whole": True}
    for buyer in range(BUYERS):
        yield {"type": "buyer", "id": buyer, "budget": 10_000}
    for number in range(listings):
        topic = rng.choice(TOPICS)
        meta = {"title": f"{topic.capitalize()} in {rng.choice(PLACES)}, no. {number} of the series"}
        yield {"id": f"DS-{number}", "list_price": rng.randint(20, 400), "tags": [topic], "meta": meta}
    for number in range(VIEWS):
        visit = {"id": number, "dataset": f"DS-{rng.randrange(listings)}", "buyer": rng.randrange(BUYERS)}
        yield {"type": "view", **visit}
        if rng.random() < 0.1:
            yield {"type": "purchase", **visit}
    yield {"type": "settings", "id": "learn", "policy": "demand", "holdout": 0.2}
    for number in range(REVIEWED):
        yield {"type": "reprice", "id": number, "dataset": f"DS-{number}"}


def times_ms(server: Running, rounds: int) -> dict[str, float]:
    def median_ms(path: str) -> float:
        return 1e3 * median(server.ask(f"/console/default/{path}")[1] for _ in range(rounds))

    return {name: median_ms(path) for name, path in PATHS.items()}


def measure(state: Path) -> dict[str, dict[str, float]]:
    for file in state.parent.glob(f"{state.name}-notes*"):
        file.unlink()
    with running(state.parent, str(state)) as server:
        start_s = time.perf_counter()
        without_notes = times_ms(server, 1)
        read_past_s(server)
        once = {"the first start's notes (s)": time.perf_counter() - start_s}
    start_s = time.perf_counter()
    with running(state.parent, str(state)) as server:
        once["from a start until it answers (s)"] = time.perf_counter() - start_s
        first = times_ms(server, 1)
        later = times_ms(server, 15)
    once["the notes (MiB)"] = (
        sum(file.stat().st_size for file in state.parent.glob(f"{state.name}-notes*")) / 2**20
    )
    return {
        "The median of 15 requests (ms)": later,
        "The first request after a start (ms)": first,
        "The same with no notes yet (ms)": without_notes,
        "Besides": once,
    }


def main(folder: Path) -> None:
    print_machine()
    states = [folder / f"shop-{size}.db" for size in SIZES]
    for state, size in zip(states, SIZES, strict=True):
        if not state.exists():
            asyncio.run(fill(state, shop(size)))
    small, large = map(measure, states)
    for title, figures in small.items():
        rows = (
            [name, f"{own:,.1f}", f"{large[title][name]:,.1f}", f"{large[title][name] / own:.1f}x"]
            for name, own in figures.items()
        )
        print_table(title, ["", *(f"{size:,} listings" for size in SIZES), "times as much"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(sys.argv[1] if sys.argv[1:] else name))
