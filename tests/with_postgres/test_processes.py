"""Real processes on one state: started together, killed, stopped, and with batches that span markets."""

import json
import random
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from datapricer import Engine, StateError
from datapricer.journal import patience
from model import random_events
from test_sharing import BUYER, as_one_engine

STARTER = """
import sys
import psycopg
from datapricer.journal.stores import opened
print("ready", flush=True)
for state in sys.stdin:
    journal = opened(state.strip(), write=True, shared=True)
    journal.lock({("a", "dataset"): []})
    journal.close()
    print("opened", flush=True)
"""

# It has decided a price, and holds the lock until it is told to commit.
HOLDER = """
import asyncio, sys
from datapricer import Engine
from datapricer.journal.postgres import connection, journal
from datapricer.ledger.locking import ByLock

journal.IDLE_S, connection._BEAT_S, commit = 2, 0.2, ByLock.commit

def pause(owner, changes):
    ByLock.commit = commit
    print("locked", flush=True)
    sys.stdin.readline()
    commit(owner, changes)

async def main():
    async with Engine(sys.argv[1], shared=True) as engine:
        await engine.quote(values={})
        ByLock.commit = pause
        print((await engine.price("theirs", values={"acme": 8})).to_json().decode())

asyncio.run(main())
"""

SENDER = """
import asyncio, json, sys
from datapricer import Engine

async def main():
    async with Engine(sys.argv[1], shared=True) as engine:
        print("ready", flush=True)
        for batch in json.loads(sys.stdin.read()):
            await engine.submit_many(batch)

asyncio.run(main())
"""


@contextmanager
def running(script, *arguments, count=1):
    """Once each has printed its first line."""
    with ExitStack() as stack:
        command, pipes = [sys.executable, "-c", script, *arguments], dict.fromkeys(["stdin", "stdout"], -1)
        processes = []
        for _ in range(count):
            processes.append(stack.enter_context(subprocess.Popen(command, **pipes, text=True, bufsize=1)))
            stack.callback(processes[-1].kill)
        assert all(process.stdout.readline() for process in processes)
        yield processes


@pytest.mark.parametrize("kind", ["file", "postgres"])
def test_ten_processes_make_a_new_state_at_once(kind, tmp_path, request):
    server = kind == "postgres" and request.getfixturevalue("calm_postgres")
    with running(STARTER, count=10) as processes:
        for number in range(5):
            state = server.url() if server else tmp_path / f"{number}.db"
            for process in processes:
                print(state, file=process.stdin)
            assert [process.stdout.readline() for process in processes] == ["opened\n"] * 10
            assert as_one_engine(state) == []
    assert {path.suffix for path in tmp_path.iterdir()} <= {".db", ".lock", ".db-wal", ".db-shm"}


async def test_a_worker_that_is_killed_leaves_no_lock_and_no_price(store):
    async with Engine(store, shared=True) as engine:
        await engine.submit(BUYER)
        with running(HOLDER, store) as [holder]:
            holder.kill()
            assert (await engine.price("ours", values={"acme": 9})).revenue == 9
    assert [answer.id for answer in as_one_engine(store)] == ["acme", "ours"]


@pytest.mark.parametrize("store", ["file"], indirect=True)
async def test_behind_a_stopped_worker_on_a_file_calls_fail_in_time(store, monkeypatch):
    monkeypatch.setattr(patience, "WAIT_S", 2)
    monkeypatch.setattr(patience, "_SHORT_S", 0.01)
    async with Engine(store, shared=True) as engine:
        await engine.submit(BUYER)
        with running(HOLDER, store) as [holder]:
            holder.send_signal(signal.SIGSTOP)
            start = time.monotonic()
            for _ in range(50):  # only the first waits in full
                with pytest.raises(StateError, match="in vain for another process's lock"):
                    await engine.price("ours", values={"acme": 9})
            assert 2 <= time.monotonic() - start < 50
            async with Engine(store, shared=True) as newcomer:
                assert (await newcomer.buyer("acme")).residual == 10
            holder.send_signal(signal.SIGCONT)
            assert json.loads(holder.communicate("\n")[0])["revenue"] == 8
        assert (await engine.price("ours", values={"acme": 9})).revenue == 2


@pytest.mark.parametrize("store", ["postgres", "pgbouncer"], indirect=True)
async def test_a_stopped_worker_loses_its_lock_on_postgres_and_decides_again_when_it_wakes(store):
    async with Engine(store) as engine:
        await engine.submit(BUYER)
        with running(HOLDER, store) as [holder]:
            holder.send_signal(signal.SIGSTOP)
            assert (await engine.price("ours", values={"acme": 9})).revenue == 9
            holder.send_signal(signal.SIGCONT)
            theirs = json.loads(holder.communicate("\n")[0])
    assert (theirs["seq"], theirs["revenue"], len(as_one_engine(store))) == (3, 1, 3)


@pytest.mark.parametrize("store", ["postgres"], indirect=True)
async def test_a_slow_worker_keeps_its_lock_on_postgres_and_other_markets_go_on(store, monkeypatch):
    async with Engine(store) as engine:
        await engine.submit(BUYER)
        with running(HOLDER, store) as [holder]:
            assert (await engine.submit(BUYER, market="other")).seq == 1
            monkeypatch.setattr(patience, "WAIT_S", 3)
            with pytest.raises(StateError, match="waited 3 s in vain"):
                await engine.price("ours", values={"acme": 9})
            assert json.loads(holder.communicate("\n")[0])["seq"] == 2


def test_batches_that_span_markets_do_not_deadlock(store):
    rng, markets = random.Random(3), "abcdefgh"
    with running(SENDER, store, count=4) as processes:
        for number, process in enumerate(processes):
            events = [e | {"id": f"{number} {e['id']}"} for e in random_events(rng, 200, markets=markets)]
            batches = [
                [{"type": "period", "id": f"{number} {n}", "market": m} for m in rng.sample(markets, 5)]
                + events[5 * n : 5 * n + 5]
                for n in range(40)
            ]
            process.stdin.write(json.dumps(batches))
        for process in processes:
            process.stdin.close()
        assert [process.wait() for process in processes] == [0] * 4
    assert sum(getattr(answer, "event", None) == "period" for answer in as_one_engine(store)) >= 800
