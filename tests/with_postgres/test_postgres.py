"""What is PostgreSQL's alone: its connection, its schema, and the commands on it."""

import asyncio
import gzip
import itertools
import json
import random
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from brokers import wait_for
from datapricer import Engine, Message, StateError, StateReader
from datapricer.journal import FORMAT_VERSION, patience
from datapricer.journal.postgres import connection
from datapricer.journal.postgres.address import Address
from datapricer.journal.postgres.journal import PostgresJournal
from datapricer.journal.stores import opened
from datapricer.ledger import checkpoints
from model import random_events
from peers import eventually
from postgres import PASSWORD, Proxy
from support import LOGS, ROOT
from test_journal import commit, entry
from test_sharing import BUYER, as_one_engine
from test_state import opens_whole, takes_a_catalogue

FIXTURES = ROOT / "tests" / "fixtures"
NOTE_THE_LEVEL_AT_COMMIT = """
CREATE TABLE levels (level text);
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN INSERT INTO levels VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
CREATE CONSTRAINT TRIGGER noting AFTER INSERT ON entries INITIALLY DEFERRED
FOR EACH ROW EXECUTE FUNCTION note()
"""


@pytest.fixture
def url(calm_postgres):
    return calm_postgres.url()


@pytest.fixture
def proxy(calm_postgres):
    with closing(Proxy(calm_postgres.port)) as made:
        made.url = calm_postgres.url(made.port)
        yield made


@pytest.mark.parametrize("cut", ["before", "after", "late"])
async def test_a_commit_that_is_cut_off_is_answered_as_if_it_had_not_been(proxy, engine, cut):
    events = [{"id": "early", "values": {"acme": 1}}, BUYER, {"id": "d", "values": {"acme": 7}}]
    async with Engine(proxy.url) as shared:
        proxy.cut = cut
        assert await shared.submit_many(events) == await engine.submit_many(events)
        assert (proxy.cut, await shared.totals()) == (None, await engine.totals())
    assert len(as_one_engine(proxy.url)) == 2


async def test_a_commit_that_was_cut_off_is_not_taken_for_anothers_equal_one(proxy, monkeypatch):
    real, loop = PostgresJournal._has_stored, asyncio.get_running_loop()
    async with Engine(proxy.url) as cut_off, Engine(proxy.url) as other:

        def overtake(*arguments):
            asyncio.run_coroutine_threadsafe(other.submit(BUYER), loop).result(30)
            return real(*arguments)

        monkeypatch.setattr(PostgresJournal, "_has_stored", overtake)
        proxy.cut = "before"
        assert (await cut_off.submit(BUYER)).duplicate


async def test_a_silent_server_fails_calls_in_time_and_is_found_again(proxy, monkeypatch):
    async with Engine(proxy.url) as engine:
        await engine.submit(BUYER)
        with monkeypatch.context() as patch:
            patch.setattr(patience, "WAIT_S", 0.1)
            patch.setattr(connection, "_SILENCE_S", 0.1)
            proxy.flowing.clear()
            with pytest.raises(StateError, match="the server does not answer"):
                await engine.price("d", values={"acme": 7})
        proxy.flowing.set()
        assert (await engine.price("d", values={"acme": 7})).revenue == 7


async def test_calls_and_streams_outlast_restarts_of_the_server(postgres):
    url, told = postgres.url(), []

    async def call(engine, name):
        for number in itertools.count():
            with suppress(StateError):  # on a busy machine, a restart may outlast the wait
                told.append(await engine.price(f"{name} {number}", values={"acme": 0.001}))

    async with Engine(url) as one, Engine(url) as other:
        await one.submit(BUYER)
        stream = one.decisions()
        heard = asyncio.create_task(listed(stream))
        callers = [asyncio.create_task(call(e, n)) for n, e in enumerate([one, other] * 3)]
        for ending in (signal.SIGQUIT, signal.SIGINT, None):
            await eventually(lambda goal=len(told) + 50: len(told) > goal)  # noqa: B008
            if ending:
                postgres.process.send_signal(ending)
                await asyncio.to_thread(lambda: (postgres.process.wait(), postgres.start()))
        for caller in callers:
            caller.cancel()
    stored = as_one_engine(url)[1:]
    assert (set(told) <= set(stored), await heard) == (True, stored)


async def listed(stream):
    return [decision async for decision in stream]


async def test_streams_that_wait_for_the_server_take_none_of_the_loops_threads(proxy):
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    async with Engine(proxy.url) as engine:
        waiting = asyncio.gather(*(anext(engine.decisions()) for _ in range(20)))
        proxy.flowing.clear()
        await asyncio.sleep(0.3)
        assert await asyncio.wait_for(asyncio.to_thread(int), 10) == 0
        proxy.flowing.set()
        assert [await engine.price("d", values={})] * 20 == await waiting


async def test_a_slow_commit_is_not_taken_for_a_wait_on_a_lock(calm_postgres, url, monkeypatch):
    monkeypatch.setattr(connection, "_SILENCE_S", 60)
    async with Engine(url) as engine:
        monkeypatch.setattr(patience, "WAIT_S", 1)
        calm_postgres.sql("ALTER TABLE entries ADD CHECK (pg_sleep(1.2) IS NOT NULL)", url)
        assert (await engine.submit(BUYER)).seq == 1


