"""The HTTP routes, over real connections."""

import asyncio
import json
import os
import random
import re
import shutil
import subprocess
import sys
from contextlib import asynccontextmanager
from decimal import Decimal
from urllib.parse import quote

import pytest
from fastapi import FastAPI

from datapricer import MAX_EVENT_BYTES, Engine, json_schema
from datapricer.browsing import follower
from datapricer_adapters.web import create_app
from datapricer_adapters.web.api import OPERATIONS
from datapricer_adapters.web.console import OPERATIONS as CONSOLE_OPERATIONS
from datapricer_adapters.web.server import Server, listen, url_of
from datapricer_adapters.web.tokens import Tokens
from model import random_events
from support import exact
from web import ODD_IDS, ONLY_EU, OPERATOR, READER, RIGHTS, SHOP, Client, bearer, hosted

POST_HEAD = f"POST /v1/markets/default/events HTTP/1.1\nHost: x\nAuthorization: Bearer {OPERATOR}\n"


@asynccontextmanager
async def closed_after(engine):
    try:
        yield
    finally:
        await engine.close()


@pytest.fixture(params=["memory", "file", "postgres"])
async def anywhere(request, state):
    """A client of a server on each kind of journal."""
    if request.param == "postgres":
        state = request.getfixturevalue("calm_postgres").url()
    async with Engine(None if request.param == "memory" else state) as engine, hosted(engine) as client:
        yield client


