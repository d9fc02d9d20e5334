"""The built wheel, and the rules of the layout."""

import ast
import os
import subprocess
import sys
import zipfile

import pytest

import datapricer
from datapricer import journal, offline
from support import LOGS, ROOT


@pytest.mark.long
def test_the_wheel_runs_outside_the_checkout_with_nowhere_to_cache(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"datapricer/py.typed", "datapricer_adapters/py.typed"} <= set(wheel.namelist())
        wheel.extractall(site)
    # A file in each cache directory's place stops root too, which permissions would not.
    for package in site.rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    blocked = str(site / "datapricer" / "py.typed")
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), blocked)
    script = "import datapricer_adapters as a, sys; print(a.__file__, a.replay(sys.argv[1]).revenue)"
    command = [sys.executable, "-c", script, LOGS / "paper-worst-case.jsonl"]
    shown = subprocess.check_output(command, cwd=site, env=environment, text=True)
    assert shown == f"{site / 'datapricer_adapters' / '__init__.py'} 101.101\n"


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom) and not node.level:
                yield from (f"{node.module}.{name.name}" for name in node.names)
            elif isinstance(node, ast.Import):
                yield from (name.name for name in node.names)


def test_adapters_use_the_engines_public_names_and_never_the_reverse():
    used = {name for name in imports("adapters") if name.startswith("datapricer.")}
    assert used - {"datapricer.events.messages.encode", "datapricer.events.messages.unpack"} <= {
        f"{module.__name__}.{name}" for module in (datapricer, offline, journal) for name in module.__all__
    }
    assert not any(name.startswith("datapricer_adapters") for name in imports("engine"))
