import io
import json
import os
import re
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LOGS = ROOT / "replay_logs"
COMMAND = [sys.executable, "-m", "datapricer_adapters"]


def lacking(packages):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"not installed: apt-get install {packages}")


def first_is_quick(cases):
    """For `parametrize`: `make test-quick` tries the first case, and `make test` all of them."""
    first, *others = cases
    rows = [case if isinstance(case, tuple) else (case,) for case in others]
    return [first, *(pytest.param(*row, marks=pytest.mark.slow) for row in rows)]


def exact(text):
    return json.loads(text, parse_float=Decimal)


def read_lines(path):
    return [exact(line) for line in Path(path).read_bytes().splitlines()]


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def blocks(page, languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def layout_examples():
    """The code that docs/layout.md says to add, by the file that its first line names."""
    examples = {}
    for _, code in blocks(ROOT / "docs" / "layout.md", "py"):
        heading, _, body = code.partition("\n")
        examples[re.search(r"[\w/]+\.py", heading)[0]] = body
    return examples
