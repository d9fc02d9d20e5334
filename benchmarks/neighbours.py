"""`datapricer web`: a lone tenant's times beside each kind of heavy neighbour, against its times alone.

`neighbours.py array stalled` runs only the cases with those names.
"""

import asyncio
import http.client
import multiprocessing
import os
import selectors
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from datapricer import Engine
from datapricer_adapters.logs.generate import generate
from harness import print_machine, print_table
from servers import OTHER_TOKEN, TOKEN, Running, running

LONE, HEAVY = "/v1/markets/lone", "/v1/markets/heavy"
WATCH_S = 8  # of a neighbour that would go on for ever
ADAPTIVE = {"type": "settings", "id": "terms", "policy": "adaptive"}
REPORTED = ADAPTIVE | {"sales": "reported"}

OWN = list(generate(100, 2000, 0, 12))
OWN_BUYERS = [buyer | {"budget": 10**9} for buyer in OWN[:100]]
OWN_VALUES = [dataset["values"] for dataset in OWN[100:]]
ids = count()


def new_dataset() -> dict[str, Any]:
    number = next(ids)
    return {"id": number, "values": OWN_VALUES[number % len(OWN_VALUES)]}


def one_price(server: Running) -> None:
    server.ask(f"{LONE}/events", new_dataset())


def small_array(server: Running) -> None:
    server.ask(f"{LONE}/events", [new_dataset() for _ in range(600)])  # 200 kB


def catch_up(server: Running) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", server.port, timeout=300)
    connection.request("GET", f"{LONE}/prices?after=0", headers={"Authorization": f"Bearer {TOKEN}"})
    prices = (line for line in connection.getresponse() if line.startswith(b"data:"))
    assert len(list(islice(prices, len(OWN_VALUES)))) == len(OWN_VALUES)
    connection.close()


class Probe(NamedTuple):
    name: str
    request: Callable[[Running], None]
    period_s: float


PRICE = Probe("one price", one_price, 0.02)
ARRAY = Probe("an array of 200 kB", small_array, 0.2)
STREAM = Probe("a stream of 2,000 prices", catch_up, 0.4)


def times_while(goes_on: Callable[[], bool], probe: Probe, server: Running) -> list[float]:
    """Requests start on a fixed beat and are timed from it, so a stall counts for all that it delays."""

    def timed(due_s: float) -> float:
        probe.request(server)
        return time.perf_counter() - due_s

    requests = []
    with ThreadPoolExecutor(64) as threads:
        due_s = time.perf_counter()
        while goes_on():
            requests.append(threads.submit(timed, due_s))
            due_s += probe.period_s
            time.sleep(max(due_s - time.perf_counter(), 0))
    return sorted(request.result() for request in requests)


def connect(server: Running, request: str, body: bytes = b"", length: int | None = None) -> socket.socket:
    head = f"{request} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {OTHER_TOKEN}\r\n"
    client = socket.create_connection(("127.0.0.1", server.port))
    client.sendall(f"{head}Content-Length: {length or len(body)}\r\n\r\n".encode() + body)
    return client


def exchange(server: Running, request: str, body: bytes = b"") -> None:
    with connect(server, request, body) as client:
        reply = http.client.HTTPResponse(client)
        reply.begin()
        assert reply.status == 200, reply.read()
        reply.read()


def store(state: str, events: Iterable[dict[str, Any]], market: str = "heavy") -> None:
    async def send() -> None:
        waiting = iter(events)
        async with Engine(state, shared=True) as engine:
            while batch := list(islice(waiting, 2000)):
                await engine.submit_many(batch, market=market)

    asyncio.run(send())