@pytest.mark.parametrize("limit", ["statement", "lock"])
async def test_a_time_limit_of_the_users_own_is_named(calm_postgres, url, limit):
    async with Engine(url) as engine:
        await engine.submit(BUYER)
    with calm_postgres.connect(url) as holder, holder.transaction():
        holder.execute("LOCK markets")
        with pytest.raises(StateError, match=f"canceling statement due to {limit} timeout"):
            StateReader(f"{url}&options=-c{limit}_timeout%3D5")


async def test_a_wait_for_a_lock_that_someone_cancels_is_not_said_to_have_run_out(calm_postgres, url):
    cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event_type = 'Lock'"
    async with Engine(url) as engine:
        await engine.submit(BUYER)
        with calm_postgres.connect(url) as holder, holder.transaction():
            holder.execute("SELECT FROM markets FOR UPDATE")
            call = asyncio.create_task(engine.price("d", values={}))
            await eventually(lambda: calm_postgres.sql(cancel))
            with pytest.raises(StateError, match="canceling statement due to user request"):
                await call


def test_a_reader_that_is_forked_gets_a_connection_of_its_own(url):
    script = """
import asyncio, os, sys
from datapricer import Engine, StateReader

async def fill():
    async with Engine(sys.argv[1]) as engine:
        await engine.submit_many([{"id": number, "values": {}} for number in range(2)])

asyncio.run(fill())
with StateReader(sys.argv[1]) as reader:
    own = str(int(bool(child := os.fork())))
    assert {reader.decision(own).id for _ in range(300)} == {own}
    assert not child or (os.wait()[1], reader.decision(own).id) == (0, own)
"""
    subprocess.run([sys.executable, "-c", script, url], check=True)


async def test_an_export_is_whole_though_a_commit_lands_behind_it(calm_postgres, url):
    async with Engine(url) as engine:
        with closing(opened(url, write=True)) as late:
            late.lock({("late", "period"): []})
            late._connection.run(late._writes(commit([entry("late", 1)]), {"late": 1}, bytes(8)))
            await engine.submit_many({"id": number, "values": {}} for number in range(1500))
            with StateReader(url) as reader:
                pairs = zip(reader.events(), reader.answers(), strict=True)
                first = next(pairs)
                late._connection.commit([])
                seqs = [json.loads(answer)["seq"] for _, answer in (first, *pairs)]
    assert seqs == list(range(1, 1501))


async def test_an_engine_forgets_what_a_restored_database_has_lost(calm_postgres, url):
    schema = Address(url).schema
    async with Engine(url) as engine:
        await engine.submit(BUYER)
        backup = calm_postgres.tool("pg_dump", "--schema", schema, "--clean")
        stream = engine.decisions()
        assert await engine.price("lost", values={"acme": 9}) == await anext(stream)
        calm_postgres.tool("psql", input=backup)
        async with Engine(url) as other:
            await other.price("instead", values={"acme": 1})
        assert (await engine.price("next", values={"acme": 9})).revenue == 9
        with pytest.raises(StateError, match="market 'default' has lost event 2"):
            await anext(stream)
    assert len(as_one_engine(url)) == 3


async def test_a_default_that_is_stronger_than_needed_is_kept(calm_postgres, url):
    async with Engine(f"{url}&options=-csynchronous_commit%3Dremote_apply") as engine:
        calm_postgres.sql(NOTE_THE_LEVEL_AT_COMMIT, url)
        await engine.submit(BUYER)
    assert calm_postgres.sql("SELECT * FROM levels", url) == [("remote_apply",)]


async def test_the_servers_own_defaults_weaken_nothing(calm_postgres, url):
    defaults = "-csynchronous_commit%3Doff%20-cdefault_transaction_isolation%3Dserializable"
    async with Engine(f"{url}&options={defaults}") as engine:
        calm_postgres.sql(
            "ALTER TABLE entries ADD settings text DEFAULT current_setting('synchronous_commit')"
            " || ', ' || current_setting('transaction_isolation')",
            url,
        )
        await engine.submit(BUYER)
    assert calm_postgres.sql("SELECT settings FROM entries", url) == [("on, read committed",)]


async def test_a_user_who_may_not_make_schemas_needs_one_of_her_own(calm_postgres, url):
    name = Address(url).schema
    calm_postgres.sql(f"CREATE ROLE {name} LOGIN PASSWORD '{PASSWORD}'")
    url = url.replace("shop:", f"{name}:")
    with pytest.raises(StateError, match=r"permission denied.*a schema of their own"):
        await Engine(url).open()
    calm_postgres.sql(f"CREATE SCHEMA {name} AUTHORIZATION {name}")
    async with Engine(url) as engine:
        assert (await engine.submit(BUYER)).seq == 1


