import socket
import subprocess

import pytest


@pytest.fixture(autouse=True)
def no_server(request, monkeypatch):
    """Keeps this folder to its promise."""

    def refuse(*_, **__):
        pytest.fail("a test that needs a process or a server belongs in another folder")

    # These last for the session, so they have started before this fixture.
    if {"calm_postgres", "calm_cluster"} & set(request.fixturenames):
        refuse()
    monkeypatch.setattr(subprocess.Popen, "__init__", refuse)
    monkeypatch.setattr(socket.socket, "listen", refuse)
