"""An engine that only reads a file which another writes."""

import os
import shutil
from contextlib import asynccontextmanager

from datapricer import Engine
from datapricer.browsing import read_only_engine
from web import SHOP, hosted


@asynccontextmanager
async def closed_after(engine):
    try:
        yield
    finally:
        await engine.close()


async def test_it_leaves_the_file_whole_and_stops_answering_if_it_is_replaced(state, tmp_path):
    async with Engine(state) as writer:
        await writer.submit_many(SHOP)
        await (following := read_only_engine(str(state))).open()
    async with closed_after(following), hosted(following) as api:
        async with Engine(shutil.copy(state, tmp_path / "copy.db")) as copy:
            assert (await copy.totals()).revenue == (await api.read(""))["revenue"] == 880
        os.replace(tmp_path / "copy.db", state)
        for path in ("/readyz", "/v1/markets", "", "buyers", "datasets/storm-tracks/explanation"):
            assert (await api.get(path)).status_code == 503


async def test_in_a_read_only_folder_it_sees_a_writer_that_comes_later(state, monkeypatch):
    async with Engine(state) as writer:
        await writer.submit_many(SHOP[:2])
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)  # permissions would not stop root
        await (following := read_only_engine(str(state))).open()
    async with closed_after(following), Engine(state) as writer:
        await writer.submit(SHOP[2])
        assert (await following.totals()).revenue == 880
