"""Replay, answers written, against plain scripts: a mixed log, then long runs; then how it scales."""

import json
import tempfile
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import orjson

from baselines import plain_replay
from datapricer_adapters import replay
from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.options import Options
from datapricer_adapters.logs.output import write_lines
from datapricer_adapters.logs.reader import Reader
from datapricer_adapters.replaying.pricers import LocalPricer
from datapricer_adapters.replaying.run import Run
from datapricer_adapters.replaying.summary import Summary
from harness import print_machine, print_table, race, run_measured
from mixed import MARKETS, interleaved
from plain_sales import plain_sales_replay

ROUNDS = 7


def engine_seconds(buyers: Path, arrivals: Path, out: Path, count: int) -> float:
    """From the last buyer's answer to the last dataset's."""
    summary, start = Summary(), 0.0
    sources = (reader := Reader(Options())).add(arrivals, buyers=buyers)
    for _ in Run(reader, sources, LocalPricer(sources), out=out).steps(summary):
        now = time.perf_counter()
        start = start if summary.datasets else now
    assert summary.datasets == count
    return now - start


def plain_seconds(log: Path, out: Path) -> float:
    marks: list[float] = []
    plain_replay(log, out, lambda: marks.append(time.perf_counter()))
    return time.perf_counter() - marks[0]


def parsing_seconds(lines: list[bytes]) -> float:
    start = time.perf_counter()
    for line in lines:
        orjson.loads(line)
    return time.perf_counter() - start


def prices(path: Path) -> list[float]:
    return [answer["price"] for answer in map(json.loads, path.read_text().splitlines()) if "price" in answer]


def answers(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def mixed_log(folder: Path, datasets: int) -> list[str]:
    """Every event is timed, and so is opening the engine."""
    lines = list(map(orjson.dumps, interleaved(datasets, sales=True)))
    log, ours, theirs = folder / "mixed", folder / "ours", folder / "theirs"
    write_lines(log, lines)
    contenders = {
        "plain": lambda: plain_sales_replay(log, theirs),
        "engine": lambda: replay(log, out=ours),
        "parsing": lambda: parsing_seconds(lines),
    }
    seconds = race(contenders, ROUNDS)
    assert answers(ours) == answers(theirs)
    name = f"{len(lines):,} events of {MARKETS} markets, with sales"
    each_us = [f"{seconds[contender] / len(lines) * 1e6:,.1f}" for contender in contenders]
    return [name, *each_us, f"{seconds['plain'] / seconds['engine']:.2f}x"]


def wanted_by_all(events: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The generated marketplace with one more topic, which every buyer and dataset has."""
    for event in events:
        field = "interests" if "interests" in event else "topics"
        event[field]["economy"] = round(min(event[field].values()) / 4, 7)
        yield event


def against_plain(folder: Path, name: str, events: Iterable[dict[str, Any]]) -> list[str]:
    lines = list(map(orjson.dumps, events))
    buyers = sum(b'"budget"' in line for line in lines)
    datasets = len(lines) - buyers
    whole, head, tail, ours, theirs = (folder / name for name in ("whole", "head", "tail", "ours", "theirs"))
    for path, part in ((whole, lines), (head, lines[:buyers]), (tail, lines[buyers:])):
        write_lines(path, part)
    rounds = [
        (
            plain_seconds(whole, theirs),
            engine_seconds(head, tail, ours, datasets),
            parsing_seconds(lines[buyers:]),
        )
        for _ in range(ROUNDS)
    ]
    assert prices(ours) == prices(theirs)
    plain, engine, parsing = (min(column) / datasets * 1e6 for column in zip(*rounds, strict=True))
    return [name, *(f"{us:,.1f}" for us in (plain, engine, parsing)), f"{plain / engine:.1f}x"]


def command(folder: Path, buyers: int, datasets: int, values: int | None) -> list[str]:
    log = folder / "log"
    write_lines(log, map(orjson.dumps, generate(buyers, datasets, 1, values)))
    arguments = ["-m", "datapricer_adapters", "replay", str(log), "--out", str(folder / "out")]
    seconds, peak_mib, _ = run_measured(arguments)
    return [
        f"{buyers:,}",
        f"{datasets:,}",
        f"{values} values" if values else "topic",
        f"{seconds:.1f}",
        f"{peak_mib:.0f}",
    ]


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = ["plain script (µs)", "datapricer (µs)", "orjson alone (µs)", "speed-up"]
        print_table("A generated mixed log, per event", ["log", *columns], [mixed_log(folder, 20_000)])
        header = ["arrival", *columns]
        logs = {
            "12 listed values": generate(1000, 10_000, 1, 12),
            "1,000 listed values": generate(5000, 500, 1, 1000),
            "100,000 buyers, all valued by topic": wanted_by_all(generate(100_000, 100, 1)),
            "100,000 buyers, 41% valued by topic": generate(100_000, 200, 1),
        }
        print_table("Replay, per arrival", header, (against_plain(folder, *log) for log in logs.items()))
        header = ["buyers", "datasets", "valued by", "seconds", "peak memory (MiB)"]
        cases = [(1000, 0, 12), (1000, 50_000, 12), (1000, 500_000, 12), (1_000_000, 100, None)]
        print_table("The whole command", header, (command(folder, *case) for case in cases))
