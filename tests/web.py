"""The web app on a real port: in this process, or as a command."""

import asyncio
import re
import signal
import subprocess
from contextlib import asynccontextmanager

import httpx

from brokers import PATIENCE_S, wait_for
from datapricer_adapters.web.server import listen, serving, url_of
from datapricer_adapters.web.site import Site
from datapricer_adapters.web.tokens import Tokens
from support import COMMAND, exact

OPERATOR, READER, ONLY_EU = (letter * 20 for letter in "ore")
RIGHTS = {OPERATOR: "operator", READER: "reader", ONLY_EU: "operator eu"}

SHOP = [
    {"type": "buyer", "id": "larkfield", "budget": 1500},
    {"type": "buyer", "id": "heronbay", "budget": 400},
    {"id": "storm-tracks", "values": {"larkfield": 620, "heronbay": 480}},
]
ODD_IDS = [
    *("a/b", "a/explanation", "a%2Fb", "50%", "a b+c", "a?b#c&d=e", "-", "..", ".", "/", "a\nb", "a\0b"),
    *("<img src=x onerror=alert(1)>", "'; DROP TABLE entries; --", "_%", "Ünï", "\U0010ffff", "\u202eabc"),
    "x" * 256,
]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


class Client(httpx.AsyncClient):
    """Paths that do not start with a slash are those of the default market."""

    def __init__(self, url, token=OPERATOR):
        super().__init__(headers=bearer(token), trust_env=False, timeout=PATIENCE_S, verify=False)
        self.url = url

    def build_request(self, method, url, **options):
        path = url[1:] if url.startswith("/") else f"v1/markets/default/{url}".rstrip("/")
        return super().build_request(method, self.url + path, **options)

    async def read(self, path, **query):
        reply = await self.get(path, params=query or None)
        assert reply.status_code == 200, reply.text
        return exact(reply.text)

    async def pages(self, path, name, **query):
        items, page = [], {"next": ""}
        while page["next"] is not None:
            page = await self.read(path, **query, cursor=page["next"])
            items += page[name]
        return items

    async def raw(self, request):
        """A connection on which these bytes have been sent."""
        reader, writer = await asyncio.open_connection("127.0.0.1", httpx.URL(self.url).port)
        writer.write(request.replace("\n", "\r\n").encode())
        return reader, writer


@asynccontextmanager
async def hosted(engine, port=0, **options):
    site = Site(engine, Tokens.of(RIGHTS), **options)
    with listen("127.0.0.1", port) as listener:
        async with serving(site, listener), Client(url_of(listener)) as client:
            client.site = site
            yield client


async def prices_of(reply):
    """Of a stream: each id with its price answer."""
    async for line in reply.aiter_lines():
        if line.startswith("id: "):
            seq = int(line[4:])
        elif line.startswith("data: "):
            yield seq, exact(line[6:])


class Launched:
    """`datapricer web` or `demo` in a process of its own."""

    def __init__(self, folder, number, arguments, **options):
        self.out, self.err = folder / f"web-out-{number}", folder / f"web-err-{number}"
        command = [*COMMAND, *map(str, arguments), "--listen", "127.0.0.1:0"]
        with self.out.open("wb") as out, self.err.open("wb") as err:
            self.process = subprocess.Popen(command, stdout=out, stderr=err, **{"cwd": folder} | options)

    def client(self):
        wait_for(lambda: "Ctrl-C" in self.out.read_text() or self.process.poll() is not None, 200)
        assert self.process.poll() is None, self.err.read_text()
        token = re.search(r"#token=(\w+)", shown := self.out.read_text())
        return Client(re.search(r"http://[\d.:]+/", shown)[0], token[1] if token else OPERATOR)

    def end(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(PATIENCE_S)
