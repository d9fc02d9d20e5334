"""No command writes one format under a name that promises another."""

import gzip
import socket

import pytest

from datapricer_adapters import LogError, replay
from support import exact

EVENTS = [{"type": "buyer", "id": "a", "budget": 5}, {"id": "d", "values": {"a": 3}}]
TABLES = ["x.csv", "x.TSV", "x.csv.gz"]
UNWRITTEN = ["x.parquet", "x.xlsx", "x.ods.gz", "x.jsonl.zst"]


@pytest.mark.parametrize(
    ("command", "names", "advice"),
    [
        ("export --state prices.db --out", TABLES + UNWRITTEN, ".jsonl"),
        ("export --state prices.db --answers --out", TABLES + UNWRITTEN, "--prices"),
        ("replay log --state new.db --out", TABLES + UNWRITTEN, ".jsonl"),
        ("publish log --to {nobody} --out", TABLES + UNWRITTEN, ".jsonl"),
        ("generate --datasets 1 --out", TABLES + UNWRITTEN, ".jsonl"),
        ("solve log --allocation", UNWRITTEN, ".csv"),
        ("solve log --prices", [*UNWRITTEN, "x.jsonl"], ".csv"),
        ("replay log --state new.db --prices", [*UNWRITTEN, "x.jsonl"], ".csv"),
        ("replay log --state new.db --report", [*TABLES, *UNWRITTEN, "x.pdf"], ".html"),
        ("compare log --report", [*TABLES, *UNWRITTEN, "x.json"], ".html"),
        ("copy prices.db", TABLES + UNWRITTEN, ".db"),
        ("replay log --state", TABLES + UNWRITTEN, ".db"),
    ],
)
def test_a_misleading_name_is_refused_before_anything_is_done(
    cli, write, state, tmp_path, monkeypatch, command, names, advice
):
    monkeypatch.chdir(tmp_path)
    replay(write("log", EVENTS), state=state)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with socket.socket() as nobody:  # it takes a port, and never listens
        nobody.bind(("127.0.0.1", 0))
        arguments = command.format(nobody=f"nats://127.0.0.1:{nobody.getsockname()[1]}").split()
        for name in names:
            done = cli(*arguments, name)
            assert (done.exit_code, done.stdout) == (2, "")
            assert done.stderr.startswith(f"error: {name}: ")
            assert advice in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_the_library_refuses_it_too_and_keeps_the_old_file(write):
    old = write("answers.csv", "kept")
    with pytest.raises(LogError, match=r"would be JSON Lines, not \.csv"):
        replay(write("log", EVENTS), out=old)
    assert old.read_text() == "kept"


@pytest.mark.parametrize("name", ["x", "csv", "x.json", "x.csv.txt", "x.csv.jsonl.gz"])
def test_any_other_name_gets_json_lines(write, tmp_path, name):
    replay(write("log", EVENTS), out=tmp_path / name)
    data = (tmp_path / name).read_bytes()
    lines = (gzip.decompress(data) if name.endswith(".gz") else data).splitlines()
    assert [exact(line)["id"] for line in lines] == ["a", "d"]


def test_a_state_that_has_such_a_name_already_still_works(write, state):
    log = write("log", EVENTS)
    replay(log, state=state)
    assert replay(log, state=state.rename(state.with_suffix(".csv"))).duplicates == 2
