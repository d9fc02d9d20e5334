import os
import random
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from decimal import Decimal

import httpx
import pytest

from brokers import wait_for
from datapricer import StateReader
from postgres import PASSWORD
from support import ROOT, blocks, exact, read_lines
from test_sharing import as_one_engine


@contextmanager
def service(workers=1, log=None):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "uvicorn", "--app-dir", ROOT / "examples", "listing_service:app"]
        command += ["--fd", str(listener.fileno()), "--workers", str(workers), "--no-access-log"]
        process = subprocess.Popen(command, pass_fds=[listener.fileno()], stderr=log, start_new_session=True)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    try:
        with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
            yield client
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_the_listing_service_keeps_its_prices_and_orders_when_killed(state, monkeypatch):
    monkeypatch.setenv("LISTINGS_STATE", str(state))
    radar = {"records": 250000, "topics": {"weather": 0.8}}
    order = {"buyer": "acme", "listing": "radar"}
    with service() as client:
        client.put("/buyers/acme", json={"budget": "5000.10", "interests": {"weather": 0.002}})
        assert client.post("/quotes", json=radar).json() == {"price": "400"}
        assert client.get("/listings/radar").status_code == 404
        assert client.put("/listings/radar", json=radar).json() == {"price": "400"}
        assert client.get("/buyers/acme").json() == {"residual": "5000.1", "held": "400"}
        assert client.put("/orders/1", json=order).json() == {"residual": "4600.1", "held": "0"}
    with service() as client:
        assert client.get("/listings/radar").json() == {"price": "400"}
        assert client.put("/listings/radar", json=radar).json() == {"price": "400"}
        assert client.put("/listings/radar", json=radar | {"records": 1}).status_code == 409
        assert client.put("/orders/1", json=order).json() == {"residual": "4600.1", "held": "0"}
        assert client.put("/orders/2", json=order | {"listing": "sonar"}).status_code == 404
        assert client.put("/refunds/1", json={"order": "1", "amount": "400.01"}).status_code == 422
        assert client.put("/refunds/1", json={"order": "1", "amount": "0.05"}).status_code == 204
        assert client.get("/buyers/acme").json() == {"residual": "4600.15", "held": "0"}
        assert client.get("/buyers/nobody").status_code == 404

        assert client.put("/listings/radar/changes/1", json={"price": "350"}).json() == {"price": "350"}
        assert client.put("/orders/3", json=order).status_code == 422
        assert client.put("/orders/3", json=order | {"amount": "400"}).json()["residual"] == "4200.15"
        assert client.put("/listings/radar/withdrawals/1").status_code == 204
        assert client.put("/listings/radar/changes/1", json={"price": "350"}).json() == {"price": "350"}
        assert client.get("/listings/radar").json() == {"price": None}
        assert client.put("/buyers/ample", json={"budget": "unlimited"}).json()["residual"] is None


def shop(client, seed, done, told):
    """Lists and buys, repeating each request until it is answered. Shoppers overlap in what they list."""
    rng = random.Random(seed)

    def put(path, body):
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                reply = client.put(path, json=body, headers={"Connection": "close"})  # to any worker
                if reply.status_code != 503:
                    return reply.raise_for_status().json()
        raise TimeoutError(path)

    while not done.is_set():
        number = len(told) // 2 + rng.randrange(3)
        listing = {"records": 100 + number % 900, "topics": {"ab"[number % 2]: 0.5}}
        told.append(("dataset", str(number), put(f"/listings/{number}", listing)["price"]))
        order = f"{seed}-{len(told)}"
        put(f"/orders/{order}", {"buyer": f"b{rng.randrange(20)}", "listing": str(number)})
        told.append(("purchase", order, None))


