"""`datapricer web` and `datapricer demo`, as processes."""

import asyncio
import json
import signal
import socket
import sqlite3
import subprocess
from contextlib import closing

import pytest

from datapricer import Engine
from datapricer_adapters.web.demo import marketplace, shop
from support import COMMAND
from web import OPERATOR, SHOP, bearer, prices_of


async def test_it_makes_a_token_logs_none_and_drains_on_sigterm(launch, state):
    web = launch("web", "--state", state)
    async with web.client() as api:
        token = api.headers["authorization"].split()[1]
        assert "not published to any broker" in web.out.read_text()
        assert (await api.get("/v1/markets", headers=bearer(OPERATOR))).status_code == 401
        await api.post("events", json=SHOP[:2])
        body = json.dumps(SHOP[2])
        head = f"POST /v1/markets/default/events HTTP/1.1\nHost: x\nAuthorization: Bearer {token}\n"
        reader, writer = await api.raw(f"{head}Expect: 100-continue\nContent-Length: {len(body)}\n\n")
        await reader.readuntil(b"\r\n\r\n")
        async with api.stream("GET", "prices") as live:
            web.process.send_signal(signal.SIGTERM)
            assert [each async for each in prices_of(live)] == []
        writer.write(body.encode())
        assert b'"price":480' in await reader.read()
        writer.close()
    assert web.process.wait(60) == 0
    assert [line["level"] for line in map(json.loads, web.err.read_text().splitlines())] == ["info"] * 3
    assert token not in web.err.read_text()
    async with Engine(state) as engine:
        assert (await engine.totals()).revenue == 880


@pytest.mark.parametrize("store", ["file", "postgres"], indirect=True)
async def test_replicas_price_each_dataset_once(launch, store, write):
    tokens = write("tokens", f"{OPERATOR} operator\n")
    replicas = [launch("web", "--state", store, "--tokens", tokens) for _ in range(2)]
    async with replicas[0].client() as one, replicas[1].client() as other:
        await one.post("events", json=SHOP[0])
        posts = (
            api.post("events", json={"id": id, "values": {"larkfield": 70}})
            for id in range(30)
            for api in (one, other)
        )
        answers = [reply.json() for reply in await asyncio.gather(*posts)]
        assert sorted(answer["seq"] for answer in answers if "duplicate" not in answer) == list(range(2, 32))
        assert (await one.read(""))["revenue"] == (await other.read(""))["revenue"] == 1500
    assert OPERATOR not in replicas[0].out.read_text()


async def test_replicas_share_their_notes_and_one_goes_on_where_a_killed_one_stopped(launch, state, write):
    async with Engine(state) as engine:
        await engine.submit_many(
            [SHOP[0], *({"id": n, "values": {"larkfield": 0.01}} for n in range(20_000))]
        )
    tokens = write("tokens", f"{OPERATOR} operator\n")
    killed, kept = (launch("web", "--state", state, "--tokens", tokens) for _ in range(2))
    async with killed.client() as one, kept.client() as other:
        await asyncio.gather(*(api.read("/console/default/glance") for api in (one, other)))
        killed.process.kill()
        while (await other.read("/console/default/glance"))["covered"] < 1:
            await asyncio.sleep(0.05)
    assert kept.end() == 0
    assert "the notes" not in killed.err.read_text() + kept.err.read_text()
    with closing(sqlite3.connect(f"{state}-notes")) as notes:
        paid = notes.execute("SELECT count(*), sum(amount_micros) FROM payments").fetchall()
    assert paid == [(20_000, 200 * 10**6)]


@pytest.mark.parametrize("server", ["nats"], indirect=True)
async def test_beside_serve_it_is_read_only_says_so_and_keeps_up(launch, serve, server, state, write, cli):
    url = server.start().url
    served = serve(url, "--state", state).ready()
    web = launch("web", "--state", state)

    def publish(events):
        subprocess.run(
            [*COMMAND, "publish", write("log", events), "--to", url], check=True, capture_output=True
        )

    async with web.client() as api, api.stream("GET", "prices") as live:
        assert "read-only, because another process" in web.out.read_text()
        assert (await api.read("/readyz"))["read_only"]
        refused = await api.post("events", json=SHOP[0])
        assert (refused.status_code, refused.json()["code"]) == (403, "read_only")
        publish(SHOP)
        assert (await anext(prices_of(live)))[1]["price"] == 480
        assert (await api.post("quote", json={"values": {"larkfield": 5000}})).json()["revenue"] == 1020
        assert served.end() == 0
        serve(url, "--state", state).ready()  # the server has not taken its place
        publish([{"id": "later", "values": {"larkfield": 20}}])
        assert (await api.read("/console/default/glance"))["totals"]["revenue"] == 900
    assert web.end() == 0


def test_what_keeps_it_from_starting_is_named(write, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, cause in [
            (["--listen", f"127.0.0.1:{taken.getsockname()[1]}"], "Address already in use; --listen chooses"),
            (["--tokens", "none"], "none: cannot read the tokens"),
            (["--tokens", ""], "cannot read the tokens"),
            (["--state", "nats://127.0.0.1:1"], "--state is a file or PostgreSQL"),
            (["--state", write("notes", "text" * 500)], "notes"),
            (["--read-only"], "datapricer.db"),
        ]:
            command = [*COMMAND, "web", "--listen", "127.0.0.1:0", *options]
            done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
            assert (done.returncode, done.stdout) == (2, "")
            assert cause in json.loads(done.stderr.splitlines()[-1])["event"]
    assert not (tmp_path / "datapricer.db").exists()


async def test_the_demo_runs_and_leaves_nothing(launch, tmp_path):
    (folder := tmp_path / "empty").mkdir()
    demo = launch("demo", cwd=folder)
    async with demo.client() as api, api.stream("GET", "/v1/markets/demo/prices") as live:
        assert (await anext(prices_of(live)))[1]["policy"] == "demand"
        assert "generated" in (await api.read("/console/session"))["notice"]
    assert (demo.end(), demo.err.read_text(), list(folder.iterdir())) == (0, "", [])


async def test_the_demos_shop_has_measured_a_gain_by_the_time_that_it_is_shown(engine):
    await anext(shop(engine, 0, lambda: True))
    totals = await engine.totals(market="demo")
    assert (totals.policy, totals.shop_beliefs.warning) == ("demand", None)
    assert totals.shop_beliefs.change < 0 < totals.uplift.estimate
    assert totals.uplift.held_out > 50


async def test_the_demos_engine_learns_what_its_notice_says(engine):
    steps = marketplace(engine, 0, lambda: True)
    for _ in range(900):
        await anext(steps)
    totals = await engine.totals(market="estimates")
    assert (totals.period, totals.beliefs.warning) == (3, None)
    assert totals.beliefs.bias == pytest.approx(0.4, abs=0.06)
    assert totals.beliefs.looking == pytest.approx(0.8, abs=0.06)
