"""`datapricer web`: durable prices against an echo, and the console's views in a small and a huge market.

It needs the load generator wrk. `api.py prices` or `api.py views` runs one half.
"""

import asyncio
import gc
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from random import Random
from statistics import median

import orjson
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from datapricer import Engine
from datapricer_adapters.logs.generate import generate
from datapricer_adapters.web.server import Server, listen, loop_factory
from harness import print_machine, print_table
from servers import TOKEN, Running, running

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from postgres import Postgres

MARKET = "/v1/markets/default"
CONNECTIONS, ROUNDS, ROUND_S = 64, 15, 2

# Each request is a new dataset: the run's name and a number make its id.
SCRIPT = """
local rests, number, name = {}, 0
function init(args)
  name = args[2]
  for line in io.lines(args[1]) do rests[#rests + 1] = line end
end
function request()
  number = number + 1
  local body = '{"id":"' .. name .. '-' .. (10000000 + number) .. '",' .. rests[number % #rests + 1]
  return wrk.format("POST", nil, nil, body)
end
"""


def serve_echo(port: int) -> None:
    """The same framework, server and settings, with no token, parsing, pricing or disk."""

    async def echo(request: Request) -> Response:
        return Response(await request.body(), media_type="application/json")

    app = Starlette(routes=[Route("/v1/markets/{market}/events", echo, methods=["POST"])])
    gc.freeze()  # as the command does
    gc.set_threshold(20_000)
    with asyncio.Runner(loop_factory=loop_factory()) as runner:
        runner.run(Server(app).serve([listen("127.0.0.1", port)]))


def load(server: Running, folder: Path, name: str) -> tuple[int, float, str]:
    """The requests, their rate, and the 99th percentile of their times."""
    command = [
        "wrk",
        "-t1",
        f"-c{CONNECTIONS}",
        f"-d{ROUND_S}",
        "--latency",
        "-s",
        str(folder / "script.lua"),
    ]
    command += ["-H", f"Authorization: Bearer {TOKEN}", f"http://127.0.0.1:{server.port}{MARKET}/events"]
    shown = subprocess.check_output([*command, "--", str(folder / "rests"), name], text=True)
    found = re.search(r"99%\s+(\S+)\s+(\d+) requests.*Requests/sec:\s+(\S+)", shown, re.DOTALL)
    assert found, shown
    assert not re.search("Non-2xx|Socket errors", shown), shown
    return int(found[2]), float(found[3]), found[1]


@contextmanager
def streaming(server: Running, clients: int) -> Iterator[None]:
    """Clients of the stream who read no price."""
    request = f"GET {MARKET}/prices HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode()
    with ExitStack() as stack:
        for _ in range(clients):
            (client := stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))).sendall(
                request
            )
            assert client.recv(12) == b"HTTP/1.1 200"
        yield


