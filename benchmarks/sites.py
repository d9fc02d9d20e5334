"""What the cluster benchmarks share: three servers on loopback, workers as processes, and a backlog."""

import asyncio
import signal
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import orjson

from datapricer_adapters import Broker
from datapricer_adapters.brokers import open_link

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from brokers import Served, wait_for
from cluster import Cluster

LONG_LEASE = ["--shared", "--lease", 600]


class Site:
    def __init__(self, cluster: Cluster, stack: ExitStack) -> None:
        self.cluster, self._stack = cluster, stack

    def serve(self, *arguments: object) -> Served:
        served = Served(self.cluster.folder, [self.cluster.url, *arguments])
        self._stack.callback(served.process.wait)
        self._stack.callback(served.process.kill)
        return served

    def pour(self, events: Iterable[tuple[str, object]]) -> None:
        """Each with its market."""

        async def send() -> None:
            async with open_link(Broker(self.cluster.url)) as link:
                link.timeout_s = 60
                messages = [(f"datapricer.{market}.events", orjson.dumps(event)) for market, event in events]
                assert not await link.publish(messages)

        asyncio.run(send())

    def answers(self) -> int:
        return int(wait_for(lambda: self.cluster.streams().get("datapricer-answers"))["state"]["messages"])

    def work_off(self, engines: list[Served], events: list[tuple[str, object]]) -> float:
        """Events a second on a backlog, leaving out its first fifth. Workers need a long lease for this."""
        for served in engines:
            served.process.send_signal(signal.SIGSTOP)
        time.sleep(3.5)  # until their requests for events have expired
        before = self.answers()
        self.pour(events)
        for served in engines:
            served.process.send_signal(signal.SIGCONT)
        return self.rate(before + len(events) / 5, before + len(events))

    def rate(self, first: float, last: float) -> float:
        """Events a second, between these counts of answers. Asking the workers would slow them."""

        async def watch() -> float:
            marks: list[tuple[int, float]] = []
            async with open_link(Broker(self.cluster.url)) as link:
                link.timeout_s = 60
                while not marks or marks[-1][0] < last:
                    count = (await link.api("STREAM.INFO.datapricer-answers"))["state"]["messages"]
                    if not marks or count != marks[-1][0]:
                        marks.append((count, time.perf_counter()))
                    assert time.perf_counter() - marks[-1][1] < 120, "the answers have stopped"
                    await asyncio.sleep(0.04)
            count, start = next(mark for mark in marks if mark[0] >= first)
            return (marks[-1][0] - count) / max(marks[-1][1] - start, 1e-9)

        return asyncio.run(watch())


@contextmanager
def site(settings: str = "") -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        cluster = Cluster(Path(folder) / "cluster", settings)
        stack.callback(cluster.stop)
        yield Site(cluster.start(), stack)
