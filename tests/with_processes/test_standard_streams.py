"""Tables that come through a pipe, and a library that stays silent."""

import subprocess
import sys

from support import COMMAND
from test_own_tables import OPTIONS
from test_table_forms import FORMS, FRAME


def test_cells_over_several_lines_come_through_a_pipe():
    table = b'"Lot\nNo",note,ann\nd,"first\nsecond, third, 5",7\n'
    command = [*COMMAND, "replay", "-", "--column=dataset=Lot No", "--budget=9", "--prices=-"]
    done = subprocess.run(command, input=table, capture_output=True, check=True)
    assert done.stdout == b"market,dataset,price\ndefault,d,7\n"


def test_a_workbook_comes_through_a_pipe():
    command = [*COMMAND, "replay", "-", *OPTIONS, "--prices", "-"]
    done = subprocess.run(command, input=FORMS["xlsx"](FRAME), capture_output=True, check=True)
    assert done.stdout == b"market,dataset,price\ndefault,7,50\ndefault,8,5\n"


def test_the_library_sets_up_no_logging_and_prints_nothing():
    script = """
import asyncio, logging, datapricer
async def main():
    async with datapricer.Engine() as engine:
        await engine.price("a", values={})
asyncio.run(main())
assert not logging.root.handlers and not logging.getLogger("datapricer").handlers
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
