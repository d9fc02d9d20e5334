"""The built wheel, the ranges of its dependencies, and the rules of the layout."""

import ast
import importlib
import inspect
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions, version
from importlib.util import resolve_name
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import datapricer
from datapricer import (
    browsing,
    compiling,
    engine,
    events,
    journal,
    managing,
    offline,
    reviewing,
    sales,
    trials,
)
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
    seams = engine, events, journal, sales, reviewing, trials, browsing, managing, compiling
    modules = datapricer, offline, *seams
    assert used <= {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert not any(name.startswith("datapricer_adapters") for name in imports("engine"))


def allowed_versions(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lines = list(project["dependencies"])
    for extra in project["optional-dependencies"].values():
        lines += extra
    [requirement] = [each for each in map(Requirement, lines) if each.name == name]
    return requirement.specifier


# A part of an import's path that marks it as internal. Numba does not use underscores for that.
INTERNAL = re.compile(r"\._[a-z]|_impl\.|^numba\.(core|cpython)\.", re.IGNORECASE)


def packages_whose_internals_are_imported():
    for name in (*imports("engine"), *imports("adapters")):
        if INTERNAL.search(name):
            yield name.partition(".")[0]


def packages_whose_private_methods_are_overridden():
    root = ROOT / "adapters"
    for path in root.rglob("*.py"):
        if path.stem == "__main__":
            continue
        name = ".".join(path.relative_to(root).with_suffix("").parts)
        module = importlib.import_module(name.removesuffix(".__init__"))
        for own in vars(module).values():
            if isinstance(own, type) and own.__module__ == module.__name__:
                methods = [key for key, value in vars(own).items() if inspect.isfunction(value)]
                private = {key for key in methods if re.match("_[a-z]", key)}
                bases = [base for base in own.__mro__ if private & vars(base).keys()]
                yield from (base.__module__.partition(".")[0] for base in bases)


def test_a_dependency_whose_private_parts_are_used_is_bounded_by_a_minor_version():
    packages = {*packages_whose_internals_are_imported(), *packages_whose_private_methods_are_overridden()}
    packages -= {*sys.stdlib_module_names, "datapricer", "datapricer_adapters"}
    distributions = packages_distributions()
    names = {distributions[package][0] for package in packages}
    assert names >= {"aiomqtt", "nats-py", "numba", "uvicorn"}
    names.add("paho-mqtt")  # reached through aiomqtt's client
    for name in names:
        installed = Version(version(name))
        assert installed in allowed_versions(name)
        assert f"{installed.major}.999" not in allowed_versions(name), name


@pytest.mark.parametrize("release", ["5.4.0", "6.0.0", "7.0.0"])
def test_a_host_may_keep_its_plotly(release):
    assert release in allowed_versions("plotly")


STAGES = [
    "kernel",
    "events",
    "solvers",
    "shop",
    "policies",
    "market",
    "journal",
    "ledger",
    "simulate",
    "views",
]
FACES = ["offline", "reader", "engine", "sales", "reviewing", "trials", "browsing", "managing", "compiling"]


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
    rank["datapricer.policies.registry"] = 0  # only names, which events are checked against
    assert [(name, other) for name, used in graph.items() for other in used if rank[other] > rank[name]] == []


def test_no_code_outside_the_policies_has_the_name_of_one():
    def strings(path):
        return {node.value for node in ast.walk(ast.parse(path.read_bytes())) if type(node) is ast.Constant}

    sources = [path for root in ("engine", "adapters") for path in (ROOT / root).rglob("*.py")]
    naming = [path.relative_to(ROOT) for path in sources if strings(path) & set(events.POLICY_NAMES)]
    assert naming == [Path("engine/datapricer/policies/registry.py")]


def test_the_market_and_the_ledger_have_no_subclass():
    for path in (ROOT / "engine").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                assert not {"Market", "Ledger"} & set(map(ast.unparse, node.bases)), path