def prices(folder: Path) -> None:
    events = list(generate(1000, 2000, 0, 12))
    buyers = [buyer | {"budget": 10**9} for buyer in events[:1000]]  # so that every price charges someone
    rests = (orjson.dumps({"values": event["values"]})[1:] for event in events[1000:])
    (folder / "rests").write_bytes(b"\n".join(rests))
    (folder / "script.lua").write_text(SCRIPT)
    with ExitStack() as stack:
        stack.callback((postgres := Postgres(durable=True)).remove)
        cases = {
            "echo": (None, 0),
            "a file": (str(folder / "a.db"), 0),
            "PostgreSQL": (postgres.start().url(), 0),
            "a file, with 500 streams that nobody reads": (str(folder / "b.db"), 500),
        }
        servers = {name: stack.enter_context(running(folder, state)) for name, (state, _) in cases.items()}
        results: dict[str, list[tuple[int, float, str]]] = {name: [] for name in cases}
        for server in servers.values():
            server.ask(f"{MARKET}/events", buyers)
        for number in range(ROUNDS):
            for name, server in servers.items():
                with streaming(server, cases[name][1]):
                    results[name].append(load(server, folder, f"run{number}"))
        rows = []
        for name, runs in results.items():
            if name != "echo":
                assert servers[name].ask(MARKET)[0]["datasets"] >= sum(run[0] for run in runs)
            _, rate, slow = sorted(runs, key=lambda run: run[1])[ROUNDS // 2]
            ratio = median(run[1] / echo[1] for run, echo in zip(runs, results["echo"], strict=True))
            rows.append([name, f"{rate:,.0f}", f"{ratio:.2f}x", slow, f"{servers[name].sizes_mib()[0]:,.0f}"])
    header = ["server", "requests a second", "of the echo", "99th percentile", "peak memory (MiB)"]
    print_table(f"One dataset a request, from {CONNECTIONS} connections", header, rows)


async def fill(state: str, buyers: int, datasets: int) -> dict[str, list[str]]:
    """Returns a sample of its ids."""
    events, ids = generate(buyers, datasets, 0, 12), {"buyer": [], "dataset": []}
    async with Engine(state) as engine:
        while batch := list(islice(events, 5000)):
            await engine.submit_many(batch)
            for event in batch:
                ids[event.get("type", "dataset")].append(event["id"])
    return {kind: Random(0).sample(own, 200) for kind, own in ids.items()}


def view_requests(ids: dict[str, list[str]], number: int) -> dict[str, tuple[str, object]]:
    """What the console and other clients ask for, each time about other ids."""
    buyer, dataset = ids["buyer"][number], ids["dataset"][number]
    rows = [(id, str(100 + 7 * at)) for at, id in enumerate(Random(number).sample(ids["buyer"], 12))]
    return {
        "overview": ("/console/default/glance", None),
        "newest datasets": (f"{MARKET}/datasets?order=newest&limit=25", None),
        "search for a dataset": (f"{MARKET}/datasets?limit=25&prefix={dataset[:3]}", None),
        "a dataset": (f"/console/default/datasets/-?limit=15&runners_up=3&id={dataset}", None),
        "search for a buyer": (f"{MARKET}/buyers?limit=25&prefix={buyer[:3]}", None),
        "a buyer": (f"/console/default/buyers/-?id={buyer}", None),
        "try a dataset": ("/console/default/preview", {"rows": rows}),
        "API: the first page of datasets": (f"{MARKET}/datasets", None),
        "API: an explanation": (f"{MARKET}/datasets/{ids['dataset'][-number]}/explanation", None),
    }


def views(folder: Path) -> None:
    with ExitStack() as stack:
        markets = []
        for name, (buyers, datasets) in {"small": (1000, 1000), "huge": (10**5, 10**6)}.items():
            ids = asyncio.run(fill(state := str(folder / f"{name}.db"), buyers, datasets))
            server = stack.enter_context(running(folder, state))
            while server.ask("/console/default/glance")[0]["covered"] < 1:
                time.sleep(0.5)
            markets.append((server, ids))
        times: dict[str, list[list[float]]] = {}
        for number in range(200):
            for side, (server, ids) in enumerate(markets):
                for name, request in view_requests(ids, number).items():
                    times.setdefault(name, [[], []])[side].append(server.ask(*request)[1])
    medians = {name: list(map(median, sides)) for name, sides in times.items()}
    print_table(
        "A view, with 1,000 datasets and buyers, and with 1,000,000 datasets and 100,000 buyers",
        ["view", "small (ms)", "huge (ms)", "huge over small"],
        ([name, f"{a * 1e3:.2f}", f"{b * 1e3:.2f}", f"{b / a:.1f}x"] for name, (a, b) in medians.items()),
    )


def main() -> None:
    if sys.argv[1:2] == ["echo"]:
        return serve_echo(int(sys.argv[2]))
    if not shutil.which("wrk"):
        sys.exit("not installed: apt-get install wrk")
    print_machine()
    for part in (prices, views):
        if sys.argv[1:] in ([], [part.__name__]):
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