@pytest.mark.long
@pytest.mark.parametrize("store", ["file", "postgres"], indirect=True)
def test_four_workers_killed_under_load_agree_with_a_replay_of_their_journal(
    store, tmp_path, cli, monkeypatch
):
    monkeypatch.setenv("LISTINGS_STATE", store)
    rng, done, told, log, killed = random.Random(4), threading.Event(), [], tmp_path / "log", set()

    def workers():
        return set(map(int, re.findall(r"Started server process \[(\d+)\]", log.read_text()))) - killed

    def wait_until_all_work():
        wait_for(lambda: log.read_text().count("startup complete") >= 4 + len(killed))
        goal = len(told) + 200
        wait_for(lambda: len(told) > goal or any(shopper.done() for shopper in shoppers))

    with log.open("wb") as errors, service(4, errors) as client, ThreadPoolExecutor(16) as pool:
        for n in range(20):
            buyer = {"budget": 2000 * n, "interests": {"a": rng.random(), "b": rng.random()}}
            client.put(f"/buyers/b{n}", json=buyer).raise_for_status()
        shoppers = [pool.submit(shop, client, seed, done, told) for seed in range(16)]
        try:
            for _ in range(3):
                wait_until_all_work()
                for pid in rng.sample(sorted(workers()), 2):
                    os.kill(pid, signal.SIGKILL)
                    killed.add(pid)
            wait_until_all_work()
        finally:
            done.set()
        assert [shopper.result() for shopper in shoppers] == [None] * 16

    events, stored, replayed = (tmp_path / name for name in ("events", "stored", "replayed"))
    cli("export", "--state", store, "--out", events)
    cli("export", "--state", store, "--answers", "--out", stored)
    assert (
        cli("replay", events, "--out", replayed).exit_code == cli("verify", "--state", store).exit_code == 0
    )
    assert stored.read_bytes() == replayed.read_bytes()
    journal = [(a.get("event", "dataset"), a["id"], a.get("price")) for a in read_lines(stored)[21:]]
    assert (len(set(journal)), set(journal)) == (len(journal), {(*key, p and Decimal(p)) for *key, p in told})
    assert PASSWORD not in log.read_text()


DJANGO_AND_CELERY = """
import os
import django.conf, django.http, django.urls
from celery import Celery
from pricing import call

django.conf.settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["testserver"])

def view(request, id):
    return django.http.HttpResponse(call(lambda engine: engine.price(id, values={"acme": 3})).to_json())

urlpatterns = [django.urls.path("<id>", view)]
app = Celery(broker="filesystem://")
app.conf.broker_transport_options = {"data_folder_in": "queue", "data_folder_out": "queue"}

@app.task(name="price")
def price(id):
    call(lambda engine: engine.price(id, values={"acme": 3}))
"""

CALLER = """
from concurrent.futures import ThreadPoolExecutor
import django.test
from shop import call, price

django.setup()
call(lambda engine: engine.add_buyer("acme", 100))
for number in range(10):
    price.delay(f"task {number}")
with ThreadPoolExecutor(5) as pool:
    for reply in pool.map(lambda number: django.test.Client().get(f"/view {number}"), range(10)):
        print(reply.content.decode())
"""


@pytest.mark.parametrize("store", ["file", "postgres"], indirect=True)
def test_django_and_celery_call_the_engine_as_described(store, write, tmp_path, monkeypatch):
    [recipe] = [code for _, code in blocks(ROOT / "docs" / "embedding.md", "python") if "pricing.py" in code]
    write("pricing.py", recipe)
    write("shop.py", DJANGO_AND_CELERY)
    (tmp_path / "queue").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PRICES_STATE", store)
    replies = subprocess.check_output([sys.executable, "-c", CALLER]).splitlines()
    assert sorted(exact(reply)["seq"] for reply in replies) == list(range(2, 12))
    celery = [
        sys.executable,
        "-m",
        "celery",
        "-A",
        "shop",
        "worker",
        "--concurrency",
        "2",
        "--without-mingle",
    ]
    worker = subprocess.Popen(celery, start_new_session=True)
    try:
        wait_for(lambda: events_in(store) == 21)
    finally:
        os.killpg(worker.pid, signal.SIGKILL)
        worker.wait()
    assert as_one_engine(store)[-1].total_revenue == 60


def events_in(store):
    with StateReader(store) as reader:
        return reader.markets()["default"]
