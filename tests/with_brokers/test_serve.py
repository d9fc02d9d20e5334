"""`serve` and `publish` as commands: killed, cut off, restarted and far behind."""

import asyncio
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time

import pytest

from brokers import free_port, listening, wait_for
from datapricer_adapters import Broker, replay
from datapricer_adapters.brokers import open_link
from datapricer_adapters.logs.generate import generate
from kafka_server import plain_logins
from model import random_events
from peers import accepted, by_market
from support import COMMAND, LOGS, ROOT, exact

OWN = ["--nats-port", 0, "--mqtt-port", 0]


def pour(server, events):
    """Publish without waiting for answers, as a sender of the user's would."""

    async def send():
        async with open_link(Broker(server.url)) as link:
            topics = (server.topic(f"datapricer/{event.get('market', 'default')}/events") for event in events)
            assert not await link.publish(
                list(zip(topics, (json.dumps(e).encode() for e in events), strict=True))
            )

    asyncio.run(send())


def publish(*arguments):
    return subprocess.Popen(
        [*COMMAND, "publish", *map(str, arguments), "--json"], stdout=subprocess.PIPE, text=True
    )


def summary_of(publisher):
    return exact(publisher.communicate(timeout=120)[0])


@pytest.fixture
def calm(write, tmp_path, server, request):
    """Random events, and what an undisturbed replay makes of them."""
    count = 1500  # more than Mosquitto queues
    if request.node.get_closest_marker("long"):
        count = 20_000 if server.is_kafka else 8000  # Kafka's batches are full from the first
    events = random_events(random.Random(9), count, markets=[f"m{i}" for i in range(12)], catalogue=True)
    summary = replay(write("log", events), state=tmp_path / "calm.db", out=tmp_path / "calm")
    return events, summary, accepted(tmp_path / "calm.db")


@pytest.mark.long
def test_an_engine_killed_mid_burst_ends_with_the_answers_of_a_replay(server, serve, state, calm):
    events, _, expected = calm
    arguments = [server.start().url, "--state", state, *server.flags]
    assert serve(*arguments).ready().end() == 0
    pour(server, events)
    for ending in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
        served = serve(*arguments).ready()
        wait_for(served.answered)
        assert served.end(ending) == (0 if ending == signal.SIGTERM else -signal.SIGKILL)
        assert len(accepted(state)) < len(expected)
    serve(*arguments)
    wait_for(lambda: len(accepted(state)) >= len(expected))
    if server.is_kafka:  # which promises order only within a market
        assert by_market(accepted(state)) == by_market(expected)
    else:
        assert accepted(state) == expected


@pytest.mark.long
def test_the_engine_and_the_publisher_ride_out_a_restart_of_the_broker(server, serve, state, write, tmp_path):
    log = write("log", list(generate(100, 8000, 1, 5)))
    expected = replay(log, out=tmp_path / "calm")
    served = serve(server.start().url, "--state", state, *server.flags).ready()
    publisher = publish(log, "--to", server.url, "--out", tmp_path / "live", *server.flags)
    wait_for(lambda: served.answered() > 1000)
    server.stop()
    wait_for(lambda: served.get("/readyz")[0] == 503)
    assert served.get("/healthz")[0] == 200
    server.start()
    assert (
        summary_of(publisher).items()
        >= {"datasets": 8000, "revenue": expected.revenue, "duplicates": 0}.items()
    )
    assert (tmp_path / "live").read_bytes() == (tmp_path / "calm").read_bytes()
    assert [line["event"] for line in served.log()].count("subscribed") == 2


def test_publish_gives_a_replays_result_even_on_a_mosquitto_as_it_comes(server, serve, state, calm, tmp_path):
    events, expected, _ = calm
    server.start(mosquitto="")
    publisher = publish(tmp_path / "log", "--to", server.url, "--out", tmp_path / "live", *server.flags)
    served = serve(server.url, "--state", state, *server.flags)  # too late for the first event
    summary = summary_of(publisher)
    assert (publisher.returncode, (tmp_path / "live").read_bytes()) == (1, (tmp_path / "calm").read_bytes())
    assert all(
        summary[name] == getattr(expected, name) for name in ("datasets", "revenue", "rejected", "duplicates")
    )
    metrics = wait_for(
        lambda: (m := served.metrics())["datapricer_latency_seconds_count"] >= len(events) and m
    )
    assert metrics['datapricer_events_total{outcome="priced"}'] == expected.reasons["priced"]
    assert metrics['datapricer_events_total{outcome="applied"}'] == expected.applied
    assert any(market.refunded for market in expected.markets)
    for market in expected.markets:
        counters = [
            metrics[f'datapricer_{name}_total{{market="{market.market}"}}'] for name in ("revenue", "refunds")
        ]
        assert counters == [float(market.revenue + market.refunded), float(market.refunded)]
    assert metrics["datapricer_backlog"] == 0


