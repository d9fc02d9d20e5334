"""Which of a primary and its standby an engine connects to."""

import socket
from contextlib import closing

import pytest

from brokers import wait_for
from datapricer import Engine, StateError, StateReader
from datapricer.journal import patience
from postgres import PASSWORD, Postgres, Proxy, running
from test_sharing import BUYER

NO_HOST = f"postgresql://shop:{PASSWORD}@/postgres"
TWICE = "127.0.0.1,127.0.0.1"


@pytest.fixture(scope="module")
def primary():
    with running() as server:
        yield server


@pytest.fixture(scope="module")
def standby(primary):
    with running(standby_of=primary) as server:
        yield server


@pytest.fixture
def query(primary):
    """The part of a URL that names a schema of the test's own."""
    return "?" + primary.url().partition("?")[2]


@pytest.fixture
def service(tmp_path, monkeypatch):
    """Defines the service `prices`."""

    def define(**settings):
        lines = [f"{name}={value}\n" for name, value in settings.items()]
        (tmp_path / "services").write_text("".join(["[prices]\n", *lines]))
        monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))

    return define


@pytest.mark.parametrize("place", ["PGHOST", "PGHOSTADDR", "hostaddr", "service", "PGSERVICE"])
async def test_the_primary_is_chosen_wherever_the_hosts_are_named(
    place, primary, standby, query, service, monkeypatch
):
    url, ports = NO_HOST + query, f"{standby.port},{primary.port}"
    service(host=TWICE, port=ports)
    if place == "hostaddr":
        url += f"&hostaddr={TWICE}&port={ports}"
    elif place == "service":
        url += "&service=prices"
    elif place == "PGSERVICE":
        monkeypatch.setenv(place, "prices")
    else:
        monkeypatch.setenv(place, TWICE)
        monkeypatch.setenv("PGPORT", ports)
    async with Engine(url) as engine:
        assert (await engine.submit(BUYER)).seq == 1


async def test_a_silent_host_in_a_service_file_is_passed_over(primary, query, service):
    with closing(Proxy(primary.port)) as silent:
        silent.flowing.clear()
        service(host=TWICE, port=f"{silent.port},{primary.port}")
        async with Engine(f"{NO_HOST}{query}&service=prices&connect_timeout=2") as engine:
            assert (await engine.submit(BUYER)).seq == 1


async def test_the_primary_is_chosen_among_the_addresses_of_one_name(primary, query, monkeypatch):
    standby = Postgres(standby_of=primary)
    standby.host, standby.port = "127.0.0.2", primary.port
    addresses = [socket.getaddrinfo(server.host, server.port)[0] for server in (standby, primary)]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: addresses)
    try:
        standby.start()
        async with Engine(primary.database_url().replace(primary.host, "localhost") + query) as engine:
            assert (await engine.submit(BUYER)).seq == 1
    finally:
        standby.remove()


async def test_a_standby_is_read_if_it_is_the_only_host_or_is_asked_for(primary, standby, query, monkeypatch):
    async with Engine(primary.database_url() + query) as engine:
        await engine.submit(BUYER)
    [(written,)] = primary.sql("SELECT pg_current_wal_lsn()")
    wait_for(lambda: standby.sql(f"SELECT 1 WHERE pg_last_wal_replay_lsn() >= '{written}'"))
    with StateReader(standby.database_url() + query) as reader:
        assert reader.markets() == {"default": 1}

    monkeypatch.setenv("PGTARGETSESSIONATTRS", "standby")
    monkeypatch.setattr(patience, "WAIT_S", 1)
    async with Engine(f"{NO_HOST}{query}&host={TWICE}&port={primary.port},{standby.port}") as engine:
        with pytest.raises(StateError, match="read-only transaction"):
            await engine.price("d", values={})