class Site:
    """A state file with the lone tenant's market, and the servers that a case starts on it."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.state = str(folder / "state.db")
        self._folder, self._stack = folder, stack
        store(self.state, [*OWN_BUYERS, *(new_dataset() for _ in OWN_VALUES)], "lone")

    def serve(self) -> Running:
        server = self._stack.enter_context(running(self._folder, self.state))
        one_price(server)
        return server


Case = tuple[Running, Probe, Callable[[], object]]  # the lone tenant's server, and what the neighbour does


def long_array(site: Site) -> Callable[[Running], None]:
    events = list(generate(1000, 200_000, 1, 3))
    store(site.state, [ADAPTIVE, *events[:1000]])
    body = orjson.dumps([{"id": event["id"], "values": event["values"]} for event in events[1000:]])
    return lambda server: exchange(server, f"POST {HEAVY}/events", body)


def array(site: Site) -> Case:
    """an array of 200,000 datasets under `adaptive`"""
    send, server = long_array(site), site.serve()
    return server, PRICE, partial(send, server)


def replica(site: Site) -> Case:
    """the same, on another replica of the file"""
    send = long_array(site)
    return site.serve(), PRICE, partial(send, site.serve())


def quotes(site: Site) -> Case:
    """200 connections that ask for quotes, by topic among 10,000 buyers under `adaptive`"""
    events = list(generate(10_000, 1, 1))
    store(site.state, [ADAPTIVE, *events[:-1]])
    server = site.serve()

    def ask(end_s: float) -> None:
        while time.monotonic() < end_s:
            exchange(server, f"POST {HEAVY}/quote", orjson.dumps(events[-1]))

    def flood() -> None:
        with ThreadPoolExecutor(200) as threads:
            list(threads.map(ask, [time.monotonic() + WATCH_S] * 200))

    exchange(server, f"GET {HEAVY}")
    return server, PRICE, flood


def stalled(site: Site) -> Case:
    """eight uploads that stall"""
    server = site.serve()

    def stall() -> None:
        with ExitStack() as stack:
            for _ in range(8):
                stack.enter_context(connect(server, f"POST {HEAVY}/events", b" " * 2**17, length=2**24))
            time.sleep(WATCH_S)

    return server, ARRAY, stall


def streams(site: Site) -> Case:
    """500 streams that are catching up"""
    store(site.state, generate(100, 100_000, 1, 3))
    server = site.serve()

    def follow() -> None:
        selector, end_s = selectors.DefaultSelector(), time.monotonic() + 2 * WATCH_S
        for number in range(500):
            client = connect(server, f"GET {HEAVY}/prices?after={number * 7}")
            selector.register(client, selectors.EVENT_READ, client)
        while time.monotonic() < end_s:
            for key, _ in selector.select(0.1):
                key.data.recv(2**20)

    return server, STREAM, follow


def unread(site: Site) -> Case:
    """30 clients that send 20 MB each, and never read the answer"""
    server = site.serve()

    def send(client: int) -> socket.socket:
        events = [{"id": f"{client}-{n}", "values": {}, "meta": {"text": "x" * 1000}} for n in range(20_000)]
        return connect(server, f"POST {HEAVY}/events", orjson.dumps(events))

    def send_all() -> None:
        threads = ThreadPoolExecutor(30)
        clients = [threads.submit(send, client) for client in range(30)]
        time.sleep(3 * WATCH_S)
        assert any(client.done() for client in clients)

    return server, PRICE, send_all


def idle(site: Site) -> Case:
    """an idle replica that must catch up on 180,000 datasets"""
    events = generate(150_000, 180_001, 1, 3)  # with so many buyers, no snapshot falls among those
    store(site.state, islice(events, 150_000))
    server, idler = site.serve(), site.serve()
    exchange(idler, f"GET {HEAVY}")
    for _ in range(18):
        exchange(server, f"POST {HEAVY}/events", orjson.dumps(list(islice(events, 10_000))))
    return server, PRICE, partial(exchange, idler, f"POST {HEAVY}/events", orjson.dumps(next(events)))


def load_after(site: Site, ending: signal.Signals) -> Case:
    first = site.serve()
    exchange(first, f"POST {HEAVY}/events", orjson.dumps([REPORTED, *generate(10_000, 16_000, 1)]))
    first.process.send_signal(ending)
    first.process.wait()
    server = site.serve()
    return server, PRICE, partial(exchange, server, f"GET {HEAVY}")


def restart(site: Site) -> Case:
    """loading 16,000 datasets by topic among 10,000 buyers under `adaptive`, after a clean stop"""
    return load_after(site, signal.SIGTERM)


def crash(site: Site) -> Case:
    """the same, after a crash"""
    return load_after(site, signal.SIGKILL)


@contextmanager
def acting(neighbour: Callable[[], object]) -> Iterator[Callable[[], bool]]:
    """In a process of its own, which ends as soon as the neighbour is done. Gives a test of that."""
    context = multiprocessing.get_context("fork")
    done = context.Event()

    def act() -> None:
        neighbour()
        done.set()

    process = context.Process(target=act)
    process.start()

    def goes_on() -> bool:
        if done.is_set():
            process.kill()
        return process.is_alive()

    yield goes_on
    process.join()
    assert done.is_set(), "the neighbour failed"


def for_a_while(seconds: float) -> Callable[[], bool]:
    end_s = time.monotonic() + seconds
    return lambda: time.monotonic() < end_s


def measure(case: Callable[[Site], Case]) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        server, probe, neighbour = case(Site(Path(folder), stack))
        os.sync()  # or the disk may still be busy with the setting up, which would flatter the ratio
        times_while(for_a_while(WATCH_S), probe, server)
        alone = times_while(for_a_while(WATCH_S), probe, server)
        with acting(neighbour) as goes_on:
            beside = times_while(goes_on, probe, server)
        alone_ms, beside_ms = (times[int(len(times) * 0.99)] * 1e3 for times in (alone, beside))
        figures = f"{alone_ms:,.1f}", f"{beside_ms:,.1f}", f"{beside_ms / alone_ms:,.1f}x"
        lasted_s, peak_mib = len(beside) * probe.period_s, server.sizes_mib()[0]
        return [str(case.__doc__), probe.name, *figures, f"{lasted_s:.1f}", f"{peak_mib:,.0f}"]


def main() -> None:
    print_machine()
    cases = array, replica, quotes, stalled, streams, unread, idle, restart, crash
    chosen = [case for case in cases if not sys.argv[1:] or case.__name__ in sys.argv[1:]]
    header = ["neighbour", "the lone tenant asks for", "p99 alone (ms)", "p99 beside it (ms)", "ratio"]
    print_table("A lone tenant", [*header, "lasted (s)", "peak memory (MiB)"], map(measure, chosen))


if __name__ == "__main__":
    main()
