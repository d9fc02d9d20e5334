"""Other systems, other versions of what datapricer stands on, and a torn cache."""

import gc
import importlib
import re
import signal
import ssl
import subprocess
import sys

import numba
import pytest

import brokers
from brokers import listening, wait_for
from datapricer_adapters import BrokerError, Service
from datapricer_adapters.brokers import own
from peers import BUYER, address, eventually, logged, peer_of
from support import LOGS, ROOT, blocks

# What `serve` finds missing on Windows: some signals, and parts of the default event loop.
AS_ON_WINDOWS = """
import asyncio, os, signal, subprocess
import datapricer.ledger.ledger, datapricer_adapters.cli

def missing(*_):
    raise NotImplementedError

class DefaultLoop(asyncio.SelectorEventLoop):
    add_reader = add_writer = missing

def kill(pid, number, real=os.kill):
    real(pid, signal.SIGTERM)  # whatever was asked for

del signal.SIGHUP, signal.SIGKILL
os.kill = kill
asyncio.SelectorEventLoop.add_signal_handler = missing
asyncio.events.new_event_loop = DefaultLoop
datapricer_adapters.cli.main()
"""


def test_serve_and_publish_work_without_what_windows_lacks(serve, monkeypatch):
    monkeypatch.setattr(brokers, "COMMAND", [sys.executable, "-c", AS_ON_WINDOWS])
    first = serve("--nats-port", 0, "--mqtt-port", 0).ready()
    mqtt_url = re.search(r"mqtt://[\d.:]+\d", wait_for(first.out.read_text))[0]
    first.end(signal.SIGKILL)
    second = serve("--nats-port", 0, "--mqtt-port", 0).ready()  # which adopts the broker
    subprocess.run([*brokers.COMMAND, "publish", LOGS / "buyers.csv", "--to", mqtt_url], check=True)
    assert (second.end(signal.SIGINT), listening(int(mqtt_url.rpartition(":")[2]))) == (0, False)


async def test_its_own_broker_may_be_debians(engine, state, monkeypatch, caplog, tmp_path):
    program = brokers.debians_nats()
    monkeypatch.setattr(own, "find_server", lambda: program)
    broker, server = (
        own.OwnBroker(str(state), {"nats": 0, "mqtt": 0}),
        brokers.Server("nats", tmp_path / "idle"),
    )
    try:
        await broker.start()
        server.url = str(broker.broker)
        for id in ("first", "second"):
            async with Service(engine, server.url), peer_of(server) as peer:
                await peer.send(BUYER | {"id": id})
                assert (await peer.hear(1))[0]["id"] == id
    finally:
        await broker.stop()
    old = b"v2.9." in subprocess.check_output([program, "--version"])
    assert bool(logged(caplog, "a power cut can cost events")) == old


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # paho leaves a failed handshake's socket open
@pytest.mark.parametrize("server", ["nats", "mqtt-5"], indirect=True)
async def test_a_ca_that_python_3_13_refuses_is_mended_as_described(server, engine, monkeypatch):
    def strict(**options):
        context = real(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def shell(script):
        subprocess.run(["bash", "-ec", script], cwd=server.folder, check=True, capture_output=True)

    real, new_key = ssl.create_default_context, "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    monkeypatch.setattr(ssl, "create_default_context", strict)
    shell(f"""
        openssl req -new -x509 -days 9 -extensions v3_ca {new_key} -keyout ca.key -out ca.crt -subj /CN=ca
        openssl req -new {new_key} -keyout key -out request -subj /CN=broker
        echo subjectAltName=IP:127.0.0.1 > names; echo authorityKeyIdentifier=keyid >> names
        openssl x509 -req -in request -CA ca.crt -CAkey ca.key -CAcreateserial -extfile names -out cert
    """)
    server.start(
        'tls { cert_file: "cert", key_file: "key" }' if server.is_nats else "certfile cert\nkeyfile key"
    )
    with pytest.raises(BrokerError, match=r"key usage.*Python 3\.13.*keyUsage=critical,keyCertSign"):
        await Service(engine, address(server, tls_ca=server.folder / "ca.crt")).__aenter__()
    [mending] = [code for _, code in blocks(ROOT / "docs" / "serving.md", "console") if "openssl" in code]
    shell(mending.replace("$ ", ""))
    async with Service(engine, address(server, tls_ca=server.folder / "strict-ca.crt")) as service:
        await eventually(lambda: service.ready)
    gc.collect()


@pytest.mark.parametrize("torn", ["*.nbi", "*.nbc"])
def test_a_torn_cache_is_compiled_again_only_once(write, tmp_path, monkeypatch, torn):
    def load():
        """The number of signatures that came from the cache."""
        sys.modules.pop("cached_sample", None)
        function = importlib.import_module("cached_sample").double
        assert function(2) == 4
        return len(function.loaded.stats.cache_hits)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")  # so that it is beside the source
    write(
        "cached_sample.py",
        "from datapricer.kernel.compiler import compiled\n"
        "@compiled('int64(int64)')\ndef double(x): return 2 * x\n",
    )
    assert [load(), load()] == [0, 1]
    [file] = tmp_path.rglob(torn)
    file.write_bytes(b"")
    assert [load(), load()] == [0, 1]
