"""What docs/proxies.md says: its configuration on a real nginx, sub-paths, and an app in another's server."""

import asyncio
import json
import os
import re
import shutil
import subprocess
from contextlib import aclosing, asynccontextmanager
from urllib.parse import quote, urljoin

import pytest
import trustme
import uvicorn
from fastapi import FastAPI

from brokers import PATIENCE_S, free_port, listening, wait_for
from datapricer import MAX_EVENT_BYTES
from datapricer_adapters.web import create_app
from datapricer_adapters.web.server import listen, url_of
from datapricer_adapters.web.upgrades import Http
from support import ROOT, blocks, lacking
from web import ODD_IDS, RIGHTS, SHOP, Client, prices_of

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
OFFER = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}

# One process, which writes only in its own folder.
AROUND = """
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    include datapricer.conf;
}
"""


def configure(folder, *, port, upstream):
    """The page's configuration, with only its addresses and its certificate's folder changed."""
    [(_, config)] = blocks(ROOT / "docs" / "proxies.md", "nginx")
    config = config.replace("listen 443", f"listen 127.0.0.1:{port}")
    config = config.replace("127.0.0.1:8750", upstream)
    config = config.replace("/etc/ssl/shop.example", str(folder))
    (folder / "datapricer.conf").write_text(config)
    (folder / "nginx.conf").write_text(AROUND)
    certificate = trustme.CA().issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(folder / "fullchain.pem")
    certificate.private_key_pem.write_to_path(folder / "privkey.pem")


@pytest.fixture
async def front(api, tmp_path):
    """An operator's client of nginx, which is in front of `api`."""
    if not NGINX:
        lacking("nginx-light")
    port = free_port()
    configure(tmp_path, port=port, upstream=api.url.removeprefix("http://").rstrip("/"))
    nginx = subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf"])
    try:
        wait_for(lambda: listening(port) or nginx.poll() is not None)
        assert nginx.poll() is None
        async with Client(f"https://127.0.0.1:{port}/pricing/") as client:
            yield client
    finally:
        nginx.kill()
        nginx.wait(PATIENCE_S)


async def address_in_document(client, seen_at):
    """As a tool resolves it, if it has fetched the document from under `seen_at`."""
    [server] = (await client.read("/openapi.json"))["servers"]
    return urljoin(f"{seen_at}openapi.json", server["url"]).removesuffix("/") + "/"


async def test_behind_nginx_the_document_and_the_console_keep_the_prefix(front):
    assert await address_in_document(front, seen_at=front.url) == front.url
    page = await front.get("/")
    links = re.findall('(?:href|src)="(.*?)"', page.text)
    assert links
    for link in links:
        assert urljoin(front.url, link) == front.url + link
        assert (await front.get(f"/{link}")).status_code == 200


async def test_nginx_passes_odd_ids_and_queries_as_they_are(front, engine):
    await engine.submit_many({"id": id, "values": {}} for id in ODD_IDS)
    for id in ODD_IDS:
        assert (await front.read("datasets/-", id=id))["id"] == id
        if id not in ("..", ".", "a\0b"):
            assert (await front.read(f"datasets/{quote(id, safe='')}"))["id"] == id


async def test_nginx_takes_the_largest_message_and_no_more(front):
    largest = json.dumps(SHOP[0]).encode().ljust(MAX_EVENT_BYTES)
    assert (await front.post("events", content=largest)).json()["seq"] == 1
    assert (await front.post("events", content=largest + b" ")).status_code == 413


async def test_nginx_passes_each_price_of_an_open_stream(front, engine):
    await engine.submit_many(SHOP)
    resume = {"Last-Event-ID": "2"}
    async with front.stream("GET", "prices", headers=resume) as reply, aclosing(prices_of(reply)) as prices:
        assert (await anext(prices))[1]["id"] == "storm-tracks"
        await engine.price("tolls", values={"larkfield": 80})
        assert (await anext(prices))[1]["id"] == "tolls"


async def test_nginx_keeps_one_connection_to_the_server_also_after_offers_of_http_2(front, monkeypatch):
    connections = []
    connection_made = Http.connection_made

    def count(protocol, transport):
        connections.append(protocol)
        connection_made(protocol, transport)

    monkeypatch.setattr(Http, "connection_made", count)
    replies = [await front.post("events", json=event, headers=OFFER) for event in SHOP]
    assert [reply.json()["seq"] for reply in replies] == [1, 2, 3]
    assert len(connections) == 1


@asynccontextmanager
async def on_uvicorn(engine, mount, **options):
    """A client of the app on a host's own server. It sends what would be left after a proxy."""
    app = create_app(engine, RIGHTS)
    if mount:
        host = FastAPI()
        host.mount(mount, app)
        app = host
    server = uvicorn.Server(uvicorn.Config(app, lifespan="off", log_config=None, **options))
    with listen("127.0.0.1", 0) as listener:
        url = urljoin(url_of(listener), quote(f"{mount}/"))
        running = asyncio.create_task(server.serve([listener]))
        try:
            async with Client(url) as client:
                yield client
        finally:
            server.should_exit = True
            await running


@pytest.mark.parametrize(
    ("root_path", "mount", "public"),
    [
        ("", "", "/"),
        ("", "", "/taken/off/"),
        ("/shop", "", "/shop/"),
        ("", "/pricing", "/pricing/"),
        ("", "/50% off", "/50%25%20off/"),
        ("/shop", "/pricing", "/shop/pricing/"),
    ],
)
async def test_the_document_gives_the_address_that_clients_see(engine, root_path, mount, public):
    await engine.price("a/b", values={})
    seen_at = f"https://shop.example{public}"
    async with on_uvicorn(engine, mount, root_path=root_path) as client:
        assert await address_in_document(client, seen_at) == seen_at
        assert (await client.read("datasets/a%2Fb"))["id"] == "a/b"


async def test_a_mounted_app_on_h11_gets_the_body_of_an_offer(engine):
    async with on_uvicorn(engine, "/pricing", http="h11") as client:
        replies = [await client.post("events", json=event, headers=OFFER) for event in SHOP]
    assert [reply.json()["seq"] for reply in replies] == [1, 2, 3]
