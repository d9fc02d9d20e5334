"""Durable pricing on a real broker against consumers that only echo; then its latency.

It starts nats-server and Mosquitto on loopback, as the tests do.
"""

import asyncio
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, nullcontext
from pathlib import Path

import orjson

from datapricer import Engine
from datapricer_adapters import Broker, Service
from datapricer_adapters.brokers import open_link
from datapricer_adapters.logs.generate import generate
from echoes import Count, adapter_echo, batched_echo, faststream_echo, running
from harness import percentiles_ms, print_machine, print_table

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from brokers import Served, Server

Consumer = Callable[[str], AbstractAsyncContextManager[Count]]

BUYERS, MESSAGES, ROUNDS = 1000, 20_000, 3
EVENTS = list(map(orjson.dumps, generate(BUYERS, 30_000, 1, 12)))
DATASETS = EVENTS[BUYERS:]


@contextmanager
def broker(kind: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder:
        server = Server(kind, Path(folder) / "broker").start()
        try:
            yield server
        finally:
            server.stop()


def pricing(state: Path) -> Consumer:
    @asynccontextmanager
    async def consumer(url: str) -> AsyncIterator[Count]:
        async with Engine(state) as engine:
            await engine.submit_many(EVENTS[:BUYERS])

            async def count() -> int:
                return (await engine.totals()).datasets

            async with Service(engine, url):
                yield count

    return consumer


async def rate(server: Server, consumer: Consumer, messages: list[bytes], events: int) -> float:
    """Events a second while a backlog is worked off, leaving out the start."""
    topic = server.topic("datapricer/default/events")
    # FastStream's MQTT client stalls on a long backlog, so a cheap sender keeps a short one topped up.
    live = consumer is faststream_echo and not server.is_nats
    if not live:
        async with consumer(server.url):  # so that the broker has a session to queue for
            pass
        async with open_link(Broker(server.url)) as link:
            await link.publish([(topic, message) for message in messages])
    command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(server.port), "-q", "1", "-l", "-t", topic]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) if live else nullcontext() as sender:
        async with consumer(server.url) as count, asyncio.timeout(120):
            marks, sent = [(await count(), time.perf_counter())], 0
            while marks[-1][0] < events:
                if sender and sender.stdin and sent < min(marks[-1][0] + 400, events):
                    sender.stdin.write(b"".join(message + b"\n" for message in messages[sent : sent + 100]))
                    sent += 100
                await asyncio.sleep(0.005)
                if (done := await count()) != marks[-1][0]:
                    marks.append((done, time.perf_counter()))
    first, start = next(mark for mark in marks if mark[0] >= events / 5)
    return (events - first) / (marks[-1][1] - start)


def rates(kind: str) -> dict[str, float]:
    hundreds = [b"[%s]" % b",".join(DATASETS[first : first + 100]) for first in range(0, len(DATASETS), 100)]
    echoes = {
        "batched echo": batched_echo,
        "adapter's echo": adapter_echo,
        "FastStream echo": faststream_echo,
    }
    best: dict[str, float] = {}
    for _ in range(ROUNDS):
        for name in ("datapricer", *echoes, "100 a message"):
            load = (hundreds, len(DATASETS)) if name == "100 a message" else (DATASETS[:MESSAGES], MESSAGES)
            with broker(kind) as server:
                consumer = echoes.get(name) or pricing(server.folder / "state.db")
                best[name] = max(best.get(name, 0), asyncio.run(rate(server, consumer, *load)))
    return best


async def latencies(server: Server, datasets: list[bytes], per_s: float) -> list[float]:
    """From when each event was due to be sent, so that a sender that falls behind hides nothing."""
    ids = {orjson.loads(dataset)["id"]: number for number, dataset in enumerate(datasets)}
    topic, waits = server.topic("datapricer/default/events"), []

    async def send() -> None:
        sent = 0
        while sent < len(datasets):
            await asyncio.sleep(start + sent / per_s - time.perf_counter())
            due = int((time.perf_counter() - start) * per_s) + 1
            await sender.publish([(topic, dataset) for dataset in datasets[sent:due]])
            sent = max(sent, due)

    async with open_link(Broker(server.url)) as sender, open_link(Broker(server.url)) as listener:
        await listener.listen([server.topic("datapricer/default/prices")])
        await sender.publish([(topic, EVENTS[0])])  # a retry, as a client's first publish may be slow
        start = time.perf_counter()
        async with running(send()):
            while len(waits) < len(datasets):
                await listener.inbox.expect(listener.inbox.__len__, "price")
                for answer in listener.inbox.take():
                    due_s = start + ids[orjson.loads(answer.data)["id"]] / per_s
                    waits.append(time.perf_counter() - due_s)
    return waits


async def register(state: str, markets: list[str]) -> None:
    async with Engine(state) as engine:
        for market in markets:
            await engine.submit_many(EVENTS[:BUYERS], market=market)


def latency_rows(kind: str, full_per_s: float) -> Iterator[list[str]]:
    with broker(kind) as server:
        asyncio.run(register(str(server.folder / "state.db"), ["default"]))
        served = Served(server.folder, [server.url, "--state", "state.db"]).ready()
        try:
            for per_s, datasets in (
                (50, DATASETS[:500]),
                (full_per_s / 2, DATASETS[500 : 500 + int(full_per_s * 4)]),
            ):
                yield [
                    kind,
                    f"{per_s:,.0f}",
                    *percentiles_ms(asyncio.run(latencies(server, datasets, per_s))),
                ]
        finally:
            served.end()


if __name__ == "__main__":
    print_machine()
    measured = {kind: rates(kind) for kind in ("nats", "mqtt-5")}
    rows = (
        [kind, name, f"{per_s:,.0f}", f"{best['datapricer'] / per_s:.2f}x" if "echo" in name else ""]
        for kind, best in measured.items()
        for name, per_s in best.items()
    )
    print_table(
        "Working off a backlog", ["broker", "consumer", "events a second", "datapricer's ratio to it"], rows
    )
    rows = (row for kind, best in measured.items() for row in latency_rows(kind, best["datapricer"]))
    print_table("From publish to price", ["broker", "events a second", "p50 (ms)", "p99 (ms)"], rows)
