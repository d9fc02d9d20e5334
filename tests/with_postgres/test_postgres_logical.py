"""A state that is published for change capture, or moved by logical replication."""

import asyncio
from contextlib import AsyncExitStack, closing

import pytest

from brokers import wait_for
from datapricer import Engine, Message, StateError
from datapricer.journal.postgres.address import Address
from postgres import PASSWORD, Proxy, running
from test_sharing import BUYER, as_one_engine

REPORTED = {"type": "settings", "id": "live", "sales": "reported"}
AS_RELEASED = "ALTER TABLE datapricer_state REPLICA IDENTITY DEFAULT"
IDENTITY = "SELECT relreplident FROM pg_class WHERE oid = 'datapricer_state'::regclass"
# What replication leaves: a new sequence. The stored positions have a gap just where it starts.
AS_MOVED = "ALTER TABLE entries ALTER position RESTART"
WITH_A_GAP = "ALTER TABLE entries ALTER position RESTART WITH 100"


@pytest.fixture(scope="module")
def publisher():
    with running("wal_level=logical") as server:
        server.sql("CREATE PUBLICATION everything FOR ALL TABLES")
        yield server


@pytest.fixture
async def url(publisher):
    """Of an empty state."""
    made = publisher.url()
    async with Engine(made):
        return made


def as_a_guest(server, url):
    """The URL for a role that may use the tables but owns nothing."""
    name = Address(url).schema
    server.sql(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
    server.sql(f"GRANT USAGE ON SCHEMA {name} TO {name}")
    server.sql(f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA {name} TO {name}")
    return url.replace("shop:", f"{name}:")


def exported_ids(url):
    return [answer.id for answer in as_one_engine(url)]


async def test_every_table_can_be_published(publisher, url):
    unidentified = f"""
        SELECT relname FROM pg_class
        WHERE relnamespace = '{Address(url).schema}'::regnamespace AND relkind = 'r' AND relreplident != 'f'
            AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)
    """
    assert publisher.sql(unidentified) == []


async def test_rejections_and_reported_sales_are_stored_under_a_publication(publisher, url):
    early = Message('{"id": "early", "values": {"acme": 1}}', receipt="1")
    async with Engine(url) as engine:
        await engine.deliver([early], source="a log")
        assert publisher.sql("SELECT count(*) FROM rejections", url) == [(1,)]
        assert (await engine.submit(REPORTED)).seq == 1
    assert publisher.sql("SELECT format, rejection_source FROM datapricer_state", url) == [(2, None)]


async def test_engines_that_open_at_once_mend_a_released_schema(publisher, url):
    publisher.sql(AS_RELEASED, url)
    async with AsyncExitStack() as stack:
        await asyncio.gather(*(stack.enter_async_context(Engine(url)) for _ in range(6)))
        assert publisher.sql(IDENTITY, url) == [("f",)]


async def test_a_schema_that_is_being_dumped_opens_and_is_mended_when_it_has_to_be(publisher, url):
    publisher.sql(AS_RELEASED, url)
    async with AsyncExitStack() as stack:
        with publisher.connect(url) as dump, dump.transaction():
            dump.execute("LOCK datapricer_state IN ACCESS SHARE MODE")
            engine = await stack.enter_async_context(Engine(url))
            assert (await engine.submit(BUYER)).seq == 1
        assert (await engine.submit(REPORTED)).seq == 2


async def test_a_role_that_cannot_mend_the_identity_is_told_what_does(publisher, url):
    publisher.sql(AS_RELEASED, url)
    async with Engine(as_a_guest(publisher, url)) as engine:
        await engine.submit(BUYER)
        with pytest.raises(StateError, match=r"replica identity.*owner run: ") as refusal:
            await engine.submit(REPORTED)
        publisher.sql(str(refusal.value).partition("owner run: ")[2])
        assert (await engine.submit(REPORTED)).seq == 2


async def test_engines_that_start_at_once_after_a_move_keep_the_order_of_the_export(publisher, url):
    publisher.sql(WITH_A_GAP, url)
    async with Engine(url) as engine:
        await engine.price("before", values={})
    publisher.sql(AS_MOVED, url)
    async with AsyncExitStack() as stack:
        engines = [await stack.enter_async_context(Engine(url)) for _ in range(4)]
        await asyncio.gather(*(e.price("after", values={}, market=f"m{n}") for n, e in enumerate(engines)))
    assert exported_ids(url) == ["before", *["after"] * 4]


async def test_an_engine_goes_on_when_rows_were_replicated_back_to_its_server(publisher, url):
    async with Engine(url) as engine:
        await engine.submit_many({"id": name, "values": {}} for name in "abc")
        publisher.sql(AS_MOVED, url)
        await engine.price("d", values={})
    assert exported_ids(url) == list("abcd")


async def test_a_role_that_cannot_mend_the_sequence_is_told_what_does(publisher, url):
    publisher.sql(WITH_A_GAP, url)
    guest = as_a_guest(publisher, url)
    async with Engine(guest) as engine:
        await engine.price("before", values={})
    publisher.sql(AS_MOVED, url)
    async with Engine(guest) as engine:
        with pytest.raises(StateError, match=r"sequence.*owner run: ") as refusal:
            await engine.price("after", values={})
        publisher.sql(str(refusal.value).partition("owner run: ")[2])
        await engine.price("after", values={})
    assert exported_ids(url) == ["before", "after"]


async def test_an_open_engine_follows_a_move_by_logical_replication(postgres):
    with running("wal_level=logical") as old, closing(Proxy(old.port)) as proxy:
        url = old.url(proxy.port)
        async with Engine(url) as engine:
            old.sql(WITH_A_GAP, url)
            await engine.submit(BUYER)
            postgres.tool("psql", input=old.tool("pg_dump", "--schema-only"))
            old.sql("CREATE PUBLICATION everything FOR ALL TABLES")
            postgres.sql(f"CREATE SUBSCRIPTION move CONNECTION '{old.database_url()}' PUBLICATION everything")
            await engine.price("before", values={"acme": 7})
            wait_for(lambda: postgres.sql("SELECT 1 FROM markets WHERE seq = 2", url))
            wait_for(lambda: not postgres.sql("SELECT 1 FROM pg_subscription_rel WHERE srsubstate != 'r'"))
            wait_for(lambda: postgres.sql("SELECT 1 FROM entries WHERE seq = 2", url))
            old.crash()
            proxy.target = postgres.port
            assert (await engine.price("after", values={"acme": 7})).revenue == 3
        assert exported_ids(url) == ["acme", "before", "after"]