async def test_a_price_is_set_looked_up_and_explained(api):
    assert (await api.post("events", json=SHOP[:2])).json()[1]["seq"] == 2
    quoted = await api.post("quote", json={"values": SHOP[2]["values"]})
    assert quoted.json() == {
        **{"market": "default", "price": 480, "revenue": 880, "buyers": 2},
        **{"reason": "priced", "policy": "greedy"},
    }
    assert (await api.read(""))["events"] == 2
    answer = (await api.post("events", json=SHOP[2])).json()
    assert (answer["price"], answer["seq"]) == (480, 3)
    assert (await api.post("events", json=SHOP[2])).json() == answer | {"duplicate": True}
    assert await api.read("datasets/storm-tracks") == answer
    assert await api.read("datasets") == {"datasets": [answer], "next": None}
    assert await api.read("/v1/markets") == {"markets": ["default"], "next": None}
    explanation = await api.read("datasets/storm-tracks/explanation")
    assert [(row["buyer"], row["paid"]) for row in explanation["payments"]] == [
        ("larkfield", 480),
        ("heronbay", 400),
    ]
    assert explanation["runners_up"] == [{"price": 620, "revenue": 620, "buyers": 1}]
    assert (await api.read("buyers/larkfield"))["residual"] == 1020


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [
        (b"{", 400, "malformed"),
        (b"", 400, "malformed"),
        (b"[1,", 400, "malformed"),
        (b"\xff", 400, "malformed"),
        (b'{"id": "storm-tracks", "values": {}}', 409, "conflict"),
        (b'{"id": "%s", "values": {}}' % (b"x" * 257), 413, "too_large"),
        (b"[" * 5000 + b"]" * 5000, 413, "too_large"),
        (b'{"id": "d", "values": {"nobody": 1}}', 422, "unknown_buyer"),
        (b'{"id": "d", "values": {}, "market": "eu"}', 422, "invalid"),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_a_rejection_has_its_status_and_stores_nothing(api, engine, body, status, code):
    await engine.submit_many(SHOP)
    reply = await api.post("events", content=body)
    assert (reply.status_code, reply.json()["type"], reply.json()["code"]) == (status, "rejected", code)
    assert (await engine.markets(), (await engine.totals()).events) == (["default"], 3)


async def test_an_array_gets_an_array_whatever_it_holds(api):
    envelope = {"specversion": "1.0", "type": "x", "id": "1"}
    for message, types in [
        ([], []),
        ([7], ["rejected"]),
        (SHOP[:1], ["applied"]),
        (envelope | {"data": SHOP[:1]}, ["applied"]),
        ([SHOP[2], envelope | {"data": SHOP[1]}, SHOP[2]], ["rejected", "applied", "price"]),
    ]:
        reply = await api.post("events", content=" " + json.dumps(message))
        assert (reply.status_code, [answer["type"] for answer in reply.json()]) == (200, types)
    assert (await api.post("events", json=envelope | {"data": SHOP[2]})).json()["price"] == 480


async def test_money_is_exact_beyond_a_float(api):
    most = "999999999999.999999"
    await api.post("events", json={"type": "buyer", "id": "b", "budget": most})
    dataset = {"id": "d", "values": {"b": most}}
    for path in ("quote", "events"):
        assert exact((await api.post(path, json=dataset)).text)["price"] == Decimal(most)
    assert (await api.read(""))["revenue"] == (await api.read("buyers/b"))["spent"] == Decimal(most)
    assert (await api.read("datasets/d/explanation"))["payments"][0]["paid"] == Decimal(most)


async def test_random_events_get_the_librarys_answers(anywhere, engine):
    events = random_events(random.Random(1), 300, markets=["default"])
    expected = [exact(answer.to_json()) for answer in await engine.submit_many(events)]
    answers = exact((await anywhere.post("events", json=events[:200])).text)
    answers += [exact((await anywhere.post("events", json=event)).text) for event in events[200:]]
    assert answers == expected
    prices = [answer for answer in answers if answer["type"] == "price" and "duplicate" not in answer]
    assert await anywhere.pages("datasets", "datasets", limit=7) == prices
    assert await anywhere.pages("datasets", "datasets", limit=7, order="newest") == prices[::-1]
    found = await anywhere.pages("datasets", "datasets", limit=3, prefix="e1")
    assert found == sorted((each for each in prices if each["id"][:2] == "e1"), key=lambda each: each["id"])
    buyers = await anywhere.pages("buyers", "buyers", limit=2)
    assert [buyer["id"] for buyer in buyers] == sorted(await engine.buyer_ids())


async def test_any_id_can_be_listed_found_and_looked_up(anywhere):
    events = [{"type": "buyer", "id": id, "budget": 100} for id in ODD_IDS]
    events += [{"id": id, "values": dict.fromkeys(ODD_IDS, 1)} for id in ODD_IDS]
    await anywhere.post("events", json=events)
    await anywhere.post("/v1/markets/defaults/events", json=SHOP)
    for kind in ("buyers", "datasets"):
        listed = await anywhere.pages(kind, kind, limit=1, prefix="")
        assert [each["id"] for each in listed] == sorted(ODD_IDS)
        for id in ODD_IDS:
            found = (await anywhere.read(kind, prefix=id))[kind]
            assert [each["id"] for each in found] == sorted(
                other for other in ODD_IDS if other.startswith(id)
            )
            assert (await anywhere.read(f"{kind}/-", id=id))["id"] == id
            assert (await anywhere.read(f"{kind}/{quote(id, '').replace('.', '%2E')}"))["id"] == id
    path = "datasets/a%2Fexplanation/explanation"
    assert [row["buyer"] for row in await anywhere.pages(path, "payments", limit=4)] == ODD_IDS


async def test_a_page_of_large_events_is_cut_short_and_goes_on(anywhere):
    await anywhere.post("events", json=[{"id": n, "values": {}, "time": "x" * 2**21} for n in range(5)])
    assert len((await anywhere.read("datasets"))["datasets"]) < 5
    for query in ({}, {"prefix": ""}):
        assert [each["id"] for each in await anywhere.pages("datasets", "datasets", **query)] == list("01234")


@pytest.mark.parametrize(
    ("path", "status", "code"),
    [
        ("datasets/none", 404, "unknown_dataset"),
        ("datasets/%FF%00", 404, "unknown_dataset"),
        ("datasets/none/explanation", 404, "unknown_dataset"),
        ("buyers/none", 404, "unknown_buyer"),
        ("/v1/markets/none", 404, "unknown_market"),
        ("/v1/markets/a.b/datasets", 404, "unknown_market"),
        ("/console/..%2Fapp.py", 404, "not_found"),
        ("events", 405, "method_not_allowed"),
        ("datasets?limit=0", 422, "invalid"),
        ("datasets?cursor=" + "9" * 19, 422, "invalid"),
        ("buyers?limit=1001", 422, "invalid"),
        ("prices?after=-1", 422, "invalid"),
    ],
)
async def test_a_bad_request_says_why(api, engine, path, status, code):
    await engine.submit_many(SHOP)
    reply = await api.get(path)
    assert (reply.status_code, reply.json()["code"]) == (status, code)


async def test_every_route_checks_the_token_its_role_and_its_market(api, engine):
    for market in ("default", "eu"):
        await engine.submit_many(SHOP, market=market)
    open_to_readers = set()
    for prefix, operations in (("/v1/markets", OPERATIONS), ("/console", CONSOLE_OPERATIONS)):
        for each in operations:
            path = prefix + each.path.format(market="default", id="storm-tracks")

            async def status(headers, method=each.method, path=path):
                request = api.build_request(method, path, params={"token": OPERATOR})
                del request.headers["authorization"]
                request.headers.update(
                    headers | {"Cookie": f"token={OPERATOR}", "Origin": "http://other.test"}
                )
                await (reply := await api.send(request, stream=True)).aclose()
                assert not [
                    name for name in reply.headers if name.startswith(("access-control", "set-cookie"))
                ]
                return reply.status_code

            for wrong in ({}, bearer(OPERATOR[:-1]), bearer(OPERATOR + "o"), {"Authorization": OPERATOR}):
                assert await status(wrong) == 401
            assert await status(bearer(ONLY_EU)) == (403 if "market" in each.path else 200)
            assert await status(bearer(OPERATOR), "OPTIONS") == 405
            if await status(bearer(READER)) != 403:
                open_to_readers.add(each.path)
    assert open_to_readers == {
        "",
        "/session",
        "/{market}/datasets",
        "/{market}/datasets/{id}",
        "/{market}/prices",
    }
    assert (
        await api.get("/console/default/datasets/storm-tracks", headers=bearer(READER))
    ).status_code == 403
    assert (await api.get("/v1/markets", headers=bearer(ONLY_EU))).json()["markets"] == ["eu"]
    smuggled = await api.post(
        "/v1/markets/eu/quote", json=SHOP[2] | {"market": "default"}, headers=bearer(ONLY_EU)
    )
    assert smuggled.status_code == 422


async def test_a_client_that_offers_http_2_is_answered(api, caplog):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    assert [(await api.post("events", json=event, headers=offer)).json()["seq"] for event in SHOP] == [
        1,
        2,
        3,
    ]
    assert caplog.messages == []


async def test_a_request_that_a_stop_gives_up_on_gets_503(engine, monkeypatch):
    monkeypatch.setattr("datapricer_adapters.web.server._DRAIN_S", 0.1)
    async with hosted(engine) as api:
        reader, writer = await api.raw(f"{POST_HEAD}Expect: 100-continue\nContent-Length: 9\n\n")
        await reader.readuntil(b"\r\n\r\n")
    assert (await reader.readline()).startswith(b"HTTP/1.1 503")
    writer.close()


async def test_a_follower_leaves_the_file_whole_and_stops_answering_if_it_is_replaced(state, tmp_path):
    async with Engine(state) as writer:
        await writer.submit_many(SHOP)
        await (following := follower(str(state))).open()
    async with closed_after(following), hosted(following) as api:
        async with Engine(shutil.copy(state, tmp_path / "copy.db")) as copy:
            assert (await copy.totals()).revenue == (await api.read(""))["revenue"] == 880
        os.replace(tmp_path / "copy.db", state)
        for path in ("/readyz", "/v1/markets", "", "buyers", "datasets/storm-tracks/explanation"):
            assert (await api.get(path)).status_code == 503


async def test_a_follower_in_a_read_only_folder_sees_a_writer_that_comes_later(state, monkeypatch):
    async with Engine(state) as writer:
        await writer.submit_many(SHOP[:2])
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)  # permissions would not stop root
        await (following := follower(str(state))).open()
    async with closed_after(following), Engine(state) as writer:
        await writer.submit(SHOP[2])
        assert (await following.totals()).revenue == 880


