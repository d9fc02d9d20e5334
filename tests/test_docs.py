"""Each page's examples run as they stand, in order, in a directory with the sample logs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import COMMAND, LOGS, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh|python")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path):
    shutil.copytree(LOGS, tmp_path / LOGS.name)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(page, "sh|python"):
        if not code.startswith("make "):
            command = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
            done = subprocess.run(
                [*command, "-c", code], cwd=tmp_path, env=environment, capture_output=True, check=False
            )
            assert done.returncode == 0, done.stderr.decode()


def test_the_sample_events_get_the_sample_answers():
    [(_, events), (_, answers)] = blocks(ROOT / "docs" / "events.md", "jsonl")
    done = subprocess.run(
        [*COMMAND, "replay", "-", "--out", "-"], input=events, capture_output=True, text=True, check=False
    )
    assert done.stdout == answers


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
