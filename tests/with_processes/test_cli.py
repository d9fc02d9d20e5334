import gzip
import os
import pty
import random
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from decimal import Decimal

import pytest

from brokers import PATIENCE_S
from datapricer import Engine, StateReader
from datapricer_adapters import replay
from model import random_events
from support import COMMAND, LOGS, exact, read_lines

MARKETPLACE = LOGS / "marketplace.jsonl"
FLAWED = [
    {"type": "buyer", "id": "a", "budget": 10},
    {"id": "one", "values": {"a": 4}},
    {"id": "bad", "values": {"a": -1}},
    {"id": "one", "values": {"a": 4}},
    {"id": "two", "values": {"a": 7}},
    {"id": "three", "values": {"a": 7}},
]


def test_a_rejection_is_reported_and_the_rest_is_priced(cli, write):
    log = write("log.jsonl", FLAWED)
    result = cli("replay", log)
    assert result.exit_code == 1
    assert result.stderr == f"{log}:3: invalid: values['a']: must not be negative (id 'bad')\n"
    assert result.stdout.splitlines() == [
        "Datasets       3 (2 priced, 1 budgets_exhausted)",
        "Revenue        10.00",
        "Budgets spent  100.0% of 10.00",
        "Out of budget  1 of 1 buyer",
        "Duplicates     1",
        "Rejected       1 (1 invalid)",
    ]


@pytest.mark.parametrize("table", [False, True])
def test_strict_applies_nothing_after_the_first_rejection(cli, write, state, table):
    logs = (
        [write("log", FLAWED[:1]), write("table", "dataset,a\none,4\nbad,?\ntwo,7\n")]
        if table
        else [write("log", FLAWED)]
    )
    result = cli("replay", *logs, MARKETPLACE, "--strict", "--json", "--state", state)
    assert result.exit_code == 1
    assert (
        exact(result.stdout).items() >= {"datasets": 1, "revenue": 4, "rejected": 1, "duplicates": 0}.items()
    )
    assert exact(cli("status", "--state", state, "--json").stdout)["events"] == 2


def test_answers_on_standard_output_stand_alone(cli, write):
    result = cli("replay", write("log", FLAWED), "--out", "-")
    kinds = [exact(line)["type"] for line in result.stdout.splitlines()]
    assert kinds == ["applied", "price", "rejected", "price", "price", "price"]
    assert "Revenue" in result.stderr


def test_a_second_run_on_a_state_file_prices_nothing_anew(cli, write, state):
    # The first dataset names a buyer who comes later, and must not get in the second time.
    log = write("log", [FLAWED[4], *FLAWED[:2]])
    first, second = (exact(cli("replay", log, "--state", state, "--json").stdout) for _ in range(2))
    assert (first["datasets"], first["revenue"], first["rejected"], first["duplicates"]) == (1, 4, 1, 0)
    assert (second["datasets"], second["revenue"], second["rejected"], second["duplicates"]) == (0, 0, 1, 2)


def test_rejected_datasets_are_priced_once_their_buyers_are_there(state):
    assert replay(LOGS / "arrivals.csv", state=state).rejected == 4
    replay(LOGS / "buyers.csv", state=state)
    assert replay(LOGS / "arrivals.csv", state=state).revenue == Decimal("3885.75")


def has_no_tick(event, tick):
    floor, cap = (Decimal(str(event.get(name, 0))) for name in ("min_price", "max_price"))
    return "max_price" in event and cap // tick * tick < floor


