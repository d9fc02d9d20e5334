"""Starting with a cache that is cold or cannot be written, and `datapricer compile`."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from brokers import wait_for
from datapricer import compiling
from datapricer.kernel import compiler
from support import COMMAND, ROOT
from web import SHOP, prices_of

BALANCE = {"type": "settings", "id": "terms", "policy": "balance"}
# More buyers than a policy's rule takes, so that the price needs the kernel that the cache lacks.
CROWD = [{"type": "buyer", "id": f"b{number}", "budget": 100} for number in range(40)]
WANTED_BY_ALL = {"id": "tolls", "values": {buyer["id"]: 7 for buyer in CROWD}}


def logged(server, words):
    lines = map(json.loads, server.err.read_text().splitlines())
    return [line for line in lines if words in line["event"]]


def child_of(server):
    [line] = logged(server, "compiling the rest")
    return line["pid"]


def has_ended(pid):
    """An orphan stays a zombie where nothing reaps it, as in a container."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return True
    return "zombie" in status


async def test_web_answers_first_and_has_the_rest_compiled_at_low_priority(cold_cache, launch, state):
    web = launch("web", "--state", state)
    async with web.client() as api:
        assert (await api.post("events", json=SHOP)).json()[2]["price"] == 480
    child = child_of(web)
    own_niceness = os.getpriority(os.PRIO_PROCESS, 0)
    wait_for(lambda: os.getpriority(os.PRIO_PROCESS, child) == min(own_niceness + 10, 19))
    assert not cold_cache.is_complete()
    cold_cache.let_compile()
    wait_for(lambda: logged(web, "everything is compiled"))
    assert cold_cache.is_complete()
    assert not logged(web, "compiling for this machine")  # so the server itself compiled nothing
    assert web.end() == 0


async def test_a_price_that_comes_too_early_compiles_for_itself(cold_cache, launch, state):
    web = launch("web", "--state", state)
    async with web.client() as api:
        answers = (await api.post("events", json=[BALANCE, *CROWD, WANTED_BY_ALL])).json()
    assert (answers[-1]["price"], answers[-1]["policy"]) == (7, "balance")
    assert logged(web, "compiling for this machine")
    child = child_of(web)
    assert web.end() == 0
    assert has_ended(child)
    assert not logged(web, "failed")


async def test_the_child_ends_with_a_server_that_is_killed(cold_cache, launch, state):
    web = launch("web", "--state", state)
    await web.client().aclose()
    child = child_of(web)
    web.process.kill()
    wait_for(lambda: has_ended(child))
    assert not cold_cache.is_complete()


async def test_a_server_outlives_its_child(cold_cache, launch, state):
    web = launch("web", "--state", state)
    async with web.client() as api:
        os.kill(child_of(web), signal.SIGKILL)
        [warning] = wait_for(lambda: logged(web, "compiling in the background failed"))
        answers = (await api.post("events", json=[BALANCE, *CROWD, WANTED_BY_ALL])).json()
    assert (warning["status"], answers[-1]["price"]) == (-signal.SIGKILL, 7)


async def test_the_demo_prices_at_once_and_learns_when_it_can(cold_cache, launch):
    demo = launch("demo")
    async with demo.client() as api, api.stream("GET", "/v1/markets/demo/prices") as live:
        policies = (price["policy"] async for _, price in prices_of(live))
        assert await anext(policies) == "greedy"
        cold_cache.let_compile()
        async with asyncio.timeout(90):
            while await anext(policies) != "demand":
                pass
    assert "It learns nothing until" in demo.out.read_text()
    assert (demo.end(), demo.err.read_text()) == (0, "")


async def test_a_warm_cache_starts_no_process(monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    for kernel in compiler.imported_kernels():
        monkeypatch.setattr(kernel, "loaded", None)
    async with compiling.loading_kernels() as over:
        assert over.is_set()
        assert all(kernel.loaded for kernel in compiler.imported_kernels())


async def test_with_nowhere_to_cache_everything_is_compiled_first(monkeypatch, caplog):
    kernel = compiler.imported_kernels()[0]
    monkeypatch.setattr(kernel, "loaded", None)
    monkeypatch.setattr(kernel, "load_if_cached", lambda: False)
    monkeypatch.setattr(compiler, "cache_folder", lambda: None)
    async with compiling.loading_kernels() as over:
        assert over.is_set()
        assert kernel.loaded
    assert "set NUMBA_CACHE_DIR" in caplog.text


def test_compile_fills_the_cache(cold_cache):
    assert subprocess.check_output([*COMMAND, "compile"], text=True) == "Everything is compiled.\n"
    assert cold_cache.is_complete()


def test_compile_leaves_out_no_module_that_has_a_kernel():
    script = (
        "import sys; from datapricer.compiling import compile_ahead; compile_ahead();"
        "print(*(getattr(module, '__file__', '') for module in sys.modules.values()), sep='\\n')"
    )
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    sources = [path for root in ("engine", "adapters") for path in (ROOT / root).rglob("*.py")]
    with_kernels = {
        path for path in sources if "@compiled" in path.read_text() or "@rule" in path.read_text()
    }
    assert with_kernels
    assert with_kernels <= {Path(name) for name in imported}


def test_compile_fails_with_nowhere_to_cache(write):
    # A file in the directory's place stops root too, which permissions would not.
    blocked = {
        "NUMBA_CACHE_DIR": str(write("file", "")),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    done = subprocess.run([*COMMAND, "compile"], env=os.environ | blocked, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "set NUMBA_CACHE_DIR" in done.stderr


def test_compile_fails_if_the_cache_did_not_take_everything(cli, monkeypatch):
    monkeypatch.setattr(compiler.imported_kernels()[0], "is_cached", lambda: False)
    result = cli("compile")
    assert result.exit_code == 2
    assert "cannot be kept" in result.stderr
