"""How long prices stop when a worker or a server is lost, with the default lease."""

import asyncio
import signal
import statistics
import time
from collections.abc import Callable
from contextlib import suppress

import orjson

from datapricer_adapters import Broker
from datapricer_adapters.brokers import open_link
from datapricer_adapters.brokers.base import Lost
from datapricer_adapters.cli.serve import serve
from harness import print_machine, print_table
from sites import Served, Site, site, wait_for

MARKETS, ROUNDS = 8, 5
LEASE_S = next(option.default for option in serve.params if option.name == "lease")


async def first_price(url: str, market: str, id: str) -> float:
    """When a dataset, sent until it is answered, got its price."""
    event = [(f"datapricer.{market}.events", orjson.dumps({"id": id, "values": {}}))]
    while True:
        with suppress(Lost):
            async with open_link(Broker(url)) as link:
                link.timeout_s = 0.25
                await link.listen([f"datapricer.{market}.prices"])
                await link.publish(event)
                if await link.inbox.until(link.inbox.__len__, 20):
                    return time.perf_counter()
        await asyncio.sleep(0.1)


def all_priced(url: str, id: str) -> float:
    async def wait() -> list[float]:
        return await asyncio.gather(*(first_price(url, f"m{market}", id) for market in range(MARKETS)))

    return max(asyncio.run(wait()))


def pause_s(fault: Callable[[Site, Served], object]) -> float:
    """From the fault until every market has priced a dataset that was sent after it."""
    with site() as place:
        workers = [place.serve("--shared") for _ in range(2)]
        all_priced(place.cluster.url, "before")
        wait_for(lambda: all(w.ready().metrics()["datapricer_shards"] == MARKETS / 2 for w in workers))
        time.sleep(3)
        start = time.perf_counter()
        fault(place, workers[0])
        return all_priced(place.cluster.url, "after") - start


def kill_leader(place: Site) -> None:
    place.cluster.kill(place.cluster.leader("datapricer-journal"))


FAULTS: dict[str, Callable[[Site, Served], object]] = {
    "a worker gets SIGTERM": lambda _, worker: worker.process.terminate(),
    "a worker gets SIGKILL": lambda _, worker: worker.process.kill(),
    "a worker gets SIGSTOP": lambda _, worker: worker.process.send_signal(signal.SIGSTOP),
    "the journal's leader gets SIGKILL": lambda place, _: kill_leader(place),
    "that leader and a worker get SIGKILL": lambda place, worker: (kill_leader(place), worker.process.kill()),
}


def row(name: str) -> list[str]:
    pauses = [pause_s(FAULTS[name]) for _ in range(ROUNDS)]
    return [name, f"{statistics.median(pauses):.1f}", f"{max(pauses):.1f}", f"{max(pauses) / LEASE_S:.2f}x"]


if __name__ == "__main__":
    print_machine()
    header = ["fault", "median (s)", "worst (s)", f"worst, in leases of {LEASE_S} s"]
    print_table("Until all markets price again", header, map(row, FAULTS))
