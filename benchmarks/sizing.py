"""What 10,000 markets cost a cluster and its worker, against one market with the same events. Linux only."""

import asyncio
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import orjson

from datapricer_adapters import Broker
from datapricer_adapters.brokers import open_link
from datapricer_adapters.logs.generate import generate
from harness import print_machine, print_table
from sites import LONG_LEASE, Site, site

MARKETS, BUYERS, DATASETS = 10_000, 20, 10
TRICKLE_PER_S = 12
MIB = 2**20


def memory_mib(process: subprocess.Popen[bytes]) -> float:
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * 4096 / MIB


def cpu_s(process: subprocess.Popen[bytes]) -> float:
    return sum(map(int, Path(f"/proc/{process.pid}/stat").read_text().split()[13:15])) / 100


def cores(processes: list[subprocess.Popen[bytes]], meanwhile: Callable[[], None]) -> str:
    """Of the first process, and of the busiest of the others."""
    before_s, start = list(map(cpu_s, processes)), time.perf_counter()
    meanwhile()
    used = [(cpu_s(p) - s) / (time.perf_counter() - start) for p, s in zip(processes, before_s, strict=True)]
    return f"{used[0]:.2f}, {max(used[1:]):.2f}"


async def trickle(place: Site, markets: list[str], dataset: dict[str, object]) -> None:
    async with open_link(Broker(place.cluster.url)) as link:
        start = time.perf_counter()
        for number in range(20 * TRICKLE_PER_S):
            await asyncio.sleep(start + number / TRICKLE_PER_S - time.perf_counter())
            subject = f"datapricer.{markets[number % len(markets)]}.events"
            await link.publish([(subject, orjson.dumps(dataset | {"id": f"trickle-{number}"}))])


def journal_bytes(place: Site) -> int:
    return int(place.cluster.streams()["datapricer-journal"]["state"]["bytes"])


def costs(markets: int) -> dict[str, str]:
    events = list(generate(BUYERS, DATASETS * MARKETS // markets + 1, 1, 12))
    names = [f"m{market}" for market in range(markets)]
    with site() as place:
        servers, worker = list(place.cluster.processes.values()), place.serve(*LONG_LEASE).ready()
        empty_mib = memory_mib(worker.process)
        place.pour((name, events[:BUYERS]) for name in names)
        place.rate(0, BUYERS * markets)
        registered_bytes, count = journal_bytes(place), DATASETS * MARKETS
        before_s = [cpu_s(process) for process in (worker.process, *servers)]
        # Each lot is answered before the next is sent, so a market of many has one dataset a commit.
        datasets = [(name, event) for event in events[BUYERS:-1] for name in names]
        for first in range(0, count, MARKETS):
            place.pour(datasets[first : first + MARKETS])
            place.rate(0, BUYERS * markets + first + MARKETS)
        busy_s = [cpu_s(process) - s for process, s in zip((worker.process, *servers), before_s, strict=True)]
        grown_bytes = journal_bytes(place) - registered_bytes
        time.sleep(20)
        idle = cores([worker.process, *servers], lambda: time.sleep(10))
        steady = cores([worker.process, *servers], lambda: asyncio.run(trickle(place, names, events[-1])))
        found = {
            "worker's CPU for a dataset (µs)": f"{busy_s[0] / count * 1e6:,.0f}",
            "busiest server's CPU for a dataset (µs)": f"{max(busy_s[1:]) / count * 1e6:,.0f}",
            "journal for a dataset (bytes)": f"{grown_bytes / count:,.0f}",
            "worker's memory, empty (MiB)": f"{empty_mib:,.0f}",
            "worker's memory (MiB)": f"{memory_mib(worker.process):,.0f}",
            "largest server's memory (MiB)": f"{max(map(memory_mib, servers)):,.0f}",
            "worker, busiest server: idle (cores)": idle,
            f"worker, busiest server: {TRICKLE_PER_S} datasets a second (cores)": steady,
        }
        heir = place.serve(*LONG_LEASE).ready()
        worker.end()
        start, answers = time.perf_counter(), place.answers()
        place.pour((name, events[-1]) for name in names)
        place.rate(0, answers + markets)
        found["a new worker takes over and prices in every market (s)"] = f"{time.perf_counter() - start:.1f}"
        heir.end()
        start = time.perf_counter()
        command = [sys.executable, "-m", "datapricer_adapters", "status", "--state", place.cluster.url]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return found | {"status (s)": f"{time.perf_counter() - start:.1f}"}


if __name__ == "__main__":
    print_machine()
    one, many = costs(1), costs(MARKETS)
    title = f"{DATASETS * MARKETS:,} datasets of 12 values, with {BUYERS} buyers a market"
    print_table(
        title, ["", "1 market", f"{MARKETS:,} markets"], ([name, one[name], many[name]] for name in one)
    )
