"""State files: reopening, sharing, damage and the formats of earlier releases."""

import asyncio
import gzip
import json
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from zlib import crc32

import pytest

from datapricer import Engine, Message, StateError, StateReader, read_answer
from datapricer.journal import FORMAT_VERSION
from datapricer.policies.greedy import Greedy
from model import Model, comparable, random_events, unmarked
from peers import eventually
from support import COMMAND, ROOT

EVENTS = random_events(random.Random(5), 600, catalogue=True)


@pytest.fixture
async def filled(state):
    async with Engine(state) as engine:
        await engine.submit_many(EVENTS)
    return state


def sql(path, *statements):
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.create_function("crc", 2, lambda event, answer: crc32(event, crc32(answer)))
        return [database.execute(statement).fetchall() for statement in statements][-1]


@pytest.mark.parametrize("snapshots", [True, False])
async def test_reopening_never_asks_a_policy(filled, monkeypatch, snapshots):
    assert sql(filled, "SELECT count(*) FROM snapshots") == [(2,)]
    if not snapshots:
        sql(filled, "DELETE FROM snapshots")
    model = Model()
    for event in EVENTS:
        model.answer(event)
    with monkeypatch.context() as patch:
        patch.setattr(Greedy, "choose", None)
        patch.setattr(Greedy.rule, "address", None)
        engine = Engine(filled)
        await engine.open()
    more = [event | {"id": f"again-{event['id']}"} for event in EVENTS if event.get("type") != "buyer"]
    assert list(map(comparable, await engine.submit_many(EVENTS + more))) == list(
        map(model.answer, EVENTS + more)
    )
    await engine.close()


async def test_a_second_writer_is_refused_and_readers_are_welcome(filled, tmp_path):
    (tmp_path / "link.db").symlink_to(filled)
    async with Engine(filled) as engine:
        await engine.price("live", values={})
        for path in (filled, tmp_path / "link.db"):
            with pytest.raises(StateError, match="in use by another writer"):
                await Engine(path).open()
        with StateReader(filled) as reader:
            assert reader.decision("live") == await engine.decision("live")
        other = subprocess.run(
            [*COMMAND, "replay", "-", "--state", filled], input=b"", capture_output=True, check=False
        )
        assert (other.returncode, b"in use by another writer" in other.stderr) == (2, True)
        status = json.loads(subprocess.check_output([*COMMAND, "status", "--state", filled, "--json"]))
        assert status["events"] == sum(
            [(await engine.totals(market=name)).events for name in ("default", "eu")]
        )
    async with Engine(filled) as engine:
        assert await engine.decision("live")


async def test_a_backup_of_a_live_file_opens(filled, tmp_path):
    async with Engine(filled) as engine:
        decision = await engine.price("live", values={})
        sql(filled, f"VACUUM INTO '{tmp_path / 'backup.db'}'")
    async with Engine(tmp_path / "backup.db") as engine:
        assert await engine.decision("live") == decision
        assert (await engine.price("next", values={})).seq == decision.seq + 1


async def test_a_cancelled_open_lets_go_of_the_file(filled):
    opening = asyncio.create_task(Engine(filled).open())
    await asyncio.sleep(0.002)
    opening.cancel()
    await asyncio.wait([opening])
    await eventually(lambda: not any(thread.name == "datapricer_0" for thread in threading.enumerate()))
    async with Engine(filled) as engine:
        assert await engine.markets() == ["default", "eu"]


def limit_sqlite(monkeypatch, limit, value):
    def connect(*arguments, **options):
        database = real(*arguments, **options)
        database.setlimit(limit, value)
        return database

    real = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", connect)


@pytest.mark.parametrize("most", [999, 7])
async def test_an_sqlite_that_takes_few_parameters_gives_the_same_answers(state, monkeypatch, most):
    limit_sqlite(monkeypatch, sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, most)
    model, messages = Model(), [Message(event, None, str(i)) for i, event in enumerate(EVENTS)]
    async with Engine(state) as engine:
        first, again = [await engine.deliver(messages, source="log") for _ in range(2)]
    assert [comparable(answer) for [answer] in first] == list(map(model.answer, EVENTS))
    assert unmarked(comparable(a) for [a] in again) == unmarked(comparable(a) for [a] in first)