@pytest.mark.parametrize("server", ["nats"], indirect=True)
def test_publish_takes_every_log_that_replay_does(server, serve, write, cli):
    serve(server.start().url).ready()
    lines = [
        '{"type": "buyer", "id": 1e3, "budget": 1}',
        f'[{{"type": "buyer", "id": {10**30}, "budget": 9, "market": null}}, [5]]',
        '{"id": "n", "values": {"a": NaN}}',
        '{"specversion": "1.0", "data": {"id": "c", "values": {}, "market": "eu"}}',
        '{"specversion": "1.0", "type": "period", "id": "e", "data_base64": "eyJpZCI6MSwidmFsdWVzIjp7fX0="}',
        '{"specversion": "1.0", "type": "period", "id": "bare"}',
        '{"type": "applied", "market": "eu", "id": "a", "seq": 1, "event": "buyer"}',
        r'{"id": "\ud800", "values": {}}',
        '{"id": "x", "values": {}, "market": "a.b"}',
        '{"id": "torn',
    ]
    logs = [
        write("odd", "\n".join(lines)),
        LOGS / "buyers.csv",
        write("wide", "Dataset,CAFÉ TERNBROOK\nd,5\n"),
    ]
    live, replayed = (
        cli("publish", *logs, "--to", server.url, "--out", "-"),
        cli("replay", *logs, "--out", "-"),
    )
    assert (live.exit_code, live.stdout) == (1, replayed.stdout)
    big = write("big", [{"id": "big", "values": {}, "time": "x" * 2**20}])
    assert "big:1: too_large: the broker takes" in cli("publish", big, "--to", server.url).stderr


@pytest.mark.long
@pytest.mark.parametrize("server", ["mqtt-3.1.1"], indirect=True)
def test_publish_says_so_if_the_broker_made_events_overtake_each_other(server, serve, write, cli, state):
    server.start(mosquitto="max_inflight_messages 1\nmax_queued_messages 20\n")
    serve(server.url, "--state", state, *server.flags).ready()
    result = cli("publish", write("log", [{"id": i, "values": {}} for i in range(300)]), "--to", server.url)
    order = [int(json.loads(answer)["id"]) for answer in accepted(state)]
    assert sorted(order) == list(range(300))
    assert (result.exit_code, "max_queued_messages 0" in result.stderr) == (
        (0, False) if order == sorted(order) else (1, True)
    )


@pytest.mark.long
def test_of_two_engines_that_both_hold_a_session_one_gives_way(server, serve):
    first = serve(server.start().url, "--state", "first.db", *server.flags).ready()
    first.process.send_signal(signal.SIGSTOP)
    try:
        second = serve(server.url, "--state", "second.db", *server.flags).ready()
    finally:
        first.process.send_signal(signal.SIGCONT)
    [ended] = wait_for(lambda: [served for served in (first, second) if served.process.poll() == 2])
    assert "another client is using the client id" in ended.log()[-1]["event"]
    (second if ended is first else first).ready()


def test_publish_gives_up_when_no_engine_answers(server, cli):
    result = cli("publish", LOGS / "buyers.csv", "--to", server.start().url, "--timeout", 0.5)
    assert result.exit_code == 2
    assert re.search("no answer in 0.5 s .*engine", result.stderr)


