"""A type of event is added to a copy of the source, just as docs/layout.md says."""

import os
import shutil
import sqlite3
import subprocess
import sys
import textwrap
from contextlib import closing

import pytest

from datapricer import Engine, StateError
from support import ROOT, layout_examples

USE = """
import asyncio, jsonschema
from datapricer import Engine, Rejected, StateReader, json_schema

async def main():
    async with Engine("prices.db") as engine:
        await engine.add_buyer("acme", 100)
        await engine.price("d", values={"acme": 70})
        print((await engine.refill("r", buyer="acme")).event, (await engine.buyer("acme")).residual)
        print((await engine.submit(b'{"id": "r", "buyer": "acme", "type": "refill"}')).duplicate)
        odd = [{"id": "r", "buyer": 7}, {"id": "s", "buyer": 7}, {"id": "s"}, {"id": "s", "buyer": []}]
        answers = await engine.submit_many(each | {"type": "refill"} for each in odd)
        print(*(answer.code for answer in answers))
    async with Engine("prices.db") as engine:
        print((await engine.buyer("acme")).residual)
    with StateReader("prices.db") as reader:
        print(list(reader.verify()))
    is_valid = jsonschema.Draft202012Validator(json_schema()).is_valid
    print(is_valid({"type": "refill", "id": "r", "buyer": "acme"}), is_valid({"type": "refill", "id": "r"}))

asyncio.run(main())
"""


def insert(path, code, before):
    head, found, tail = path.read_text().partition(before)
    assert found
    indent = before.removesuffix(before.lstrip())
    path.write_text(f"{head}{textwrap.indent(code, indent)}\n{found}{tail}")


def run(script, folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT / "adapters")])}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)


async def test_a_new_type_takes_three_files_and_is_an_error_without_its_handler(tmp_path):
    source = shutil.copytree(ROOT / "engine" / "datapricer", tmp_path / "datapricer")
    examples = layout_examples()
    with (source / "events" / "types.py").open("a") as types:
        types.write(f"\n\n{examples['events/types.py']}")
    assert "no handler for the type refill" in run("import datapricer.market.handlers", tmp_path).stderr

    handlers = source / "market" / "handlers.py"
    handlers.write_text(handlers.read_text().replace("    Refund,\n", "    Refill,\n    Refund,\n", 1))
    insert(handlers, examples["market/handlers.py"], before="@handles(BuyerUpdate)")
    insert(source / "engine.py", examples["engine.py"], before="    async def update_buyer(")
    used = run(USE, tmp_path)
    assert used.stderr == ""
    assert used.stdout.splitlines() == [
        "refill 100",
        "True",
        "conflict unknown_buyer invalid invalid",
        "100",
        "[]",
        "True False",
    ]
    with closing(sqlite3.connect(tmp_path / "prices.db")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (6,)
    with pytest.raises(StateError, match="has format 6"):
        await Engine(tmp_path / "prices.db").open()