async def test_a_statement_that_sqlite_cannot_run_is_not_called_damage(filled, monkeypatch):
    limit_sqlite(monkeypatch, sqlite3.SQLITE_LIMIT_COMPOUND_SELECT, 1)
    with pytest.raises(StateError, match="cannot read: too many terms"):
        await Engine(filled).open()


async def test_a_copy_takes_another_spelling_for_the_same_event(state, tmp_path):
    for path, number in ((state, "1e20"), (tmp_path / "other.db", "1e+20")):
        async with Engine(path) as engine:
            await engine.submit(f'{{"id": 1, "records": {number}, "topics": {{}}, "meta": {{"n": 1e20}}}}')
    respelled = "CAST(replace(replace(answer, 'e+20', 'e20'), '1e20', '1.0e20') AS BLOB)"
    sql(state, f"UPDATE entries SET answer = {respelled}", "UPDATE entries SET checksum = crc(event, answer)")
    async with Engine(state) as engine:
        await engine.price(2, values={})
    with StateReader(state) as reader:
        assert reader.copy_to(tmp_path / "other.db") == 1


def overwrite(path, share):
    data = bytearray(path.read_bytes())
    at = int(len(data) * share) // 4096 * 4096
    data[at : at + 4096] = b"\x5a" * 4096
    path.write_bytes(data)


def foreign(path, mode):
    path.unlink()
    sql(path, f"PRAGMA journal_mode = {mode}", "CREATE TABLE notes (text)")


HARM = {
    "text": (lambda path: path.write_text("buyer,budget\n" * 99), "not a datapricer state file"),
    "one byte": (lambda path: path.write_text("\n"), "not a datapricer state file"),
    "another database": (lambda path: foreign(path, "DELETE"), "another program's"),
    "another database in WAL mode": (lambda path: foreign(path, "WAL"), "another program's"),
    "a newer format": (lambda path: sql(path, f"PRAGMA user_version = {FORMAT_VERSION + 1}"), "upgrade"),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[:-9000]), "damaged"),
    "a lost header": (lambda path: overwrite(path, 0), "damaged"),
    "a lost page": (lambda path: overwrite(path, 0.5), "damaged"),
    "a changed digit": (
        lambda path: path.write_bytes(path.read_bytes().replace(b'"seq":99,', b'"seq":98,')),
        "checksum",
    ),
    "a lost row": (lambda path: sql(path, "DELETE FROM entries WHERE position = 9"), "missing"),
    "lost last rows": (lambda path: sql(path, "DELETE FROM entries WHERE position > 400"), "missing"),
    "a lost table": (lambda path: sql(path, "DROP TABLE snapshots"), "damaged"),
    "a lost subject": (lambda path: sql(path, "DELETE FROM subjects WHERE type = 'refund'"), "damaged"),
    "a changed subject": (lambda path: sql(path, "UPDATE subjects SET subject = 'x' || subject"), "damaged"),
    "a changed snapshot": (lambda path: sql(path, "UPDATE snapshots SET data = zeroblob(9)"), "checksum"),
}


@pytest.mark.parametrize("harm", HARM)
async def test_an_unsound_file_is_refused_and_left_untouched(filled, harm, cli):
    spoil, words = HARM[harm]
    spoil(filled)
    before = filled.read_bytes()
    with pytest.raises(StateError, match=words):
        await Engine(filled).open()
    result = cli("status", "--state", filled)
    assert (result.exit_code, words in result.stderr) == (2, True)
    assert cli("verify", "--state", filled).exit_code
    assert filled.read_bytes() == before
    assert {path.name for path in filled.parent.iterdir()} == {"prices.db", "prices.db.lock"}


async def test_a_crashed_writers_log_is_not_folded_into_a_refused_file(filled, tmp_path):
    with closing(sqlite3.connect(filled, isolation_level=None)) as database:
        database.execute("UPDATE snapshots SET checksum = 0")
        copies = [
            shutil.copy(f"{filled}{suffix}", tmp_path / f"crashed.db{suffix}") for suffix in ("", "-wal")
        ]
    before = [copy.read_bytes() for copy in copies]
    with pytest.raises(StateError, match="checksum"):
        await Engine(copies[0]).open()
    assert [copy.read_bytes() for copy in copies] == before