def test_a_wrong_password_ends_it_clearly_and_no_password_is_logged(server, serve, write, cli):
    if server.is_nats:
        server.start("authorization { user: engine, password: s3cret }")
    elif server.is_kafka:
        server.start(plain_logins(engine="s3cret"), protocol="SASL_PLAINTEXT")
    else:
        subprocess.run(
            ["mosquitto_passwd", "-c", "-b", server.folder / "users", "engine", "s3cret"], check=True
        )
        server.start("password_file users\nallow_anonymous false")
    environment = {
        "DATAPRICER_URL": server.url,
        "DATAPRICER_USERNAME": "engine",
        "DATAPRICER_PASSWORD": "wr0ng",
    }
    refused = serve(*server.flags, environment=environment)
    assert refused.process.wait(60) == 2
    assert "check the username and password" in refused.log()[-1]["event"]
    served = serve(
        "--password-file", write("password", "s3cret\r\n"), *server.flags, environment=environment
    ).ready()
    results = [
        cli("publish", LOGS / "buyers.csv", "--to", server.url.replace("//", f"//engine:{word}@"))
        for word in ("s3cret", "wr0ng")
    ]
    assert [result.exit_code for result in results] == [0, 2]
    assert not re.search(
        "s3cret|wr0ng", "".join([refused.err.read_text(), served.err.read_text(), results[1].output])
    )


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")
@pytest.mark.parametrize("server", ["nats", "mqtt-3.1.1", "kafka"], indirect=True)
def test_a_backlog_of_200_000_is_worked_off_in_bounded_memory(server, serve, state):
    arguments = [server.start().url, "--state", state, *server.flags]
    idle = serve(*arguments).ready()
    idle_bytes = idle.metrics()["process_resident_memory_bytes"]
    idle.end()
    pour(server, [{"id": i, "values": {}, "time": "x" * 500} for i in range(200_000)])
    served, peak_bytes = serve(*arguments).ready(), 0

    def done():
        nonlocal peak_bytes
        time.sleep(0.5)
        peak_bytes = max(peak_bytes, served.metrics()["process_resident_memory_bytes"])
        return served.answered() >= 200_000

    wait_for(done, 600)
    assert [json.loads(answer)["id"] for answer in accepted(state)] == list(map(str, range(200_000)))
    assert peak_bytes - idle_bytes < 50 * 2**20  # the backlog is over 100 MiB


def ports_of(served):
    return map(int, re.findall(r"127.0.0.1:(\d+)", wait_for(served.ready().out.read_text).splitlines()[0]))


def test_its_own_broker_outlives_a_kill_and_goes_down_on_exit(serve, tmp_path, cli):
    first = serve(*OWN)
    nats_port, mqtt_port = ports_of(first)
    assert cli("publish", LOGS / "buyers.csv", "--to", f"mqtt://127.0.0.1:{mqtt_port}").exit_code == 0
    second = serve(*OWN)
    assert (second.process.wait(60), "another writer" in second.log()[-1]["event"]) == (2, True)
    first.end(signal.SIGKILL)
    publisher = publish(LOGS / "arrivals.csv", "--to", f"nats://127.0.0.1:{nats_port}")
    third = serve(*OWN)
    assert list(ports_of(third)) == [nats_port, mqtt_port]
    assert str(summary_of(publisher)["revenue"]) == "3885.75"
    assert third.end(signal.SIGINT) == 0
    assert not listening(nats_port)
    assert len(accepted(tmp_path / "datapricer.db")) == 8


def test_its_own_broker_is_started_again_if_it_dies(serve, tmp_path, cli):
    nats_port, _ = ports_of(serve(*OWN))
    os.kill(int((tmp_path / "datapricer.db.broker" / "nats.pid").read_text()), signal.SIGKILL)
    assert cli("publish", LOGS / "buyers.csv", "--to", f"nats://127.0.0.1:{nats_port}").exit_code == 0


@pytest.mark.skipif(not shutil.which("mosquitto_pub"), reason="mosquitto-clients is not installed")
def test_the_commands_that_it_prints_work(serve):
    served = serve(*OWN).ready()
    hints = dict(re.findall(r"  (.+?): +(.+)", wait_for(served.out.read_text)))
    with subprocess.Popen(
        f"exec {hints['Watch prices']} -C 1 -W 30", shell=True, stdout=subprocess.PIPE
    ) as watcher:
        wait_for(
            lambda: (
                subprocess.run(hints["Send an event"], shell=True, check=True) and watcher.poll() is not None
            )
        )
        assert exact(watcher.stdout.read())["price"] == 5


@pytest.mark.parametrize("scheme", ["mqtt", "nats", "kafka"])
def test_it_waits_for_a_broker_and_can_be_stopped_meanwhile(serve, scheme):
    served = serve(f"{scheme}://127.0.0.1:{free_port()}")
    wait_for(lambda: "no connection" in served.err.read_text())
    assert (served.get("/readyz")[0], served.end()) == (503, 0)


def test_the_live_demo():
    shown = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "live_demo.py"], text=True, timeout=120
    )
    assert f"{replay(LOGS / 'marketplace.jsonl', tick='0.01').revenue:,}" in shown
    assert shown.endswith("datapricer demo\n")
