"""Logs priced with hindsight."""

import csv
import os
import random
import signal
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path

import pytest

from brokers import wait_for
from datapricer.offline import recording as recording_module
from datapricer_adapters import LogError, record, replay
from model import random_events
from support import COMMAND, LOGS, exact, read_lines


@pytest.mark.parametrize("method", ["auto", "exact"])
@pytest.mark.parametrize(
    ("name", "greedy", "best"),
    [
        ("equilibrium", "19", "19"),
        ("two-by-two", "2", "2"),
        ("any-order", "1.2", "1.3"),
        ("worst-case", "101.101", "200"),
        ("partition-yes", "25", "30"),
        ("partition-no", "25", "29"),
        ("petersen", "62", "64"),
    ],
)
def test_the_papers_known_values(cli, method, name, greedy, best):
    result = exact(cli("solve", LOGS / f"paper-{name}.jsonl", "--method", method, "--json").stdout)
    assert (result["online_revenue"], result["revenue"]) == (Decimal(greedy), Decimal(best))
    assert (result["upper_bound"], result["optimal"]) == (Decimal(best), True)


def test_the_result_is_readable(cli):
    assert cli("solve", LOGS / "paper-any-order.jsonl").stdout.splitlines() == [
        "Datasets     3",
        "Revenue      1.30 (proved the best)",
        "Upper bound  1.30",
        "Online       1.20 (92.30% of the bound)",
        "",
        "dataset  price",
        "first     0.20",
        "second    0.20",
        "third     0.50",
    ]


def test_markets_and_periods_are_solved_apart(cli, write):
    events = [
        {"type": "buyer", "id": "a", "budget": 2},
        {"id": "one", "values": {"a": 9}},
        {"type": "top_up", "id": 1, "buyer": "a", "amount": 3},  # too late for the engine online
        {"type": "buyer_update", "id": 1, "buyer": "a", "budget": 7},
        {"type": "period", "id": 1},
        {"type": "settings", "id": 1, "tick": 2},
        {"id": "two", "values": {"a": 9}, "max_price": 7},
        {"id": "two", "values": {"a": 9}, "max_price": 7},
        {"id": "one", "market": "eu", "values": {}},
        {"id": "bad", "values": {"nobody": 1}},
    ]
    result = cli("solve", write("log", events), "--json")
    solved = exact(result.stdout)
    assert (result.exit_code, solved["rejected"], "log:10: unknown_buyer" in result.stderr) == (1, 1, True)
    assert [(p["market"], p["period"], p["online_revenue"], p["revenue"]) for p in solved["periods"]] == [
        ("default", 1, 2, 5),
        ("default", 2, 6, 6),
        ("eu", 1, 0, 0),
    ]
    assert solved["prices"] == {"default/one": 9, "default/two": 6, "eu/one": None}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("time_limit", [0, 2])
def test_hindsight_is_never_below_the_online_greedy(write, seed, time_limit):
    events = random_events(random.Random(seed), 300, sales=False)
    log = write("log", events)
    refused = {problem.line for problem in replay(log).problems}
    with pytest.raises(LogError, match=f"log:{min(refused)}: "):
        record(log)
    log = write("log", [event for line, event in enumerate(events, 1) if line not in refused])
    parts = record(log).solve(time_limit=time_limit, clear=True)
    assert sum(part.online_revenue for part in parts) == replay(log).revenue
    for part in parts:
        assert part.online_revenue <= part.solution.revenue <= part.solution.upper_bound
        assert sum(payment for *_, payment in part.allocation()) == part.solution.revenue


def test_the_allocation_goes_by_true_value_and_keeps_text_as_text(cli, write, tmp_path):
    events = [
        {"type": "buyer", "id": "=1+1", "budget": 3},
        {"id": "fair", "values": {"=1+1": 2}},
        {"id": 'a "bargain",\nsurely', "values": {"=1+1": 50}, "max_price": 2},
    ]
    for name in ("who.csv", "who.jsonl"):
        assert cli("solve", write("log", events), "--allocation", tmp_path / name).exit_code == 0
    with (tmp_path / "who.csv").open(newline="") as table:
        assert list(csv.reader(table)) == [
            ["market", "period", "buyer", "dataset", "fraction", "price", "payment"],
            ["default", "1", "'=1+1", 'a "bargain",\nsurely', "1.0", "2", "2"],
            ["default", "1", "'=1+1", "fair", "0.5", "2", "1"],
        ]
    last = {
        "market": "default",
        "period": 1,
        "buyer": "=1+1",
        "dataset": "fair",
        "fraction": 0.5,
        "price": 2,
        "payment": 1,
    }
    assert read_lines(tmp_path / "who.jsonl")[1] == last


def test_clearing_says_where_a_floor_is_in_the_way(cli, write):
    log = write(
        "log", [{"type": "buyer", "id": "a", "budget": 1}, {"id": "d", "values": {"a": 5}, "min_price": 2}]
    )
    result = cli("solve", log, "--clear", "--json")
    assert (exact(result.stdout)["uncleared"], "first 'd'" in result.stderr) == (["d"], True)


def test_an_empty_log_gives_an_empty_result(cli, write):
    result = exact(cli("solve", write("log", ""), "--json").stdout)
    assert result.items() >= {"revenue": 0, "upper_bound": 0, "optimal": True, "prices": {}}.items()


@pytest.mark.skipif(sys.platform != "linux", reason="it finds HiGHS's process in /proc")
def test_ctrl_c_gives_the_best_so_far_and_ends_highs():
    command = [
        *COMMAND,
        "solve",
        LOGS / "marketplace.jsonl",
        "--method",
        "exact",
        "--time-limit",
        "600",
        "--json",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        highs = int(wait_for(children.read_text))
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=60)
    result = exact(out)
    assert (process.returncode, result["optimal"], "interrupted" in err) == (0, False, True)
    assert result["online_revenue"] < result["revenue"] < result["upper_bound"]
    assert not os.path.exists(f"/proc/{highs}")


def test_ctrl_c_between_two_markets_loses_neither(write, monkeypatch):
    recording = record(
        write("log", [{"id": "d", "market": market, "values": {}, "min_price": 2} for market in "ab"])
    )
    real, faults = recording_module.build, [None, KeyboardInterrupt, None]

    def build(*arguments):
        if fault := faults.pop(0):
            raise fault
        return real(*arguments)

    monkeypatch.setattr(recording_module, "build", build)
    assert [(part.solution.prices, part.solution.interrupted) for part in recording.solve()] == [
        ((2,), False),
        ((2,), True),
    ]
