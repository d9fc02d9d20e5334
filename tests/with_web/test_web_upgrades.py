"""Clients that offer to upgrade to HTTP/2."""

import asyncio
import json
import re

import pytest

from web import OPERATOR, SHOP

OFFER = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
LAST_OFFER = "Connection: close, Upgrade\r\nUpgrade: h2c\r\n"


def head(headers, version="1.1"):
    start = f"POST /v1/markets/default/events HTTP/{version}\r\nHost: shop\r\n"
    return f"{start}Authorization: Bearer {OPERATOR}\r\n{headers}\r\n"


def post(event, headers="", version="1.1"):
    body = json.dumps(event)
    return (head(f"{headers}Content-Length: {len(body)}\r\n", version) + body).encode()


def post_in_chunks(event, headers):
    body = json.dumps(event)
    return (
        head(f"{headers}Transfer-Encoding: chunked\r\n") + f"{len(body):x}\r\n{body}\r\n0\r\n\r\n"
    ).encode()


async def next_seq(reader):
    reply = await reader.readuntil(b"\r\n\r\n")
    body = await reader.readexactly(int(re.search(rb"content-length: (\d+)", reply)[1]))
    assert reply.startswith(b"HTTP/1.1 200"), body
    return json.loads(body)["seq"]


@pytest.fixture
async def connection(api):
    reader, writer = await api.raw("")
    yield reader, writer
    writer.close()


@pytest.mark.parametrize(
    "offering",
    [
        pytest.param(post(SHOP[1], OFFER), id="plain"),
        pytest.param(post(SHOP[1] | {"meta": {"note": "x" * 2**20}}, OFFER), id="large"),
        pytest.param(post_in_chunks(SHOP[1], OFFER), id="chunked"),
        pytest.param(post(SHOP[1], LAST_OFFER) + b"ignored", id="closing"),
        pytest.param(post(SHOP[1], OFFER, version="1.0"), id="HTTP/1.0"),
        pytest.param(post(SHOP[1], "Connection: Upgrade\r\nUpgrade: websocket\r\n"), id="websocket"),
    ],
)
async def test_an_offer_on_a_reused_connection_keeps_its_body(connection, offering, caplog):
    reader, writer = connection
    writer.write(post(SHOP[0]))
    assert await next_seq(reader) == 1
    writer.write(offering)
    assert await next_seq(reader) == 2
    assert caplog.messages == []


async def test_an_offer_that_comes_a_byte_at_a_time_keeps_its_body(connection):
    reader, writer = connection
    for byte in post(SHOP[0], OFFER):
        writer.write(bytes([byte]))
        await asyncio.sleep(0)  # the server shares this loop, and reads it
    assert await next_seq(reader) == 1


async def test_pipelined_offers_are_answered_in_order(connection):
    reader, writer = connection
    buyers = [{"type": "buyer", "id": number, "budget": 1} for number in range(1500)]
    requests = [post(buyer, OFFER if buyer["id"] % 4 else "") for buyer in buyers]
    writer.write(b"".join(requests))
    assert [await next_seq(reader) for _ in buyers] == list(range(1, 1501))


async def test_an_offer_may_wait_to_be_asked_for_its_body(connection):
    reader, writer = connection
    writer.write(post(SHOP[0]))
    assert await next_seq(reader) == 1
    start, gap, body = post(SHOP[1], f"{OFFER}Expect: 100-continue\r\n").partition(b"\r\n\r\n")
    writer.write(start + gap)
    assert (await reader.readuntil(gap)).startswith(b"HTTP/1.1 100")
    writer.write(body)
    assert await next_seq(reader) == 2


async def test_a_body_that_looks_like_a_request_is_not_taken_for_one(connection):
    reader, writer = connection
    writer.write(post(SHOP[0]))
    assert await next_seq(reader) == 1
    inner = post({"type": "period", "id": "hidden"})
    writer.write(head(f"{OFFER}Content-Length: {len(inner)}\r\n").encode() + inner)
    writer.write(post(SHOP[1], LAST_OFFER))
    replies = await reader.read()
    assert re.findall(rb"HTTP/1.1 (\d+)", replies) == [b"400", b"200"]
    assert b'"id":"heronbay","seq":2' in replies


@pytest.mark.parametrize(
    "sent",
    [
        pytest.param("CONNECT / HTTP/1.1\r\nHost: shop\r\n\r\n", id="tunnel"),
        pytest.param(head(f"{OFFER}Content-Length: 2\r\nTransfer-Encoding: chunked\r\n"), id="two lengths"),
        pytest.param("not HTTP\r\n\r\n", id="nonsense"),
    ],
)
async def test_what_cannot_be_parsed_gets_400_and_ends_the_connection(connection, sent):
    reader, writer = connection
    writer.write(sent.encode())
    assert (await reader.read()).startswith(b"HTTP/1.1 400")
