import socket
import subprocess
import sys
from contextlib import contextmanager

import httpx

from support import ROOT


@contextmanager
def service():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "uvicorn", "--app-dir", ROOT / "examples", "listing_service:app"]
        process = subprocess.Popen([*command, "--fd", str(listener.fileno())], pass_fds=[listener.fileno()])
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    try:
        with httpx.Client(base_url=url, timeout=120, trust_env=False) as client:
            yield client
    finally:
        process.kill()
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
