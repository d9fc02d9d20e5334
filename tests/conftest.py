import asyncio
import gc
import json
import os
import signal
import threading

import pytest
from click.testing import CliRunner
from hypothesis import settings

import datapricer.offline  # noqa: F401
from brokers import MOSQUITTO, Served, Server
from cluster import Cluster, Tenant
from cold_cache import ColdCache
from datapricer import Engine, StateError
from datapricer.compiling import load_kernels
from datapricer.journal.postgres.journal import PostgresJournal
from datapricer.journal.sqlite import SqliteJournal
from datapricer_adapters import replay
from datapricer_adapters.cli import main
from kafka_server import KafkaServer, need_kafka
from postgres import Postgres
from support import lacking, read_lines
from web import Launched, hosted

load_kernels()  # compiled here once, before the processes that run the tests start

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them compiles the source again
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, on cores that other tests want


def pytest_collection_finish():
    gc.freeze()  # or every full collection goes through all that has been imported


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The notes on a PostgreSQL state go there, and must not gather in the home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
async def engine():
    async with Engine() as opened:
        yield opened


@pytest.fixture
def state(tmp_path):
    return tmp_path / "prices.db"


@pytest.fixture(scope="session")
def calm_postgres():
    """A server that nothing harms."""
    made = Postgres()
    yield made.start()
    made.remove()


@pytest.fixture
def postgres():
    """A server that the test may kill."""
    made = Postgres()
    yield made.start()
    made.remove()


@pytest.fixture(params=["file", "postgres", "pgbouncer"])
def store(request, state):
    """A state that many engines may share."""
    if request.param == "file":
        return str(state)
    server = request.getfixturevalue("calm_postgres")
    return server.url() if request.param == "postgres" else server.pooled_url()


@pytest.fixture
def write(tmp_path):
    """Makes a file from text, bytes or a list of events."""

    def write_file(name, content):
        if isinstance(content, list):
            content = "".join(json.dumps(event) + "\n" for event in content)
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file


@pytest.fixture
def priced(write, tmp_path):
    """Replays a log's content. Gives ids with their prices, and the rejections."""

    def run(log, buyers=None, **options):
        buyers = buyers and write("buyers", buyers)
        summary = replay(write("log", log), buyers=buyers, out=tmp_path / "out", **options)
        answers = [(a["id"], a.get("price")) for a in read_lines(tmp_path / "out") if a["type"] != "rejected"]
        return answers, [
            (problem.line, problem.rejection.code, problem.rejection.message) for problem in summary.problems
        ]

    return run


@pytest.fixture
def cold_cache(tmp_path, monkeypatch):
    """The commands that the test starts find a cache that lacks one small kernel."""
    made = ColdCache(tmp_path / "cache")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(made.folder))
    yield made
    made.let_compile()


@pytest.fixture
def cli():
    def run(*arguments):
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return run


class Commits:
    """Watches a state's commits, and can hold or fail them."""

    def __init__(self):
        self.sizes = []
        self.fail = None  # "before" or "after" the write, once
        self.started, self.gate = threading.Event(), threading.Event()
        self.gate.set()

    def hold(self):
        self.started.clear()
        self.gate.clear()

    async def held(self):
        assert await asyncio.to_thread(self.started.wait, 30)


@pytest.fixture
def commits(monkeypatch):
    watch = Commits()

    def commit(real, journal, changes):
        watch.started.set()
        assert watch.gate.wait(30)
        fail, watch.fail = watch.fail, None
        if fail != "before":
            real(journal, changes)
            watch.sizes.append(len(changes.entries))
        if fail:
            raise StateError("the disk failed")

    for kind in (SqliteJournal, PostgresJournal):
        monkeypatch.setattr(kind, "commit", lambda *given, real=kind.commit: commit(real, *given))
    return watch


@pytest.fixture(params=["nats", "mqtt-5", "mqtt-3.1.1", "kafka"])
def server(request, tmp_path):
    """A broker that the test configures and starts."""
    if request.param.startswith("mqtt") and not MOSQUITTO:
        lacking("mosquitto mosquitto-clients")
    if request.param == "kafka":
        need_kafka()
        made = KafkaServer(tmp_path / "broker")
    else:
        made = Server(request.param, tmp_path / "broker")
    yield made
    made.stop(signal.SIGKILL)


@pytest.fixture
def serve(tmp_path):
    """Starts engines, and ends those that are left."""
    started = []

    def start(*arguments, environment=None):
        started.append(Served(tmp_path, arguments, environment))
        return started[-1]

    yield start
    for served in started:
        served.end()


@pytest.fixture
def cluster(tmp_path):
    """Three servers that the test starts, and may kill."""
    made = Cluster(tmp_path / "cluster")
    yield made
    made.stop()


@pytest.fixture(scope="session")
def calm_cluster(tmp_path_factory):
    made = Cluster(tmp_path_factory.mktemp("calm") / "cluster")
    yield made.start()
    made.stop()


@pytest.fixture
def tenant(calm_cluster):
    """A prefix of its own on a cluster that nothing harms."""
    made = Tenant(calm_cluster)
    yield made
    made.close()


@pytest.fixture
async def api(engine):
    """An operator's client of a server on `engine`."""
    async with hosted(engine) as client:
        yield client


@pytest.fixture
def launch(tmp_path):
    """Starts web servers, and ends those that are left."""
    started = []

    def start(*arguments, **options):
        started.append(Launched(tmp_path, len(started), arguments, **options))
        return started[-1]

    yield start
    for launched in started:
        launched.end()
