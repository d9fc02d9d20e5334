"""No answered price is lost, whatever else is done to a state file or its process meanwhile."""

import asyncio
import errno
import fcntl
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from datapricer import Engine, StateError, StateReader
from datapricer.engine import writer_of
from datapricer.journal import marks

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs open-file-description locks")

# All that the first release does to become the writer.
OLD_LOCK = """
import sqlite3, sys
lock = sqlite3.connect(sys.argv[1] + ".lock", timeout=0, isolation_level=None)
lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
print("held", flush=True)
sys.stdin.read()
"""


def python(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, input="", capture_output=True, text=True, check=False)


def elsewhere(state, statement):
    script = (
        "import sqlite3, sys; d = sqlite3.connect(sys.argv[1]); d.execute(sys.argv[2]).fetchall(); d.close()"
    )
    assert python(script, state, statement).stderr == ""


def after_a_crash(state, folder):
    """The datasets in the files as they stand."""
    for path in state.parent.glob(f"{state.name}*"):
        if not path.name.endswith("-shm"):
            shutil.copy(path, folder)
    with StateReader(folder / state.name) as reader:
        assert list(reader.verify()) == []
        return [id for id in ("first", "second") if reader.decision(id)]


@only_linux
@pytest.mark.parametrize("when", ["after a price", "before any commit", "through a reader"])
async def test_a_backup_in_the_same_process_costs_no_price(state, tmp_path_factory, when):
    folder = tmp_path_factory.mktemp("backup")
    async with Engine(state) as engine:
        await engine.price("first", values={})
    async with Engine(state) as engine:
        if when != "before any commit":
            await engine.add_buyer("acme", 1)
        if when == "through a reader":
            StateReader(state).close()
        shutil.make_archive(folder / "nightly", "zip", state.parent)
        elsewhere(state, "SELECT count(*) FROM entries")
        await engine.price("second", values={})
        assert "database is locked" in python(OLD_LOCK, state).stderr
        assert after_a_crash(state, folder) == ["first", "second"]
    assert {path.name for path in state.parent.iterdir()} == {"prices.db", "prices.db.lock"}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kernel", ["new", "old"])