async def test_an_oversized_body_is_refused_before_it_is_sent(api):
    for more in ("", "Expect: 100-continue\n"):
        reader, writer = await api.raw(f"{POST_HEAD}{more}Content-Length: {MAX_EVENT_BYTES + 1}\n\n")
        assert (await reader.readline()).startswith(b"HTTP/1.1 413")
        writer.close()


async def test_a_body_of_unknown_length_is_refused_once_it_is_too_long(api):
    reader, writer = await api.raw(f"{POST_HEAD}Transfer-Encoding: chunked\n\n")
    writer.write(b"100000\r\n%s\r\n" % (b" " * 2**20) * 33)  # and never the last chunk
    assert (await reader.readline()).startswith(b"HTTP/1.1 413")
    writer.transport.abort()


@pytest.mark.parametrize("when", ["before", "after"])
async def test_a_failed_commit_is_503_and_safe_to_repeat(store, commits, when):
    async with Engine(store, shared=True) as engine, hosted(engine) as api:
        await engine.submit_many(SHOP[:2])
        commits.fail = when
        reply = await api.post("events", json=SHOP[2])
        assert (reply.status_code, reply.headers["retry-after"]) == (503, "1")
        assert (await api.post("events", json=SHOP[2])).json()["price"] == 480
        assert (await api.read(""))["revenue"] == 880


