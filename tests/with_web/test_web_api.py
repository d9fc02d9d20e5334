"""The HTTP routes, over real connections."""

import asyncio
import json
import random
import re
from contextlib import aclosing
from decimal import Decimal
from urllib.parse import quote

import pytest
from fastapi import FastAPI

from datapricer import MAX_EVENT_BYTES, Engine
from datapricer_adapters.web import create_app
from datapricer_adapters.web.server import Server, listen, url_of
from model import random_events
from shops import Keeper, generated
from support import exact
from web import ODD_IDS, OPERATOR, READER, RIGHTS, SHOP, Client, bearer, hosted, prices_of

POST_HEAD = f"POST /v1/markets/default/events HTTP/1.1\nHost: x\nAuthorization: Bearer {OPERATOR}\n"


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


@pytest.mark.parametrize(
    "body", ['{"id": null, "values": {}}', '{"values": {}, "id": null}\n', '{"values": {}}']
)
async def test_a_quote_needs_no_id(api, body):
    assert (await api.post("quote", content=body)).json()["reason"] == "no_demand"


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
    events = random_events(random.Random(1), 300, markets=["default"], catalogue=True)
    expected = [exact(answer.to_json()) for answer in await engine.submit_many(events)]
    answers = exact((await anywhere.post("events", json=events[:200])).text)
    answers += [exact((await anywhere.post("events", json=event)).text) for event in events[200:]]
    assert answers == expected
    decisions = [answer for answer in answers if answer["type"] == "price" and "duplicate" not in answer]
    latest = {each.get("dataset", each["id"]): each for each in decisions}
    prices = list(latest.values())
    assert await anywhere.pages("datasets", "datasets", limit=7) == prices
    assert await anywhere.pages("datasets", "datasets", limit=7, order="newest") == prices[::-1]
    found = await anywhere.pages("datasets", "datasets", limit=3, prefix="e1")
    assert found == [latest[id] for id in sorted(latest) if id.startswith("e1")]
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


LISTED = [
    {"type": "settings", "id": "live", "sales": "reported"},
    *SHOP,
    {"type": "buyer", "id": "ample", "budget": "unlimited"},
    *({"id": id, "list_price": 90, "min_price": 10, "tags": ["seller"]} for id in ("maps", "tolls", "ports")),
    {"type": "view", "id": "seen", "dataset": "maps", "buyer": "ample"},
]


async def test_look_ups_lists_and_the_stream_follow_the_latest_price(anywhere):
    api = anywhere
    await api.post("events", json=LISTED)
    reprice = {"type": "reprice", "dataset": "storm-tracks", "min_price": 500}
    assert (await api.post("quote", json=reprice)).json()["price"] == 620
    changes = [
        reprice | {"id": 1},
        {"type": "delist", "id": 1, "dataset": "tolls"},
        reprice | {"id": 2, "price": 7},
    ]
    answers = (await api.post("events", json=changes)).json()
    assert await api.read("datasets/storm-tracks") == answers[2]
    for query, prices in (({}, [7, 90, None, 90]), ({"prefix": ""}, [90, 90, 7, None])):
        assert [each["price"] for each in await api.pages("datasets", "datasets", limit=3, **query)] == prices
    explanation = await api.read("datasets/storm-tracks/explanation")
    history = [(each["price"], each["reason"]) for each in explanation["prices"]]
    assert history == [(480, "priced"), (620, "priced"), (7, "manual")]
    resumed = api.stream("GET", "prices", params={"after": len(LISTED)})
    async with resumed as reply, aclosing(prices_of(reply)) as stream:
        assert [(await anext(stream))[1] for _ in answers] == answers
    ample = await api.read("buyers/ample")
    assert (ample["budget"], ample["residual"]) == (None, None)


async def test_listings_come_in_pages_and_a_reader_gets_no_count_or_limit(api):
    await api.post("events", json=LISTED)
    listings = await api.pages("listings", "listings", limit=2)
    assert [each["id"] for each in listings] == ["maps", "ports", "tolls"]
    assert listings[0].pop("interest") == [{"price": 90, "views": 1, "sales": 0, "unable": 0}]
    assert listings[0].pop("min_price") == 10
    reply = await api.get("listings", headers=bearer(READER))
    assert reply.json()["listings"][0] == listings[0]
    assert listings[0].keys() == {"market", "id", "seq", "price", "manual", "list_price", "tags"}


async def test_an_operator_reads_the_uplift_and_a_listings_reasons(api, engine):
    assert (await api.get("uplift")).status_code == 404
    await engine.add_buyer("early", 5)
    assert await api.read("uplift") == {
        "estimate": None,
        "low": None,
        "high": None,
        "priced": 0,
        "held_out": 0,
    }
    keeper = await Keeper(generated(listings=60, past=2, live=3), engine, {"holdout": 0.3}).run()
    uplift, own = await api.read("uplift"), await engine.uplift()
    assert [float(uplift[name]) for name in ("low", "estimate", "high")] == [own.low, own.estimate, own.high]
    assert (await api.read(""))["uplift"] == uplift
    assert (await api.get("uplift", headers=bearer(READER))).status_code == 403
    priced = next(id for id, reason in keeper.reasons.items() if reason == "priced")
    reasoning = (await api.read(f"datasets/{priced}/explanation"))["reasoning"]
    assert reasoning["best_price"] in [each["price"] for each in reasoning["prospects"]]
