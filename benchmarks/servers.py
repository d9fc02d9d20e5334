"""What the HTTP benchmarks share: `datapricer web` as a process, and a plain client of it."""

import http.client
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import orjson

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from brokers import free_port, wait_for

TOKEN, OTHER_TOKEN = "b" * 20, "n" * 20


class Running:
    def __init__(self, process: subprocess.Popen[bytes], port: int) -> None:
        self.process, self.port = process, port

    def ask(self, path: str, body: object = None, token: str = TOKEN) -> tuple[Any, float]:
        """The result, and its seconds."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.connect()
        start, data = time.perf_counter(), body and orjson.dumps(body)
        connection.request("POST" if body else "GET", path, data, {"Authorization": f"Bearer {token}"})
        text = (reply := connection.getresponse()).read()
        seconds = time.perf_counter() - start
        connection.close()
        assert reply.status == 200, text
        return orjson.loads(text), seconds

    def sizes_mib(self) -> tuple[float, float]:
        """Its peak memory, and its temporary files."""
        own = Path(f"/proc/{self.process.pid}")
        peak = re.search(r"VmHWM:\s*(\d+)", (own / "status").read_text())
        assert peak
        files = 0
        for file in (own / "fd").iterdir():
            with suppress(FileNotFoundError):
                files += file.stat().st_size * os.readlink(file).endswith("(deleted)")
        return int(peak[1]) / 2**10, files / 2**20


@contextmanager
def running(folder: Path, state: str | None) -> Iterator[Running]:
    """With no state, the echo."""
    port, tokens = free_port(), folder / "tokens"
    tokens.write_text(f"{TOKEN} operator\n{OTHER_TOKEN} operator\n")
    command = [str(Path(__file__).with_name("api.py")), "echo", str(port)]
    if state:
        command = ["-m", "datapricer_adapters", "web", "--state", state, "--tokens", str(tokens)]
        command += ["--listen", f"127.0.0.1:{port}", "--log-level", "warning"]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL) as process:

        def answers() -> bool:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as probe:
                probe.sendall(b"GET /readyz HTTP/1.1\r\nHost: x\r\n\r\n")
                return bool(probe.recv(1))
            return False

        try:
            wait_for(answers)
            yield Running(process, port)
        finally:
            process.terminate()
