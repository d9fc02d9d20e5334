"""Each page's examples run as they stand, in order, in a directory with the sample logs."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from brokers import free_port, wait_for
from support import COMMAND, LOGS, ROOT, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def environment():
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path, "PRICING_TOKEN": "t" * 20, "no_proxy": "127.0.0.1"}


@pytest.mark.parametrize(
    ("page", "server"),
    [
        pytest.param(page, "kafka" if page.name == "kafka.md" else "nats", id=page.name)
        for page in PAGES
        if blocks(page, "sh|python")
    ],
    indirect=["server"],
)
def test_examples_run(page, tmp_path, server, monkeypatch, request):
    if "DATABASE_URL" in page.read_text("utf-8"):
        monkeypatch.setenv("DATABASE_URL", request.getfixturevalue("calm_postgres").url())
    if "DATAPRICER_URL" in page.read_text("utf-8"):
        monkeypatch.setenv("DATAPRICER_URL", server.start().url)
    if server.is_kafka:
        server.start().create("datapricer.events")
        monkeypatch.setenv("KAFKA_SERVERS", server.url.removeprefix("kafka://"))
    shutil.copytree(LOGS, tmp_path / LOGS.name)
    for language, code in blocks(page, "sh|python"):
        if not code.startswith("make "):
            command = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
            done = subprocess.run(
                [*command, "-c", code], cwd=tmp_path, env=environment(), capture_output=True, check=False
            )
            assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    ("page", "sign", "times"), [("cluster.md", "^Datasets +1,000", 2), ("web.md", '"price":480,', 4)]
)
def test_servers_start_as_described(tmp_path, page, sign, times):
    shutil.copytree(LOGS, tmp_path / LOGS.name)
    script = "".join(code for _, code in blocks(ROOT / "docs" / page, "bash"))
    fixed = r"\b(?:[46]22\d|8750)\b"
    ports = {port: str(free_port()) for port in set(re.findall(fixed, script))}
    command = ["bash", "-ec", re.sub(fixed, lambda port: ports[port[0]], script)]
    with (tmp_path / "shown").open("wb") as shown:
        shell = subprocess.Popen(
            command,
            cwd=tmp_path,
            env=environment() | {"TMPDIR": str(tmp_path)},
            stdout=shown,
            start_new_session=True,
        )
    try:
        assert shell.wait(120) == 0
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert len(re.findall(sign, (tmp_path / "shown").read_text(), re.MULTILINE)) == times


def test_the_sample_events_get_the_sample_answers():
    [(_, events), (_, answers)] = blocks(ROOT / "docs" / "events.md", "jsonl")
    done = subprocess.run(
        [*COMMAND, "replay", "-", "--out", "-"], input=events, capture_output=True, text=True, check=False
    )
    assert done.stdout == answers


@pytest.mark.parametrize("server", ["mqtt-5"], indirect=True)
def test_the_mosquitto_configuration_keeps_an_event_through_a_kill(server, serve):
    [(_, config), (_, rules)] = blocks(ROOT / "docs" / "serving.md", "conf")
    (server.folder / "rules").write_text(rules)
    config = config.replace("/var/lib/mosquitto/", "./") + "acl_file rules\n"
    engine = [server.start(mosquitto=config).url, "--username", "datapricer"]
    serve(*engine).ready().end()
    event = ["-u", "eu-shop", "-q", "1", "-t", "datapricer/eu/events", "-m", '{"id": "d", "values": {}}']
    subprocess.run(["mosquitto_pub", "-h", "127.0.0.1", "-p", str(server.port), *event], check=True)
    wait_for(lambda: b'"values"' in (server.folder / "mosquitto.db").read_bytes())
    server.process.kill()
    server.process.wait()
    server.start(mosquitto=config)
    served = serve(*engine).ready()
    wait_for(lambda: served.metrics()["datapricer_latency_seconds_count"] == 1)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors_of(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_find_their_headings(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#([^)]*)\)", page.read_text("utf-8")):
        assert anchor in anchors_of(page.parent / (target or page.name))