@pytest.mark.parametrize("overrides", [[], ["--tick", "0.5", "--policy", "greedy"]])
def test_an_export_replays_to_the_same_answers(cli, write, state, tmp_path, overrides):
    events = random_events(random.Random(2), 500, catalogue=True)
    events.append(
        {"id": "rich", "type": "buyer", "budget": "999999999999.999999", "time": 5, "meta": {"a": [1]}}
    )
    cli("replay", write("log", events), "--state", state, "--out", tmp_path / "first", *overrides)
    accepted = [a for a in read_lines(tmp_path / "first") if a["type"] != "rejected" and "duplicate" not in a]
    chosen = [a for a in accepted if a.get("reason") != "listed" and "dataset" not in a]
    off_tick = {a["id"] for a in chosen if overrides and (a.get("price") or 0) % Decimal("0.5")}
    assert off_tick <= {event["id"] for event in events if has_no_tick(event, Decimal("0.5"))}
    assert cli("export", "--state", state, "--out", tmp_path / "events.gz").exit_code == 0
    assert b'"time":5' in gzip.decompress((tmp_path / "events.gz").read_bytes())
    again = cli("replay", tmp_path / "events.gz", "--out", "-")
    assert (again.exit_code, again.stdout) == (0, cli("export", "--state", state, "--answers").stdout)
    assert list(map(exact, again.stdout.splitlines())) == accepted
    assert exact(cli("verify", "--state", state, "--json").stdout) == {
        "ok": True,
        "events": len(accepted),
        "problems": [],
    }


def test_explain_finds_the_market_and_keeps_text_as_text(cli, write, state):
    name = "[red]\x1b[2J:smile:\u202e"
    events = [
        {"type": "buyer", "id": name, "budget": 3},
        {"id": name, "values": {name: 4}},
        {"id": "both", "values": {}},
    ]
    cli(
        "replay", write("log", [*(event | {"market": "eu"} for event in events), events[2]]), "--state", state
    )
    shown = cli("explain", name, "--state", state).stdout
    assert shown.count(r"[red]\x1b[2J:smile:\u202e") == 2
    assert "75.0%" in shown
    payments = exact(cli("explain", name, "--state", state, "--json").stdout)["payments"]
    assert payments == [{"buyer": name, "paid": 3, "value": 4, "residual_before": 3}]
    assert "--market" in cli("explain", "both", "--state", state).stderr
    assert cli("explain", "both", "--state", state, "--market", "eu").exit_code == 0
    assert cli("explain", "none", "--state", state).exit_code == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["replay", "log", "missing", "--out", "old"], "missing: No such file"),
        (["replay", "."], "is a directory"),
        (["replay", "old", "--out", "log"], "neither JSON nor a table"),
        (["replay", "log", "--out", "log"], "also an input"),
        (["replay", "log", "--state", "s.db", "--out", "./s.db"], "also an input"),
        (["replay", "log", "--out", "nowhere/out"], "cannot write"),
        (["replay", "log", "--state", "nowhere/s.db"], "does not exist"),
        (["replay", "log", "--state", "old", "--out", "out"], "not a datapricer state file"),
        (["replay", "log", "--tick", "-1", "--out", "old"], "tick: must not be negative"),
        (["replay", "log", "--policy", "best"], "not one of greedy, randomized"),
        (["replay", "log", "--encoding", "hex"], "encoding 'hex' is unknown"),
        (["status", "--state", "missing"], "no such file"),
        (["export", "--state", "old", "--out", "old"], "also an input"),
    ],
)
def test_a_command_that_cannot_run_says_why_and_harms_no_file(
    cli, write, tmp_path, monkeypatch, arguments, words
):
    monkeypatch.chdir(tmp_path)
    files = {path: path.read_bytes() for path in (write("log", FLAWED), write("old", "kept"))}
    result = cli(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


@pytest.mark.parametrize("target", ["prices.db", "prices.db-wal", "prices.db.lock", "link", "hard link"])
@pytest.mark.parametrize(
    "command",
    [
        ["replay", "log", "--out"],
        ["replay", "log", "--report"],
        ["compare", "log", "--report"],
        ["solve", "log", "--allocation"],
        ["publish", "log", "--to", "nats://127.0.0.1:1", "--timeout", 0.1, "--out"],
        ["export", "--state", "other.db", "--out"],
        ["generate", "--out"],
    ],
    ids=lambda command: f"{command[0]} {command[-1]}",
)
async def test_no_output_replaces_a_state_file(cli, write, state, monkeypatch, command, target):
    monkeypatch.chdir(state.parent)
    replay(write("log", FLAWED), state="other.db")
    async with Engine(state) as engine:  # so new that all it holds is in its log
        decision = await engine.price("kept", values={})
        os.symlink(state, "link")
        os.link(state, "hard link")
        result = cli(*command, target)
        assert (result.exit_code, "is a state file" in result.stderr) == (2, True)
    with StateReader(state) as reader:
        assert reader.decision("kept") == decision


@pytest.mark.parametrize("option", ["--password-file", "--tls-ca"])
@pytest.mark.parametrize("command", [["publish", LOGS / "buyers.csv", "--to"], ["export", "--state"]])
def test_no_output_replaces_a_login_file(cli, write, command, option):
    secret = write("secret", "kept")
    result = cli(*command, "nats://127.0.0.1:1", option, secret, "--out", secret)
    assert (result.exit_code, "also an input" in result.stderr, secret.read_text()) == (2, True, "kept")


def test_generate_is_seeded_and_made_the_sample(cli, write):
    assert (
        cli("generate", "--seed", 7).stdout_bytes == MARKETPLACE.read_bytes() != cli("generate").stdout_bytes
    )
    summary = replay(write("log", cli("generate", "--buyers", 30, "--datasets", 40, "--values", 12).stdout))
    assert (summary.applied, summary.datasets, summary.rejected, summary.duplicates) == (30, 40, 0, 0)


def test_schema_is_json(cli):
    assert "dataset" in exact(cli("schema").stdout)["$defs"]


async def test_replay_runs_inside_an_event_loop():
    assert replay(LOGS / "paper-equilibrium.jsonl").revenue == 19


@pytest.mark.parametrize("arguments", [["--help"], ["replay", "--help"]])
def test_help_loads_neither_numba_nor_numpy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments], capture_output=True, check=True
    )
    assert b"click" in done.stderr
    assert b"numpy" not in done.stderr
    assert b"numba" not in done.stderr


