"""Workers on a three-server cluster: one against an engine with a state file, and two against one."""

import signal
from contextlib import ExitStack

from datapricer_adapters.logs.generate import generate
from harness import print_machine, print_table
from sites import LONG_LEASE, Site, site, wait_for

ROUNDS = 3


def in_markets(events: list[object], markets: int) -> list[tuple[str, object]]:
    return [(f"m{market}", event) for event in events for market in range(markets)]


def answer(place: Site, events: list[tuple[str, object]]) -> None:
    before = place.answers()
    place.pour(events)
    place.rate(0, before + len(events))


def against_a_file(markets: int, buyers: int, settings: str) -> list[str]:
    each = max(12_000 // markets, 2)
    events = list(generate(buyers, each * ROUNDS, 1, 12))
    best = {"file": 0.0, "worker": 0.0}
    with ExitStack() as stack:
        places = {name: stack.enter_context(site(settings)) for name in best}
        engines = {
            name: place.serve(*(LONG_LEASE if name == "worker" else [])).ready()
            for name, place in places.items()
        }
        for place in places.values():
            answer(place, in_markets(events[:buyers], markets))
        for first in range(buyers, len(events), each):
            for name, place in places.items():
                rate = place.work_off([engines[name]], in_markets(events[first : first + each], markets))
                best[name] = max(best[name], rate)
    rates = [f"{rate:,.0f}" for rate in best.values()]
    return [
        f"{markets:,}",
        f"{buyers:,}",
        settings or "default",
        *rates,
        f"{best['worker'] / best['file']:.2f}x",
    ]


def two_against_one(markets: int, buyers: int, each: int) -> list[str]:
    events = list(generate(buyers, each * 2 * ROUNDS, 1))
    lots = [events[first : first + 2000] for first in range(0, buyers, 2000)]
    datasets = (events[first : first + each] for first in range(buyers, len(events), each))
    best = {1: 0.0, 2: 0.0}
    with site() as place:
        flags = [*LONG_LEASE, "--policy", "balance"]
        workers = [place.serve(*flags).ready()]
        place.pour(in_markets(lots, markets))
        place.rate(0, buyers * markets)
        for count in [1, 2] * ROUNDS:
            if count == 2:
                workers.append(place.serve(*flags).ready())
            wait_for(lambda: len({worker.metrics()["datapricer_shards"] for worker in workers}) == 1)
            first, *others = next(datasets)
            answer(place, in_markets([first], markets))  # so that reading a market back is not timed
            best[count] = max(best[count], place.work_off(workers, in_markets(others, markets)))
            if count == 2:
                workers.pop().end(signal.SIGTERM)
    return [f"{markets}", f"{buyers:,}", f"{best[1]:,.0f}", f"{best[2]:,.0f}", f"{best[2] / best[1]:.2f}x"]


if __name__ == "__main__":
    print_machine()
    cases = [(1, 1000, ""), (1, 1000, "sync_interval: always"), (100, 100, ""), (10_000, 12, "")]
    header = ["markets", "buyers in each", "servers' settings", "state file", "worker", "ratio"]
    print_table("Events a second", header, (against_a_file(*case) for case in cases))
    header = ["markets", "buyers in each", "one worker", "two workers", "ratio"]
    print_table("Events a second on heavy markets", header, [two_against_one(4, 100_000, 1200)])
