"""The notes on a state in PostgreSQL."""

import stat

import pytest

from datapricer import Engine
from datapricer.browsing import Browser
from datapricer.journal.postgres.address import Address
from datapricer.ledger import recovery
from noting import caught_up, explained, filled, paid_by
from web import SHOP


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "datapricer"


async def test_each_state_has_its_own_in_the_users_cache_and_they_last(calm_postgres, cache, monkeypatch):
    url = calm_postgres.url()
    for state, events in ((url, SHOP), (calm_postgres.url(), SHOP[:1])):
        async with Engine(state) as engine:
            await engine.submit_many(events)
            await caught_up(Browser(engine))
    assert [stat.S_IMODE(path.stat().st_mode) for path in (cache, *cache.glob("*-notes"))] == [
        0o700,
        0o600,
        0o600,
    ]
    async with Engine(url) as engine:
        await engine.totals()
        monkeypatch.delattr(recovery, "replay")
        assert await paid_by(Browser(engine), "heronbay") == [("storm-tracks", 400)]


async def test_they_explain_as_the_journal_does(calm_postgres, cache):
    async with Engine(calm_postgres.url()) as engine:
        ids, browser = await filled(engine, 2), Browser(engine)
        await caught_up(browser)
        assert ids
        for id in ids:
            assert await explained(browser, id) == await engine.explain(id, payments=100)


async def test_they_forget_what_a_restored_database_has_lost(calm_postgres, cache):
    url = calm_postgres.url()
    async with Engine(url) as engine:
        await engine.submit_many(SHOP[:2])
        backup = calm_postgres.tool("pg_dump", "--schema", Address(url).schema, "--clean")
        await engine.submit(SHOP[2])
        await caught_up(browser := Browser(engine))
        calm_postgres.tool("psql", input=backup)
        await engine.price("tolls", values={"heronbay": 7})
        assert await paid_by(browser, "heronbay") == [("tolls", 7)]