async def test_a_schema_with_another_programs_tables_is_left_alone(calm_postgres, url):
    name = Address(url).schema
    with pytest.raises(StateError, match="holds no state"):
        StateReader(url)
    calm_postgres.sql(f"CREATE SCHEMA {name}; CREATE TABLE {name}.entries (blog text)")
    with pytest.raises(StateError, match='"entries" already exists'):
        await Engine(url).open()
    assert calm_postgres.sql(f"SELECT tablename FROM pg_tables WHERE schemaname = '{name}'") == [("entries",)]


@pytest.mark.parametrize(
    "harm",
    [
        "UPDATE entries SET answer = answer || ' ' WHERE position = 9",
        "DELETE FROM entries WHERE position = 9",
        "DELETE FROM entries WHERE position = (SELECT max(position) FROM entries)",
        "DELETE FROM markets WHERE name = 'eu'",
        "UPDATE entries SET subject = NULL",
        "UPDATE snapshots SET data = data || ' '",
        "DELETE FROM datapricer_state",
        "DROP TABLE snapshots",
    ],
)
async def test_damage_is_found(calm_postgres, url, cli, harm, monkeypatch):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 1)
    async with Engine(url) as engine:
        await engine.submit_many(random_events(random.Random(5), 300, catalogue=True))
    calm_postgres.sql(harm, url)
    done = cli("verify", "--state", url)
    assert (done.exit_code > 0, "is damaged" in done.output) == (True, True)


async def test_a_message_with_very_many_events_and_a_very_large_event_are_stored_whole(url):
    async with Engine(url) as engine, Engine(url) as other:
        buyers = [BUYER | {"id": number} for number in range(20_000)]
        await engine.deliver([Message(json.dumps(buyers))])
        large = await engine.price("large", values={0: 1}, time="x" * 2**23)
        assert ((await other.totals()).buyers, await other.decision("large")) == (20_000, large)
        assert all(answer.duplicate for answer in await other.submit_many(buyers))


def test_a_state_goes_from_a_file_to_postgres_and_back_with_nothing_changed(
    calm_postgres, url, state, cli, tmp_path
):
    state.write_bytes(gzip.decompress((FIXTURES / "format-3.db.gz").read_bytes()))
    back, outputs = tmp_path / "back.db", []
    assert [cli("copy", *pair).exit_code for pair in [(state, url), (url, back)]] == [0, 0]
    assert json.loads(cli("copy", state, url, "--json").output)["copied"] == 0
    with StateReader(state) as reader:
        last = next(a for a in map(json.loads, list(reader.answers())[::-1]) if a["type"] == "price")
    commands = [["status"], ["explain", last["id"], "--market", last["market"]], ["verify", "--json"]]
    for store in (state, url, back):
        done = [
            cli(*command, "--state", store) for command in [*commands, ["export"], ["export", "--answers"]]
        ]
        outputs.append([(one.exit_code, one.output) for one in done])
    assert calm_postgres.sql("SELECT format FROM datapricer_state", url) == [(3,)]
    assert outputs[0] == outputs[1] == outputs[2]
    assert {code for code, _ in outputs[0]} == {0}
    assert PASSWORD not in cli("verify", "--state", url).output + cli("explain", "?", "--state", url).output


def test_a_replay_on_postgres_gives_a_files_answers_and_goes_on_from_them(url, state, cli, write):
    log = write("log", random_events(random.Random(2), 400, catalogue=True))
    for _ in range(2):
        on_file, on_postgres = (cli("replay", log, "--state", store, "--out", "-") for store in (state, url))
        assert (on_postgres.stdout, on_postgres.stderr) == (on_file.stdout, on_file.stderr)


def test_serve_takes_a_url_and_shares_it_with_a_library(url, serve, cli, tmp_path):
    arguments = "--state", url, "--nats-port", 0, "--mqtt-port", 0
    served = serve(*arguments).ready()
    broker = re.search(r"nats://[\d.:]+\d", wait_for(served.out.read_text))[0]
    second = serve(*arguments)
    assert (second.process.wait(), "another engine" in second.err.read_text()) == (2, True)
    assert cli("replay", LOGS / "buyers.csv", "--state", url).exit_code == 0
    assert cli("publish", LOGS / "arrivals.csv", "--to", broker).exit_code == 0
    assert served.end() == 0
    assert as_one_engine(url)[-1].total_revenue > 0
    assert PASSWORD not in served.out.read_text() + served.err.read_text() + str(list(tmp_path.iterdir()))


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
async def test_a_schema_of_every_released_format_opens_under_any_name(calm_postgres, url, version):
    """The fixture is a `pg_dump` of what a release stored. Never regenerate it."""
    dump = gzip.decompress((FIXTURES / f"postgres-format-{version}.sql.gz").read_bytes())
    calm_postgres.tool("psql", "-v", "ON_ERROR_STOP=1", input=dump)
    calm_postgres.sql(f"ALTER SCHEMA datapricer RENAME TO {Address(url).schema}")
    await opens_whole(url, version)
    await takes_a_catalogue(url)
    assert calm_postgres.sql(f"SELECT format FROM {Address(url).schema}.datapricer_state") == [
        (max(version, 4),)
    ]