@pytest.mark.parametrize(
    "arguments", [["generate"], ["replay", MARKETPLACE], ["replay", MARKETPLACE, "--out", "-"]]
)
def test_a_closed_pipe_ends_the_command_quietly(arguments):
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_a_pipe_is_answered_line_by_line_until_interrupted():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "replay", "-", "--out", "-"], bufsize=0, **pipes) as process:
        for seq in (1, 2):
            process.stdin.write(b'{"id": %d, "values": {}}\n' % seq)
            assert exact(process.stdout.readline())["seq"] == seq
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"interrupted\n", 130)


@pytest.mark.parametrize(
    ("command", "last"),
    [("serve --nats-port 0 --mqtt-port 0", b"/prices'\n"), ("web --listen 127.0.0.1:0", b"any broker.\n")],
    ids=["serve", "web"],
)
def test_a_server_says_how_to_reach_it_in_one_write(command, last, tmp_path):
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)  # which keeps each write apart
    ours.settimeout(PATIENCE_S)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONUNBUFFERED": "1"}}
    with ours, theirs, subprocess.Popen([*COMMAND, *command.split()], stdout=theirs, **options) as process:
        try:
            shown = ours.recv(2**16)
        finally:
            process.terminate()
    assert shown.startswith(b"Serving datapricer.db on ")
    assert shown.endswith(last)


def test_a_terminal_shows_progress():
    ours, theirs = pty.openpty()
    shown, environment = b"", os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*COMMAND, "replay", MARKETPLACE], stdout=subprocess.PIPE, stderr=theirs, env=environment
    ):
        os.close(theirs)
        with suppress(OSError):  # how Linux says that the other end has closed
            while block := os.read(ours, 4096):
                shown += block
    os.close(ours)
    assert b"100%" in shown
    assert b"1,000 datasets" in shown
