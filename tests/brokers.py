"""Real brokers and engines as child processes, on free loopback ports."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import suppress

from datapricer_adapters.brokers.own import find_server
from support import COMMAND, lacking

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
PATIENCE_S = 90

# What the docs recommend, less the autosave that only matters to a broker that is killed.
LOSSLESS = "max_queued_messages 0\nmax_inflight_messages 1000\npersistence true\nset_tcp_nodelay true\n"


def debians_nats():
    return shutil.which("nats-server", path="/usr/sbin") or lacking("nats-server")


def free_port():
    """It is left in TIME_WAIT, where a server may take it but the system gives it to no other test."""
    with socket.create_server(("127.0.0.1", 0)) as listener, socket.create_connection(listener.getsockname()):
        listener.accept()[0].close()
        return listener.getsockname()[1]


def wait_for(condition, patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


class Server:
    """`kind` is nats, mqtt-5 or mqtt-3.1.1."""

    is_kafka = False

    def __init__(self, kind, folder):
        self.kind, self.folder, self.port, self.process = kind, folder, free_port(), None
        self.is_nats = kind == "nats"
        self.url = f"{'nats' if self.is_nats else 'mqtt'}://127.0.0.1:{self.port}"
        self.version = None if self.is_nats else kind.removeprefix("mqtt-")
        self.flags = ["--mqtt-version", self.version] if self.version else []
        folder.mkdir()

    def topic(self, name):
        return name.replace("/", ".").replace("+", "*").replace("#", ">") if self.is_nats else name

    def start(self, extra="", *, mosquitto=LOSSLESS, jetstream="", program=None):
        if self.is_nats:
            command = [program or find_server(), "-c", "config"]
            config = f'listen: "127.0.0.1:{self.port}"\njetstream {{ store_dir: "."\n{jetstream} }}\n'
        else:
            command = [MOSQUITTO, "-c", "config"]
            config = (
                f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{mosquitto}"
            )
        (self.folder / "config").write_text(config + extra)
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)
        wait_for(lambda: listening(self.port) or self.process.poll() is not None)
        assert self.process.poll() is None, (self.folder / "log").read_text()
        return self

    def stop(self, ending=signal.SIGTERM):
        if self.process:
            self.process.send_signal(ending)
            self.process.wait()

    def reconfigure(self, old, new):
        config = self.folder / "config"
        config.write_text(config.read_text().replace(old, new))
        self.process.send_signal(signal.SIGHUP)


class Served:
    """`datapricer serve` in a process of its own."""

    def __init__(self, folder, arguments, environment=None):
        self.port = free_port()
        self.out, self.err = folder / f"out-{self.port}", folder / f"err-{self.port}"
        command = [*COMMAND, "serve", *map(str, arguments), "--http", f"127.0.0.1:{self.port}"]
        with self.out.open("wb") as out, self.err.open("wb") as err:
            self.process = subprocess.Popen(
                command, stdout=out, stderr=err, cwd=folder, env=os.environ | (environment or {})
            )

    def get(self, path):
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"http://127.0.0.1:{self.port}{path}"
            ) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, ""
        except OSError:
            return None, ""

    def ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200 or self.process.poll() is not None)
        assert self.process.poll() is None, self.err.read_text()
        return self

    def metrics(self):
        samples = (
            line.rsplit(" ", 1) for line in self.get("/metrics")[1].splitlines() if not line.startswith("#")
        )
        return {name: float(value) for name, value in samples}

    def answered(self):
        return sum(
            count for name, count in self.metrics().items() if name.startswith("datapricer_events_total")
        )

    def log(self):
        return [json.loads(line) for line in self.err.read_text().splitlines()]

    def end(self, ending=signal.SIGTERM):
        self.process.send_signal(ending)
        return self.process.wait(PATIENCE_S)
