"""The measurements of `release.py` that start a server. `environment` chooses the version that it runs."""

import asyncio
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import orjson

from datapricer_adapters import Broker
from datapricer_adapters.brokers import open_link

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from brokers import Served, Server, wait_for
from peers import peer_of
from web import SHOP, Launched

Environment = dict[str, str]

COMPILING_S = 600  # at most
POLL_S = 0.1  # more often, and the metrics would take the server's time


def started(nats: Server, environment: Environment) -> Served:
    served = Served(nats.folder, [nats.url], environment)
    wait_for(lambda: served.get("/readyz")[0] == 200 or served.process.poll() is not None, COMPILING_S)
    return served.ready()


async def publish(nats: Server, events: list[dict[str, Any]]) -> None:
    messages = [(f"datapricer.{event['market']}.events", orjson.dumps(event)) for event in events]
    async with open_link(Broker(nats.url)) as link:
        for first in range(0, len(messages), 5000):
            refused = await link.publish(messages[first : first + 5000])
            assert not refused


def backlog_us(served: Served, events: int) -> float:
    """For one event, from the first fifth of the backlog to just before its end."""
    marks = []
    while (answered := served.answered()) < events:
        assert served.process.poll() is None, served.err.read_text()
        # The count moves a batch at a time, so only a count that is new has a known time.
        is_new = not marks or answered > marks[-1][0]
        if answered >= events / 5 and is_new:
            marks.append((answered, time.perf_counter()))
        time.sleep(POLL_S)
    rejected = [count for name, count in served.metrics().items() if "rejected" in name]
    assert not any(rejected)
    (first, start_s), (last, end_s) = marks[0], marks[-1]
    return (end_s - start_s) / (last - first) * 1e6


def serve_us(events: list[dict[str, Any]], environment: Environment) -> float:
    """On a state file, with one event in each message."""
    with tempfile.TemporaryDirectory() as folder:
        nats = Server("nats", Path(folder, "broker")).start()
        try:
            started(nats, environment).end()  # so that the broker has a stream to queue in
            asyncio.run(publish(nats, events))
            served = started(nats, environment)
            try:
                return backlog_us(served, len(events))
            finally:
                served.end()
        finally:
            nats.stop()


async def cold_serve_s(environment: Environment) -> float:
    """From starting the command to hearing its first price."""
    with tempfile.TemporaryDirectory() as folder:
        nats = Server("nats", Path(folder, "broker")).start()
        try:
            start = time.perf_counter()
            served = started(nats, environment | {"NUMBA_CACHE_DIR": f"{folder}/cache"})
            try:
                async with peer_of(nats) as peer:
                    await peer.send(*SHOP)
                    await peer.hear_price()
                    return time.perf_counter() - start
            finally:
                served.end()
        finally:
            nats.stop()


async def cold_web_s(command: str, environment: Environment) -> float:
    """From starting `web` or `demo` to an answer that shows a first price."""
    with tempfile.TemporaryDirectory() as folder:
        cold = os.environ | environment | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        start = time.perf_counter()
        launched = Launched(Path(folder), 0, [command], env=cold)
        try:
            async with launched.client() as api:
                if command == "web":
                    reply = await api.post("events", json=SHOP)
                    assert reply.json()[-1]["price"] == 480
                else:
                    totals = await api.read("/v1/markets/demo")
                    assert totals["datasets"] > 0
                return time.perf_counter() - start
        finally:
            launched.end()
