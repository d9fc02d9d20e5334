"""The built wheel, and the rules of the layout."""

import ast
import os
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

import datapricer
from datapricer import browsing, engine, events, journal, offline, trials
from support import LOGS, ROOT


@pytest.mark.long
def test_the_wheel_runs_outside_the_checkout_with_nowhere_to_cache(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT], check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"datapricer/py.typed", "datapricer_adapters/py.typed"} <= set(wheel.namelist())
        console = {
            f"datapricer_adapters/web/static/{path.name}" for path in ROOT.glob("adapters/**/static/*")
        }
        assert "datapricer_adapters/web/static/index.html" in console
        assert console <= set(wheel.namelist())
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
    modules = datapricer, offline, engine, events, journal, trials, browsing
    assert used <= {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert not any(name.startswith("datapricer_adapters") for name in imports("engine"))


STAGES = ["kernel", "events", "solvers", "policies", "market", "journal", "ledger"]
FACES = ["offline", "reader", "engine", "trials", "browsing"]


def modules_and_what_they_import():
    """Also inside functions and under TYPE_CHECKING."""
    root = ROOT / "engine"
    paths = {".".join(path.relative_to(root).with_suffix("").parts): path for path in root.rglob("*.py")}
    names = {name.removesuffix(".__init__") for name in paths}
    for name, path in paths.items():
        used = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                used |= {part if (part := f"{source}.{n.name}") in names else source for n in node.names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
        yield name.removesuffix(".__init__"), used & names


def test_the_engine_is_its_faces_and_stages_and_imports_go_one_way():
    graph = dict(modules_and_what_they_import())
    TopologicalSorter(graph).prepare()  # raises at a cycle
    del graph["datapricer"]
    assert {name.split(".")[1] for name in graph} == {*STAGES, *FACES}
    rank = {name: (STAGES + FACES).index(name.split(".")[1]) for name in graph}
    assert [(name, other) for name, used in graph.items() for other in used if rank[other] > rank[name]] == []


def test_only_its_folder_and_the_registry_name_the_forecast():
    sources = [path for root in ("engine", "adapters") for path in (ROOT / root).rglob("*.py")]
    naming = [path for path in sources if "forecast" in path.read_text().lower()]
    assert [path.name for path in naming if path.parent.name != "forecast"] == ["registry.py"]