async def test_verify_finds_a_price_that_the_policy_would_not_post(state, monkeypatch, cli):
    with monkeypatch.context() as patch:
        patch.setattr(Greedy, "choose", lambda *_: 1_000_000)
        patch.setattr(Greedy, "rule", None)
        async with Engine(state) as engine:
            await engine.add_buyer("acme", 9)
            await engine.price("cheap", values={"acme": 5})
    result = cli("verify", "--state", state)
    assert result.exit_code == 1
    assert "event 2 (dataset 'cheap')" in result.stdout


def test_a_full_disk_fails_calls_until_there_is_room(state):
    script = """
import asyncio, resource, sys
from datapricer import Engine, StateError, StateReader, read_answer

async def main():
    async with Engine(sys.argv[1]) as engine:
        await engine.add_buyer("acme", 10**6)
        soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, hard))
        priced = 0
        try:
            while priced < 1000:
                await engine.price(priced, values={"acme": 1})
                priced += 1
        except StateError as error:
            print(error)
        with StateReader(sys.argv[1]) as reader:
            assert reader.totals() == [await engine.totals()]
        assert (await engine.buyer("acme")).residual == 10**6 - priced
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
        assert (await engine.price(priced, values={"acme": 1})).total_revenue == priced + 1
asyncio.run(main())
"""
    assert "disk full" in subprocess.check_output([sys.executable, "-c", script, state], text=True)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_a_file_of_every_released_format_opens_whole(version, state):
    """The fixtures are never made again: they stand for users' files."""
    stem = ROOT / "tests" / "fixtures" / f"format-{version}"
    state.write_bytes(gzip.decompress(stem.with_suffix(".db.gz").read_bytes()))
    await opens_whole(state, version)
    assert sql(state, "PRAGMA user_version") == [(version,)]
    await takes_a_catalogue(state)
    assert sql(state, "PRAGMA user_version") == [(max(version, 4),)]


async def takes_a_catalogue(state):
    """Also of a dataset that an earlier release priced, if it has one whose sales are reported."""
    async with Engine(state) as engine:
        await engine.submit_many(CATALOGUE)
        with StateReader(state) as reader:
            stored = map(read_answer, reader.answers())
            old = next(
                each
                for each in stored
                if getattr(each, "reason", "") == "priced" and not each.revenue and each.sales != "assumed"
            )
        assert (
            await engine.reprice("old", dataset=old.dataset or old.id, price=3, market=old.market)
        ).price == 3
    async with Engine(state) as engine:
        assert [(each.price, each.interest[0].views) for each in await engine.listings(after="list")] == [
            (4, 1)
        ]
    with StateReader(state) as reader:
        assert list(reader.verify()) == []


async def opens_whole(state, version):
    stem = ROOT / "tests" / "fixtures" / f"format-{version}"
    expected = json.loads(gzip.decompress(stem.with_suffix(".json.gz").read_bytes()))
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
        assert [answer.decode() for answer in reader.answers()] == expected["answers"]
    async with Engine(state) as engine:
        for market, residuals in expected["residuals"].items():
            assert {
                id: str((await engine.buyer(id, market=market)).residual) for id in residuals
            } == residuals
        answers = await engine.submit_many(expected["next_events"])
        assert list(map(comparable, answers)) == list(map(comparable, expected["next_answers"]))
        for market, figures in expected.get("holdouts", {}).items():
            totals = await engine.totals(market=market)
            uplift, beliefs = totals.uplift, totals.shop_beliefs
            assert [uplift.priced, uplift.held_out] == figures["counts"]
            assert beliefs.sales > 0
            assert uplift.estimate == pytest.approx(figures["estimate"], abs=0.05)
            reasons = {each.reason for each in await engine.reprice_all("later", market=market)}
            assert reasons == {"priced", "holdout"}


GO_LIVE = [
    {"type": "settings", "id": "live", "sales": "reported"},
    {"type": "buyer", "id": "new", "budget": 9},
    {"id": "held", "values": {"new": 5}},
    {"type": "purchase", "id": "p", "buyer": "new", "dataset": "held"},
    {"type": "refund", "id": "r", "purchase": "p", "amount": 1},
]

