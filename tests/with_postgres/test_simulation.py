"""Random events, retries, cancellations, failed commits and restarts, held against the model."""

import asyncio
import copy
import itertools
import random
import shutil

import pytest

from datapricer import Engine, StateError, StateReader
from datapricer.ledger import checkpoints
from model import Model, accounts_in, comparable, random_events


def explain_round(model, calls, outcomes, journal):
    """The model after a round. A call that did not return may have been applied, but only whole."""
    choices = [(True,) if isinstance(outcome, list) else (False, True) for outcome in outcomes]
    for applied in itertools.product(*choices):
        trial, agrees = copy.copy(model), True
        trial.markets, trial.accepted = copy.deepcopy(model.markets), dict(model.accepted)
        for events, outcome in itertools.compress(zip(calls, outcomes, strict=True), applied):
            answers = list(map(trial.answer, events))
            agrees &= not isinstance(outcome, list) or answers == list(map(comparable, outcome))
        if agrees and journal == [answer for _, answer in trial.accepted.values()]:
            return trial
    raise AssertionError("no choice of whole calls explains the answers and the journal")


STORES = ["file"] * 12 + ["shared file"] * 4 + ["postgres"] * 2 + ["pgbouncer"]


@pytest.mark.parametrize(("seed", "store"), list(enumerate(STORES)))
async def test_simulation(seed, store, tmp_path, commits, monkeypatch, request):
    rng, path, shared = random.Random(seed), tmp_path / "0.db", store != "file"
    if server := "file" not in store and request.getfixturevalue("postgres"):
        path = server.url() if store == "postgres" else server.pooled_url()

    async def start():
        engines = [Engine(path, shared=shared) for _ in range(1 + shared)]
        for engine in engines:
            await engine.open()
        return engines

    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", rng.choice([1, 3, 25]))
    monkeypatch.setattr(checkpoints, "_KEPT_GAP_US", rng.choice([1000, 100_000]))
    waiting = random_events(rng, 400, catalogue=seed % 3 > 0)
    model, seen, engines = Model(), set(), await start()
    while waiting:
        calls, engine = [], rng.choice(engines) if shared else engines[0]
        for size in (rng.randint(1, 5) for _ in range(rng.randint(1, 4))):
            calls.append(waiting[:size])
            del waiting[:size]
        commits.fail = rng.choice([None] * 4 + ["before", "after"])
        commits.hold()  # so that the seed alone decides which calls share a commit
        tasks = []
        for events in calls:
            tasks.append(asyncio.create_task(engine.submit_many(events)))
            for _ in range(rng.choice([0, 0, 1, 3])):
                await asyncio.sleep(0)
            if rng.random() < 0.2:
                rng.choice(tasks).cancel()
        commits.gate.set()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        await engine.markets()  # a cancelled call may still be committing
        commits.fail = None
        seen.update(map(type, outcomes))

        with StateReader(path) as reader:
            model = explain_round(model, calls, outcomes, list(map(comparable, reader.answers())))
        waiting[:0] = [
            e for events, o in zip(calls, outcomes, strict=True) if not isinstance(o, list) for e in events
        ]

        restart = rng.choice([None] * 8 + ["close", "crash"])
        if restart == "crash" and server:  # the engines stay, and must find their way back
            server.crash()
            server.start()
            restart = None
        elif restart == "crash":  # the files as a killed process leaves them
            crashed = tmp_path / f"{int(path.stem) + 1}.db"
            for suffix in ("", "-wal"):
                shutil.copy(f"{path}{suffix}", f"{crashed}{suffix}")
            path = crashed
        if restart:
            await asyncio.gather(*(engine.close() for engine in engines))
            engines = await start()
        for name, market in model.markets.items():
            assert await accounts_in(engines[0], name) == market.accounts()
    await asyncio.gather(*(engine.close() for engine in engines))
    with StateReader(path) as reader:
        assert list(reader.verify()) == []
    assert seen == {list, StateError, asyncio.CancelledError}