async def test_readiness_follows_the_engine(api, engine):
    assert await api.read("/readyz") == {"ready": True, "read_only": False}
    await engine.close()
    for path in ("/readyz", "", "datasets", "prices?after=0", "/console/default/glance"):
        assert (await api.get(path)).status_code == 503


async def test_the_app_is_mounted_in_anothers(engine):
    await engine.submit_many([*SHOP, {"id": "a/b", "values": {}}])
    (own := FastAPI()).mount("/shop/pricing", create_app(engine, RIGHTS))
    with listen("127.0.0.1", 0) as listener:
        running = asyncio.create_task((server := Server(own)).serve([listener]))
        async with Client(url_of(listener) + "shop/pricing/") as api:
            assert (await api.read("datasets/a%2Fb"))["seq"] == 4
            assert (await api.read("/openapi.json"))["servers"] == [{"url": "/shop/pricing"}]
            for name in re.findall('(?:href|src)="(.*?)"', (await api.get("/")).text):
                assert (await api.get(f"/{name}")).status_code == 200
        server.should_exit = True
        await running


async def test_the_document_has_the_schema_of_events(api):
    schemas = (await api.get("/openapi.json")).text.replace("#/components/schemas/", "#/$defs/")
    assert (
        json.loads(json.dumps(json_schema()["$defs"])).items()
        <= json.loads(schemas)["components"]["schemas"].items()
    )


@pytest.mark.parametrize("examples", [8, pytest.param(150, marks=pytest.mark.long)])
async def test_schemathesis_finds_no_error_and_no_answer_that_the_document_lacks(state, tmp_path, examples):
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.market" = "default"\n[[operations]]\ninclude-path-regex = "explanation"\n'
        'parameters = { "path.market" = "default", "path.id" = "storm-tracks" }\n'
    )
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    async with Engine(state) as engine, hosted(engine) as api:
        await engine.submit_many(
            [{"type": "settings", "id": "s", "sales": "reported", "policy": "adaptive"}, *SHOP]
        )
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}openapi.json", "--seed", "1"]
        command += ["-H", f"Authorization: Bearer {OPERATOR}", "--checks", checks, "-n", str(examples)]
        command += ["--exclude-operation-id", "stream_prices"]  # it never ends
        command += ["--phases", "fuzzing" if examples < 10 else "coverage,fuzzing"]
        done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Tested: 10" in done.stdout


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_tokens(write, encoding):
    text = f"# the shop\r\n\r\n {OPERATOR}\tOperator  # café\r\n{READER} reader eu us"
    tokens = Tokens.read(write("tokens", text.encode(encoding)))
    assert (tokens.find(OPERATOR.encode()).role, tokens.find(b"#"), tokens.find(b"")) == (
        "operator",
        None,
        None,
    )
    assert tokens.find(READER.encode()).markets == {"eu", "us"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# none\n", "has no token"),
        ("\nSECRET", "line 2: the token must be followed by its role"),
        ("operator SECRET", "line 1: the token must be followed by its role"),
        ("SECRET reader eu,SECRET", "line 1: market 1 is no market's name"),
        ("SECRET reader\nSECRET operator", "line 2: this token is given twice"),
        ("SECRETé reader", "line 1: a token is ASCII"),
    ],
)
def test_a_bad_file_of_tokens_names_the_line_and_never_the_token(write, text, cause):
    with pytest.raises(ValueError, match=cause) as error:
        Tokens.read(write("tokens", text))
    assert "SECRET" not in str(error.value).partition("tokens")[2]
