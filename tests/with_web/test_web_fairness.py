"""No token holds up another, and every wait ends. The tests count and order things, and time nothing."""

import asyncio
import json
import threading
import time
from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from datapricer import Engine
from datapricer.journal import Undone, patience
from datapricer.journal.sqlite import SqliteJournal
from datapricer.ledger import look_ups, recovery
from datapricer.market import handlers, reads
from datapricer.views.notes import rows
from datapricer_adapters.web import app, create_app, replies, server, site
from peers import eventually
from web import ONLY_EU, OPERATOR, READER, RIGHTS, SHOP, bearer, hosted, prices_of

EU = "/v1/markets/eu"
POST = f"POST /v1/markets/default/events HTTP/1.1\nHost: x\nAuthorization: Bearer {OPERATOR}\n"
GET = "GET /v1/markets/default/{} HTTP/1.1\nHost: x\nAuthorization: Bearer " + OPERATOR + "\n\n"


def datasets(count, text="", name=""):
    return [{"id": f"{name}{n}", "values": {}, "meta": {"text": text}} for n in range(count)]


async def other_tenant(api, events=SHOP, token=ONLY_EU):
    reply = await api.post(f"{EU}/events", json=events, headers=bearer(token))
    assert reply.status_code == 200, reply.text


@asynccontextmanager
async def sent(api, requests):
    """Connections whose clients read only when the test does."""
    connections = [await api.raw(request) for request in requests]
    try:
        yield [reader for reader, _ in connections]
    finally:
        for _, writer in connections:
            writer.transport.abort()


def post(events):
    body = json.dumps(events)
    return f"{POST}Content-Length: {len(body)}\n\n{body}"


@pytest.fixture
def slow_default(monkeypatch):
    """Each dataset of the default market takes 10 ms, until the test says that it has seen enough."""
    real, begun, enough = handlers.apply, threading.Event(), threading.Event()

    def apply(market, event, earlier):
        if market.name == "default" and event.type == "dataset":
            begun.set()
            enough.wait(0.01)
        return real(market, event, earlier)

    monkeypatch.setattr(handlers, "apply", apply)
    return begun, enough


@pytest.mark.parametrize("beside", ["another token", "the same token", "another replica"])
async def test_a_long_array_leaves_turns_for_other_markets(state, slow_default, beside):
    begun, enough = slow_default
    async with AsyncExitStack() as stack:
        engines = [await stack.enter_async_context(Engine(state, shared=True)) for _ in range(2)]
        api, replica = [await stack.enter_async_context(hosted(engine)) for engine in engines]
        await api.post("events", json={"type": "settings", "id": "s", "policy": "adaptive"})
        long = asyncio.create_task(api.post("events", json=datasets(3000)))
        await asyncio.to_thread(begun.wait, 60)
        lone = replica if beside == "another replica" else api
        await other_tenant(lone, token=OPERATOR if beside == "the same token" else ONLY_EU)
        await lone.read("/readyz")
        assert not long.done()
        enough.set()
        assert [answer["seq"] for answer in (await long).json()] == list(range(2, 3002))


async def test_submit_many_keeps_its_one_commit(state, commits):
    async with Engine(state, shared=True) as engine:
        await engine.submit_many([json.dumps(datasets(5000))])
    assert commits.sizes == [5000]


async def test_a_flood_of_dear_calls_holds_up_only_its_own_token(state, monkeypatch):
    real, done = reads.quote, []
    monkeypatch.setattr(reads, "quote", lambda *given: done.append(time.sleep(0.02)) or real(*given))
    quote = post({"values": {}}).replace("/events", "/quote")
    async with Engine(state) as engine, hosted(engine) as api, sent(api, [quote] * 100) as readers:
        await eventually(lambda: len(done) > 2)
        await other_tenant(api)
        assert len(done) < 80
        assert {await reader.readline() for reader in readers} == {b"HTTP/1.1 200 OK\r\n"}