async def test_the_first_release_and_this_one_exclude_each_other(state, monkeypatch, kernel, shared):
    def unknown(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    if kernel == "old":
        monkeypatch.setattr(fcntl, "fcntl", unknown)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", OLD_LOCK, state], **pipes) as old:
        assert old.stdout.readline() == b"held\n"
        with pytest.raises(StateError, match="in use by another writer;"):
            await Engine(state, shared=shared).open()
    async with Engine(state, shared=shared) as engine:
        await engine.price("first", values={})
        assert "database is locked" in python(OLD_LOCK, state).stderr
    assert python(OLD_LOCK, state).stdout == "held\n"


HARM = {
    "log removed": lambda state, older: os.remove(f"{state}-wal"),
    "log replaced": lambda state, older: os.replace(shutil.copy(f"{state}-wal", older), f"{state}-wal"),
    "log emptied": lambda state, older: os.truncate(f"{state}-wal", 0),
    "file removed": lambda state, older: os.remove(state),
    "file replaced": lambda state, older: os.replace(older, state),
    "file overwritten": lambda state, older: (
        elsewhere(state, "PRAGMA wal_checkpoint(TRUNCATE)"),
        shutil.copy(older, state),
    ),
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("harm", HARM)
async def test_nothing_is_answered_once_the_file_or_its_log_is_another(state, tmp_path_factory, harm, shared):
    folder = tmp_path_factory.mktemp("older")
    async with Engine(state, shared=shared) as engine:
        await engine.add_buyer("acme", 1)
        with StateReader(state) as reader:
            reader.copy_to(folder / "older")
        await engine.price("first", values={})
        HARM[harm](state, folder / "older")
        for _ in range(2):
            with pytest.raises(StateError, match="while in use"):
                await engine.price("second", values={})
        if harm == "log removed":
            assert after_a_crash(state, folder) == ["first"]


def test_a_files_marks_are_the_same_however_the_system_is_asked(write, monkeypatch):
    path, _ = write("é.db", "file"), write("é.db-wal", "its log")
    quick, status = marks.marks(path), path.stat()
    monkeypatch.setattr(marks, "_statx", None)
    assert (marks.marks(path), quick["-wal"].size_bytes) == (quick, 7)
    assert quick[""] == ((status.st_dev, status.st_ino), 4, status.st_mtime_ns)


async def test_a_large_file_overwritten_by_its_recent_backup_is_noticed(state, tmp_path_factory):
    older = tmp_path_factory.mktemp("older") / "older"
    async with Engine(state) as engine:
        await engine.submit_many({"id": id, "values": {}, "time": "x" * 2000} for id in range(2500))
    shutil.copy(state, older)
    async with Engine(state) as engine:
        await engine.price("0 first", values={})
    async with Engine(state) as engine:
        await engine.price("z second", values={})
        shutil.copy(older, state)
        with pytest.raises(StateError, match="changed by another program while in use"):
            await engine.price("z third", values={})


async def test_a_price_is_not_answered_if_the_file_goes_during_its_commit(state):
    async with Engine(state) as engine:
        await engine.price("first", values={})
        writer_of(engine).journal._database.set_trace_callback(
            lambda statement: statement.startswith("INSERT") and Path(state).unlink(missing_ok=True)
        )
        for _ in range(2):
            with pytest.raises(StateError, match=r"prices\.db: was removed or replaced"):
                await engine.price("second", values={})


@pytest.mark.parametrize("statement", ["PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM"])
@pytest.mark.parametrize("shared", [False, True])
async def test_another_programs_upkeep_of_the_file_is_no_harm(state, tmp_path_factory, statement, shared):
    async with Engine(state, shared=shared) as engine:
        await engine.price("first", values={})
        elsewhere(state, statement)
        await engine.price("second", values={})
        assert after_a_crash(state, tmp_path_factory.mktemp("crashed")) == ["first", "second"]


async def test_a_file_that_this_process_holds_is_named_so_until_its_engine_is_dropped(state):
    engine = Engine(state)
    await engine.open()
    decisions, first = engine.decisions(), await engine.price("first", values={})
    with pytest.raises(StateError, match="in this process; close the Engine"):
        await Engine(state).open()
    engine.cycle = engine  # so that only the collector can find it
    async with (engine := Engine(state)):
        assert await engine.decision("first") == first
    assert await asyncio.wait_for(anext(decisions), 30) == first
    assert await asyncio.wait_for(anext(decisions, None), 30) is None


def test_a_forked_child_fails_at_once_and_leaves_its_parents_state_alone(state):
    script = """
import asyncio, os, signal, sys, threading
from datapricer import Engine, StateError

def attempt(call, kind):
    try:
        loop.run_until_complete(asyncio.wait_for(call, 20))
    except kind as error:
        print(error, flush=True)

loop, engine = asyncio.new_event_loop(), Engine(sys.argv[1])
loop.run_until_complete(engine.open())
loop.run_until_complete(engine.price("first", values={}))
go_on, told = os.pipe(), os.pipe()
if not os.fork():
    os.close(go_on[1])
    attempt(engine.price("child's", values={}), RuntimeError)
    loop = asyncio.new_event_loop()
    attempt(engine.totals(), RuntimeError)
    attempt(Engine(sys.argv[1]).open(), StateError)
    os.write(told[1], b"!")
    os.read(go_on[0], 1)  # until the parent is gone
    attempt(Engine(sys.argv[1]).open(), StateError)
    loop.run_until_complete(engine.close())
    sys.exit()
os.close(told[1])
os.read(told[0], 1)
[writer] = [thread for thread in threading.enumerate() if thread.name == "datapricer"]
loop = engine = None
writer.join()  # it has removed the side files, which the child could otherwise go on using

async def reopen():
    global engine
    engine = Engine(sys.argv[1])
    await engine.open()  # which the child's copies of the locks would prevent
    await engine.price("second", values={})

asyncio.run(reopen())
os.kill(os.getpid(), signal.SIGKILL)
"""
    shown = python(script, state).stdout.splitlines()
    assert ["fork" in line for line in shown] == [True] * 4
    with closing(sqlite3.connect(state)) as database:
        assert database.execute("SELECT id FROM entries ORDER BY seq").fetchall() == [("first",), ("second",)]
