"""No bytes in a payload, header or topic keep another market's next event from its answer.

The messages are written to the socket by hand, as client libraries refuse most of them.
"""

import asyncio
import base64
import json
import os
import random
from contextlib import suppress

import pytest

from brokers import debians_nats, free_port
from datapricer import Message, read_answer
from datapricer_adapters import Service
from model import random_events
from peers import address, logged, only_mqtt, only_nats, peer_of, serving

SEEDS = range(int(os.environ.get("ODD_SEEDS", "1")))
ROUNDS, MESSAGES = 8, 40

ODD_TEXT = [
    *(bytes([byte]) for byte in b"\0\t\n\v\f\r\x1c\x7f\x85\xff\xc3 *>+#$./\\\"'%"),
    *[b"\r\n"] * 4,
    b"x" * 300,
]
ODD_TEXT += [text.encode(errors="surrogatepass") for text in "é\x85\u2028\ufeff\ufffd\uffff\ud800😀"]
ODD_JSON = [
    b"null",
    b"true",
    b"-0",
    b"1e999",
    b"NaN",
    b"9" * 25,
    b"9" * 1100,
    b'"\\ud800"',
    b'"\\u0000"',
    b"[]",
]
ODD_JSON += [b"{}", b'{"values":[{}]}', b'"forecast"', b'"1e-9999999999999999999"', b"[" * 2000, b"1e-400"]
FIELDS = (
    "id type market meta time values topics records budget buyer amount interests priced_with history policy"
)
FIELDS += " tick seed min_price max_price active specversion data data_base64 datacontenttype seq"
HEADERS = [b"NATS/1.0", b"NATS/1.0 ", b"NATS/1.0 503\r\n\r\n", b"NATS/1.0 409 Consumer Deleted\r\n\r\n", b"N"]
HEADERS += [b"NATS/1.0 100 \xff\r\n\r\n", b"NATS/1.0\r\nDatapricer-Tag: a\r\nStatus: 503\r\n\r\n"]


def mangled(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([0, 0, 1, 1, 3])):
        at = rng.randint(0, len(data))
        data[at : at + rng.randint(0, 2)] = rng.choice([*ODD_TEXT, rng.randbytes(2)])
    return bytes(data)


def payloads(rng, count):
    for event in random_events(rng, count, markets=["odd"]):
        data = json.dumps(event).encode()
        for _ in range(rng.choice([0, 1, 1, 2])):
            data = b'%s,"%s":%s}' % (data[:-1], rng.choice(FIELDS.split()).encode(), rng.choice(ODD_JSON))
        wrapped = b'{"specversion":"1.0","data_base64":"%s"}' % base64.b64encode(mangled(rng, data))
        yield rng.choice(
            [data] * 4 + [mangled(rng, data), b"[%s,%s]" % (data, data), wrapped, rng.randbytes(2), b""]
        )


def nats_packets(rng, payload):
    subject = b"datapricer.%s.events" % mangled(rng, b"odd")
    header = rng.choice([b"", mangled(rng, rng.choice(HEADERS))])
    sizes = (b"%d " % len(header) if header else b"") + b"%d" % len(header + payload)
    publish = b"%s %s %s\r\n%s\r\n" % (b"HPUB" if header else b"PUB", subject, sizes, header + payload)
    return b'CONNECT {"headers":true,"verbose":false}\r\n' + publish


def counted(data):
    """Behind its length, as MQTT writes that of a packet."""
    size, digits = len(data), bytearray()
    while size or not digits:
        size, digit = divmod(size, 128)
        digits.append(digit | (128 if size else 0))
    return digits + data


def text(data):
    return len(data).to_bytes(2) + data


def mqtt_packets(rng, payload, version=5):
    def odd():
        return text(mangled(rng, rng.choice([b"a", "\ufeff".encode()])))

    choices = [b"\x26" + odd() + odd(), b"\x03" + odd(), b"\x08" + odd(), b"\x09" + odd(), b"\x01\x07"]
    properties = counted(b"".join(rng.sample(choices, rng.randint(0, 2)))) if version == 5 else b""
    connect = text(b"MQTT") + bytes([version, 2, 0, 60]) + (b"\0" if version == 5 else b"") + text(b"odd")
    qos, topic = rng.randint(0, 1), text(b"datapricer/%s/events" % mangled(rng, b"odd"))
    publish = bytes([0x30 | qos << 1 | rng.randint(0, 1)]) + counted(
        topic + b"\0\1" * qos + properties + payload
    )
    return b"\x10" + counted(connect) + publish


async def send_raw(port, data):
    """On a connection of its own, as the broker may well hang up."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    with suppress(OSError):
        writer.write(data)
        writer.write_eof()
        await reader.read()
    writer.close()


async def check(server, service, port, packets, seed, caplog):
    rng, odd_answers = random.Random(seed), 0
    async with peer_of(server) as peer:
        for number in range(ROUNDS):
            for payload in payloads(rng, MESSAGES):
                await send_raw(port, packets(rng, payload))
            await peer.send({"id": number, "values": {}}, topic="datapricer/calm/events")
            while (answer := (await peer.hear(1))[0])["on"] != "calm/prices":
                odd_answers += 1
            assert (answer["seq"], service.ready) == (number + 1, True)
    assert odd_answers > ROUNDS * MESSAGES / 5
    assert not logged(caplog, "trying again") + logged(caplog, "the engine failed")


@only_nats
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("way", ["alone", "shared", "MQTT listener", "Debian's MQTT listener"])
async def test_on_nats(server, way, seed, caplog):
    port = free_port()
    server.start(
        f'server_name: one\nmqtt {{ listen: "127.0.0.1:{port}" }}',
        program=debians_nats() if "Debian" in way else None,
    )
    async with serving(server.url, way == "shared") as service:
        if "MQTT" in way:
            await check(server, service, port, lambda *given: mqtt_packets(*given, version=4), seed, caplog)
        else:
            await check(server, service, server.port, nats_packets, seed, caplog)


@only_mqtt
@pytest.mark.parametrize("seed", SEEDS)
async def test_on_mqtt(server, engine, seed, caplog):
    async with Service(engine, address(server.start())) as service:
        await check(server, service, server.port, mqtt_packets, seed, caplog)


@pytest.mark.parametrize("seed", SEEDS)
async def test_every_payload_gets_answers_that_can_be_written_and_read(engine, seed):
    messages = [Message(payload, "odd") for payload in payloads(random.Random(seed), 3000)]
    answers = [answer for group in await engine.deliver(messages * 2) for answer in group]
    assert [read_answer(answer.to_json()) for answer in answers] == answers
    assert {answer.type for answer in answers} == {"price", "applied", "rejected"}