async def test_a_call_that_waits_too_long_for_the_engine_gets_503_and_is_not_done(
    state, commits, monkeypatch
):
    monkeypatch.setattr(patience, "TENANT_WAIT_S", 0.1, raising=False)
    async with Engine(state) as engine, hosted(engine) as api:
        commits.hold()
        own = asyncio.create_task(engine.submit(SHOP[0]))
        await commits.held()
        reply = await api.post("events", json=SHOP[1])
        commits.gate.set()
        assert (reply.status_code, (await own).seq, await engine.buyer_ids()) == (503, 1, ["larkfield"])


STALLED = f"{POST}Content-Length: {2**20}\n\n{' ' * 2**17}"


async def test_stalled_uploads_hold_up_only_their_own_token(api, monkeypatch):
    monkeypatch.setattr(patience, "TENANT_WAIT_S", 0.2, raising=False)
    monkeypatch.setattr(site, "_BODY_S", 600)
    async with sent(api, [STALLED] * 8):
        await api.read("/readyz")
        await other_tenant(api, datasets(200, "x" * 1000))
        assert (await api.post("events", json=datasets(200, "x" * 1000))).status_code == 503
    await eventually(lambda: api.site.large_bodies._free == 8)


@pytest.mark.parametrize("part", [STALLED, f"{POST}Content-Length: 9\n\n{{"], ids=["large", "small"])
async def test_a_body_that_stalls_gets_408(api, part, monkeypatch):
    monkeypatch.setattr(site, "_BODY_S", 0.1)
    async with sent(api, [part]) as [reader]:
        assert (await reader.read()).startswith(b"HTTP/1.1 408")


async def test_a_connection_that_never_finishes_a_head_is_closed(api, monkeypatch):
    monkeypatch.setattr("datapricer_adapters.web.connections.IDLE_S", 0.1)
    async with sent(api, ["", POST]) as readers:
        assert [await reader.read() for reader in readers] == [b"", b""]


def test_an_idle_connection_outlasts_those_of_proxies():
    assert server.Server(None).config.timeout_keep_alive > 600


async def test_a_client_that_does_not_read_its_answer_is_dropped(api, engine, monkeypatch, caplog):
    monkeypatch.setattr(replies, "UNREAD_S", 0.2, raising=False)
    monkeypatch.setattr(replies, "_send_in_time", lambda send, message: send(message), raising=False)
    async with sent(api, [post(datasets(20, "x" * 2**20))]) as [reader]:
        assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
        await eventually(lambda: api.site.large_bodies._free == 8)
        assert len(await read_rest(reader)) < 20 * 2**20
    assert ((await engine.totals()).datasets, caplog.messages) == (20, [])


async def read_rest(reader):
    try:
        return await reader.read()
    except ConnectionResetError:
        return b""


@pytest.mark.parametrize("path", ["datasets", "prices"])
async def test_a_mounted_app_gives_up_on_a_client_that_does_not_read(engine, path, monkeypatch):
    monkeypatch.setattr(replies, "UNREAD_S", 0.05, raising=False)
    await engine.submit_many(datasets(3, "x" * 2**20))
    sizes = []

    async def send(message):
        sizes.append(len(message.get("body", b"")))
        if len(sizes) > 2:
            await asyncio.Event().wait()

    scope = {
        "type": "http",
        "method": "GET",
        "path": f"/v1/markets/default/{path}",
        "query_string": b"after=0",
    }
    scope["headers"] = [(b"authorization", f"Bearer {READER}".encode())]
    await create_app(engine, RIGHTS)(scope, asyncio.Event().wait, send)
    assert (len(sizes), max(sizes)) == (3, 2**16)