CATALOGUE = [
    *GO_LIVE,
    {"type": "settings", "id": "whole", "sales": "reported", "whole": True},
    {"type": "buyer", "id": "ample", "budget": "unlimited"},
    {"id": "listed", "list_price": 5},
    {"type": "view", "id": "seen", "dataset": "listed", "buyer": "ample"},
    {"type": "reprice", "id": "lower", "dataset": "listed", "list_price": 4},
]


@pytest.fixture
def released(state):
    state.write_bytes(gzip.decompress((ROOT / "tests" / "fixtures" / "format-1.db.gz").read_bytes()))
    return state


async def test_a_file_takes_format_2_only_with_what_needs_it(released, tmp_path):
    async with Engine(released) as engine:
        await engine.submit_many([*GO_LIVE[3:], {"type": "settings", "id": "same", "sales": "assumed"}])
        assert sql(released, "PRAGMA user_version") == [(1,)]
        with StateReader(released) as earlier:
            await engine.submit_many(GO_LIVE)
            earlier.copy_to(tmp_path / "before.db")
    with StateReader(released) as reader:
        reader.copy_to(tmp_path / "after.db")
        assert list(reader.verify()) == []
    versions = [
        sql(path, "PRAGMA user_version") for path in (tmp_path / "before.db", released, tmp_path / "after.db")
    ]
    assert versions == [[(1,)], [(2,)], [(2,)]]
    async with Engine(tmp_path / "after.db") as engine:
        await engine.refund("rest", purchase="p")
        assert (await engine.buyer("new")).residual == 9


@pytest.mark.parametrize("start", [[], GO_LIVE], ids=["from 1", "from 2"])
@pytest.mark.parametrize(
    ("options", "settings"),
    [({}, {"policy": "adaptive"}), ({}, {"uncertainty": 0}), ({"policy": "adaptive"}, {})],
)
async def test_a_file_takes_format_3_with_estimates(released, tmp_path, start, options, settings):
    async with Engine(released) as engine:
        await engine.submit_many(start)
    async with Engine(released, **options) as engine:
        await engine.add_buyer("other", 5)
        assert sql(released, "PRAGMA user_version") == [(2 if start else 1,)]
        await engine.change_settings("estimates", **settings)
        await engine.price("estimated", values={"other": 2})
        assert sql(released, "PRAGMA user_version") == [(3,)]
        await engine.submit_many(GO_LIVE)
    with StateReader(released) as reader:
        reader.copy_to(tmp_path / "copy.db")
    with StateReader(tmp_path / "copy.db") as reader:
        assert (list(reader.verify()), reader.totals()[0].refunds) == ([], 1)
    assert sql(tmp_path / "copy.db", "PRAGMA user_version") == [(3,)]


@pytest.mark.long
def test_learned_prices_verify_on_another_processor(state, tmp_path):
    """Code for the plainest one has no wide SIMD and no fused multiply-add."""
    state.write_bytes(gzip.decompress((ROOT / "tests" / "fixtures" / "format-3.db.gz").read_bytes()))
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([*COMMAND, "verify", "--state", state], env=os.environ | plain, check=False)
    assert done.returncode == 0


@pytest.mark.parametrize("statement", ["PRAGMA user_version =", "INSERT INTO subjects", "COMMIT"])
async def test_a_kill_in_the_middle_of_a_migration_leaves_the_old_format(released, statement):
    script = """
import asyncio, json, os, sqlite3, sys
from datapricer import Engine

def connect(*arguments, real=sqlite3.connect, **options):
    database = real(*arguments, **options)
    database.set_trace_callback(lambda text: text.startswith(sys.argv[2]) and os.kill(os.getpid(), 9))
    return database

async def main():
    async with Engine(sys.argv[1]) as engine:
        await engine.submit_many(json.loads(sys.argv[3]))
sqlite3.connect = connect
asyncio.run(main())
"""
    before = sql(released, "SELECT * FROM sqlite_master, pragma_user_version")
    command = [sys.executable, "-c", script, released, statement, json.dumps(GO_LIVE)]
    assert subprocess.run(command, check=False).returncode == -9
    assert sql(released, "SELECT * FROM sqlite_master, pragma_user_version") == before
    async with Engine(released) as engine:
        assert [answer.duplicate for answer in await engine.submit_many(GO_LIVE)] == [False] * 5
