"""What only MQTT has: sessions, retained messages, versions, and brokers with ways of their own."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
from contextlib import asynccontextmanager, suppress

import aiomqtt
import pytest

from brokers import free_port, listening, wait_for
from datapricer import Engine
from datapricer_adapters import Broker, BrokerError, Service
from datapricer_adapters.brokers import open_link
from peers import BUYER, DATASET, EVENTS, address, by_topic, eventually, logged, losses, only_mqtt, peer_of
from support import lacking

only_mosquitto = pytest.mark.parametrize("server", ["mqtt-5"], indirect=True)
MARK = {"type": "period", "id": "mark"}  # its answer shows that nothing before it got one


async def retain(port, *events, topic=EVENTS):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        for number, event in enumerate(events):
            await client.publish(topic.format(number), event and json.dumps(event), 1, retain=True)


@only_mqtt
async def test_a_retained_event_takes_effect_once(server, engine):
    await retain(server.start().port, {"type": "top_up", "id": 1, "buyer": "acme", "amount": 5})
    await engine.submit(BUYER)
    async with peer_of(server) as peer:
        async with Service(engine, address(server)):
            assert (await peer.hear(1))[0].get("duplicate") is None
        async with Service(engine, address(server)):
            assert await peer.is_quiet()
        async with Service(engine, address(server), client_id="new"):
            assert (await peer.hear(1))[0].get("duplicate") is True
    assert (await engine.buyer("acme")).residual == 105


@only_mqtt
async def test_a_retained_event_that_was_rejected_waits_until_it_is_sent_again(server, engine):
    async with peer_of(server.start()) as peer:
        async with Service(engine, address(server)):
            await retain(server.port, DATASET)
            assert (await peer.hear(1))[0]["code"] == "unknown_buyer"
        await engine.submit(BUYER)
        async with Service(engine, address(server)):
            await peer.send(MARK)
            assert (await peer.hear(1))[0]["id"] == "mark"
        await retain(server.port, DATASET)
        async with Service(engine, address(server)):
            assert (await peer.hear(1))[0]["price"] == 7


@only_mqtt
async def test_retained_events_that_a_first_start_left_unanswered_are_all_taken(server, engine):
    server.start(mosquitto="max_inflight_messages 2\n")
    await retain(server.port, *[MARK] * 20, topic="datapricer/m{}/events")
    await engine.submit(BUYER)
    async with aiomqtt.Client(
        "127.0.0.1", server.port, identifier="datapricer", clean_session=False
    ) as crashed:
        crashed._client.manual_ack_set(True)
        await crashed.subscribe("datapricer/+/events", 1)
    async with peer_of(server) as peer, Service(engine, address(server)):
        assert len({answer["market"] for answer in await peer.hear(20)}) == 20


@pytest.mark.parametrize("server", ["nats", "mqtt-5", "mqtt-3.1.1"], indirect=True)
async def test_clearing_a_retained_message_gets_no_answer(server, engine):
    port = free_port() if server.is_nats else server.port
    server.start(f'server_name: one\nmqtt {{ listen: "127.0.0.1:{port}" }}' if server.is_nats else "")
    async with Service(engine, address(server)), peer_of(server) as peer:
        await retain(port, BUYER, None, MARK)
        assert [answer["id"] for answer in await peer.hear(2)] == ["acme", "mark"]


@only_mqtt
async def test_the_topic_that_a_client_id_had_before_is_left(server, engine, caplog):
    async with Service(engine, address(server.start()), topic="old/+/in/#", client_id="same"):
        pass
    async with peer_of(server) as peer:
        await peer.send(BUYER, topic="old/a/in/b")
        async with Service(engine, address(server), topic="new", client_id="same") as service:
            for _ in range(2):  # by the second, it has unsubscribed
                await peer.send(MARK, topic="new")
                assert (await peer.hear(1))[0]["id"] == "mark"
            await peer.send(BUYER, topic="old/c/in")
            await peer.send(MARK, topic="new")
            assert (await peer.hear(1))[0]["id"] == "mark"
    assert losses(service) == {"old_topic": 1}
    assert [record.topic for record in logged(caplog, "subscribed to earlier")] == ["old/a/in/b"]


@only_mqtt
async def test_two_engines_that_hear_everything_do_not_answer_each_other(server, engine):
    async with (
        Service(engine, address(server.start()), topic="#"),
        Engine() as other,
        Service(other, address(server), topic="#", prefix="other"),
        peer_of(server) as peer,
    ):
        await peer.send(BUYER, topic="in")
        assert (await peer.hear(1))[0]["id"] == "acme"
        assert await peer.is_quiet()


@only_mqtt
async def test_a_broker_that_allows_a_user_one_connection_loses_no_event(server, engine, caplog):
    server.start("use_username_as_clientid true")
    login = address(server, username="engine")
    async with Service(engine, login):
        pass
    async with peer_of(server, username="peer") as peer:
        await peer.send(*({"id": id, "values": {}} for id in range(2500)))  # more than an inbox holds
        async with Service(engine, login) as first, Engine() as other:
            assert [answer["seq"] for answer in await peer.hear(2500)] == list(range(1, 2501))
            assert not logged(caplog, "trying again")
            with pytest.raises(BrokerError, match="another client is using the client id"):
                await Service(other, login).__aenter__()
            await eventually(lambda: first.ready)
            assert losses(first) == {}


@asynccontextmanager
async def through(server, inward=bytes, outward=bytes):
    """Mosquitto behind a relay that changes packets, or hangs up for None, as another broker would."""

    async def relay(reader, writer, change):
        with suppress(OSError, EOFError):
            while True:
                packet = await reader.readexactly(2)
                while packet[-1] & 128:
                    packet += await reader.readexactly(1)
                size = sum((digit & 127) << 7 * place for place, digit in enumerate(packet[1:]))
                if not (packet := change(packet + await reader.readexactly(size))):
                    break
                writer.write(packet)
        writer.close()

    async def accept(client_in, client_out):
        broker_in, broker_out = await asyncio.open_connection("127.0.0.1", server.port)
        relays.append(asyncio.current_task())
        await asyncio.gather(relay(client_in, broker_out, inward), relay(broker_in, client_out, outward))

    relays = []
    async with await asyncio.start_server(accept, "127.0.0.1", 0) as listener:
        yield f"mqtt://127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        await asyncio.gather(*relays)


@only_mosquitto
async def test_a_broker_that_hangs_up_on_mqtt_5_is_spoken_to_in_3_1_1(server, engine, caplog):
    old = through(server.start(), lambda packet: b"MQTT\5" not in packet and packet)
    async with old as url, asyncio.timeout(30), Service(engine, url), peer_of(server) as peer:
        await peer.send(BUYER)
        assert (await peer.hear(1))[0]["seq"] == 1
    assert not logged(caplog, "TLS")


@only_mosquitto
async def test_a_session_of_limited_life_is_warned_of_and_counted(server, engine, caplog):
    def limited(packet):
        expiry = b"\x11" + (3600).to_bytes(4)
        return b"\x20\x08" + packet[2:4] + b"\x05" + expiry if packet[0] == 0x20 else packet

    async with through(server.start(), outward=limited) as url, Service(engine, url) as service:
        assert losses(service) == {"session_expires": 1}
    assert [record.expiry_s for record in logged(caplog, "limits this session's life")] == [3600]


@only_mosquitto
async def test_no_subscribe_has_more_filters_than_aws_iot_takes(server):
    def strict(packet):
        return (packet[0] != 0x82 or packet.count(b"topic/") <= 8) and packet

    topics = [f"topic/{number}" for number in range(30)]
    async with through(server.start(), strict) as url, open_link(Broker(url)) as link:
        await link.listen(topics)
        await link.publish([(topic, b"x") for topic in topics])
        await eventually(lambda: len(link.inbox) == 30)


@pytest.fixture
def rabbitmq(tmp_path):
    program = shutil.which("rabbitmq-server", path="/usr/lib/rabbitmq/bin") or lacking("rabbitmq-server")
    port, names_port = free_port(), free_port()
    (tmp_path / "plugins").write_text("[rabbitmq_mqtt].")
    (tmp_path / "rabbit.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n"
        "distribution.listener.interface = 127.0.0.1\n"
    )
    settings = {
        "NODENAME": "test@localhost",
        "DIST_PORT": free_port(),
        "CONFIG_FILE": tmp_path / "rabbit.conf",
        "ENABLED_PLUGINS_FILE": tmp_path / "plugins",
        "MNESIA_BASE": tmp_path / "data",
        "LOG_BASE": tmp_path / "logs",
    }
    environment = os.environ | {f"RABBITMQ_{name}": str(value) for name, value in settings.items()}
    environment |= {"HOME": str(tmp_path), "ERL_EPMD_PORT": str(names_port), "ERL_EPMD_ADDRESS": "127.0.0.1"}
    processes = []
    try:
        # Erlang's name server first, or it would start one that outlives the test.
        for command, its_port in ((["epmd"], names_port), ([program], port)):
            processes.append(subprocess.Popen(command, env=environment, start_new_session=True))
            wait_for(lambda its_port=its_port: listening(its_port))
        yield f"mqtt://127.0.0.1:{port}"
    finally:
        for process in processes:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.mark.long
@only_mosquitto
async def test_rabbitmq_serves_and_keeps_events_for_an_engine_that_is_away(rabbitmq, server, engine, caplog):
    server.url, server.version = rabbitmq, None
    async with peer_of(server) as peer:
        async with asyncio.timeout(60), Service(engine, rabbitmq, topic="shop.eu/in"):
            await peer.send(BUYER, topic="shop.eu/in")
            await peer.hear(1)
        await peer.send(DATASET, MARK, topic="shop.eu/in")
        async with Service(engine, rabbitmq, topic="shop.eu/in") as service:
            assert [answer["seq"] for answer in by_topic(await peer.hear(2))] == [3, 2]
            assert losses(service) == {}
    assert not logged(caplog, "trying again")