async def test_unread_pages_take_only_so_much_memory_and_only_their_own_tokens(api, engine, monkeypatch):
    monkeypatch.setattr(app, "_UNSENT_BYTES", 2**20, raising=False)
    await engine.submit_many(datasets(1, "x" * 20 * 2**20))
    async with sent(api, [GET.format("datasets")]) as [reader]:
        assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"
        assert (await api.get("datasets")).status_code == 503
        assert (await api.get("datasets", headers=bearer(READER))).status_code == 200
        assert (await api.get("")).status_code == 200
    await eventually(lambda: not api.site.unsent_bytes.total())


async def test_streams_that_catch_up_hold_up_only_their_own_token(state, monkeypatch):
    pages = []
    for method in ("listed", "after_seq"):
        real = getattr(SqliteJournal, method)
        monkeypatch.setattr(SqliteJournal, method, lambda *given, real=real: pages.append(1) or real(*given))
    async with Engine(state) as engine, hosted(engine) as api:
        await engine.submit_many(datasets(20_000))
        await engine.submit_many(datasets(3000), market="eu")
        async with sent(api, [GET.format(f"prices?after={n}") for n in range(100)]) as readers:
            for reader in readers:
                await reader.readline()
            async with api.stream("GET", f"{EU}/prices?after=0", headers=bearer(ONLY_EU)) as reply:
                prices, before = prices_of(reply), len(pages)
                assert [(await anext(prices))[0] for _ in range(3000)] == list(range(1, 3001))
                assert len(pages) - before < 300  # in one queue, each of its 6 pages waits for 100


async def test_slow_reads_hold_up_only_their_own_token(api, engine, monkeypatch):
    for market in ("default", "eu"):
        await engine.submit_many(SHOP, market=market)
    real, gate, waiting = look_ups.all_prices, threading.Event(), []

    def all_prices(journal, market, *rest):
        if market == "default":
            waiting.append(1)
            assert gate.wait(60)
        return real(journal, market, *rest)

    monkeypatch.setattr(look_ups, "all_prices", all_prices)
    path = "datasets/storm-tracks/explanation"
    slow = [asyncio.create_task(api.get(path)) for _ in range(10)]
    try:
        await eventually(lambda: len(waiting) >= 2)
        assert (await api.get(f"{EU}/{path}", headers=bearer(ONLY_EU))).status_code == 200
    finally:
        gate.set()
    assert {reply.status_code for reply in await asyncio.gather(*slow)} == {200}


async def test_a_long_rebuilding_is_done_once_and_holds_up_no_other_token(api, engine, monkeypatch):
    monkeypatch.setattr(rows, "WIDEST", 0)
    for market in ("default", "eu"):
        await engine.submit_many(SHOP, market=market)
    real, gate, waiting = recovery.rebuild, threading.Event(), []

    def rebuild(journal, market, *rest):
        if market == "default":
            waiting.append(1)
            assert gate.wait(60)
        return real(journal, market, *rest)

    monkeypatch.setattr(recovery, "rebuild", rebuild)
    path = "datasets/storm-tracks/explanation"
    slow = [asyncio.create_task(api.get(path)) for _ in range(10)]
    try:
        await eventually(lambda: waiting)
        assert (await api.get(f"{EU}/{path}", headers=bearer(ONLY_EU))).status_code == 200
        assert (await api.get("datasets")).status_code == 200
    finally:
        gate.set()
    assert {reply.status_code for reply in await asyncio.gather(*slow)} == {200}
    assert len(waiting) == 1


async def test_a_batch_that_is_always_undone_is_given_up_with_its_cause(state, monkeypatch, caplog):
    attempts = []

    def commit(*_):
        attempts.append(time.sleep(0.01))  # longer than a turn
        raise Undone("the server was restarted")

    async with Engine(state, shared=True) as engine, hosted(engine) as api:
        monkeypatch.setattr(SqliteJournal, "commit", commit)
        assert (await api.post("events", json=SHOP[0])).status_code == 503
    assert (len(attempts), caplog.messages) == (5, ["the server was restarted"])
