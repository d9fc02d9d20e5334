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


def test_the_listing_service_keeps_its_prices_when_killed(state, monkeypatch):
    monkeypatch.setenv("LISTINGS_STATE", str(state))
    radar = {"records": 250000, "topics": {"weather": 0.8}}
    with service() as client:
        client.put("/buyers/acme", json={"budget": "5000.10", "interests": {"weather": 0.002}})
        assert client.post("/quotes", json=radar).json() == {"price": "400"}
        assert client.get("/listings/radar").status_code == 404
        assert client.put("/listings/radar", json=radar).json() == {"price": "400"}
    with service() as client:
        assert client.get("/listings/radar").json() == {"price": "400"}
        assert client.put("/listings/radar", json=radar).json() == {"price": "400"}
        assert client.put("/listings/radar", json=radar | {"records": 1}).status_code == 409
        assert client.get("/buyers/acme").json() == {"residual": "4600.1"}
        assert client.get("/buyers/nobody").status_code == 404
