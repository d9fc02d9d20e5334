"""This checkout against an earlier commit, in turns, on generated data and with answers written.

Every figure is a time, and the best of its rounds. A replay must also give the same bytes under both.
"""

import argparse
import asyncio
import filecmp
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import orjson

from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.output import write_lines
from datapricer_adapters.logs.shopping import with_sales
from harness import print_machine, print_table
from mixed import interleaved
from release_servers import cold_serve_s, cold_web_s, serve_us

ROOT = Path(__file__).resolve().parents[1]
CASES_SCRIPT = ROOT / "benchmarks" / "release_cases.py"

Events = Iterable[dict[str, Any]]


@dataclass(frozen=True)
class Version:
    root: Path
    answers: Path  # of its latest replay

    @property
    def environment(self) -> dict[str, str]:
        return {"PYTHONPATH": f"{self.root / 'engine'}{os.pathsep}{self.root / 'adapters'}"}

    def compile(self) -> None:
        """So that no server compiles behind a measurement. A version without the command never does."""
        command = [sys.executable, "-m", "datapricer_adapters", "compile"]
        subprocess.run(command, env=os.environ | self.environment, capture_output=True, check=False)

    def run(self, function: str, *arguments: str | Path) -> float:
        command = [sys.executable, CASES_SCRIPT, function, *arguments]
        return float(subprocess.check_output(command, env=os.environ | self.environment))


Measure = Callable[[Version], float]


@dataclass(frozen=True)
class Case:
    name: str
    measure: Measure
    rounds: int = 3


def replaying(folder: Path, events: Callable[[int], Events], size: int) -> Measure:
    @cache
    def logs() -> tuple[Path, Path]:
        short, whole = folder / "short.jsonl", folder / "whole.jsonl"
        write_lines(short, map(orjson.dumps, events(size // 20)))
        write_lines(whole, map(orjson.dumps, events(size)))
        return short, whole

    return lambda version: version.run("replay_us", *logs(), version.answers)


def serving(datasets: int) -> Measure:
    @cache
    def events() -> list[dict[str, Any]]:
        return list(interleaved(datasets, sales=True))

    return lambda version: serve_us(events(), version.environment)


def cases(folder: Path) -> list[Case]:
    return [
        Case(
            "Replay of `generate --sales --values 12` (µs an event)",
            replaying(folder, lambda size: with_sales(generate(1000, size, 1, 12), 1), 10_000),
        ),
        Case(
            "Replay of 20 markets, interleaved (µs an event)",
            replaying(folder, lambda size: interleaved(size, sales=False), 40_000),
        ),
        Case(
            "Replay of 20 markets, interleaved, with sales (µs an event)",
            replaying(folder, lambda size: interleaved(size, sales=True), 8000),
        ),
        Case("A lone library call, in memory (µs)", lambda version: version.run("lone_call_us", "memory")),
        Case("A lone library call, on a file (µs)", lambda version: version.run("lone_call_us", "file")),
        Case("`serve` on NATS, with sales in 20 markets (µs an event)", serving(12_000), rounds=2),
        Case(
            "Replay of one type: datasets of 12 values (µs an event)",
            replaying(folder, lambda size: generate(1000, size, 1, 12), 100_000),
        ),
        Case(
            "Replay of one type: datasets of 1,000 values (µs an event, with 1,000 buyers)",
            replaying(folder, lambda size: generate(1000, size, 1, 1000), 3000),
        ),
        Case(
            "Replay of one type: buyers (µs an event)",
            replaying(folder, lambda size: generate(size, 0, 1), 100_000),
        ),
        Case(
            "A large market: a dataset that a million buyers value by topic (ms)",
            lambda version: version.run("million_buyers_ms"),
            rounds=2,
        ),
        Case(
            "From a cold cache until `web` answers (s)",
            lambda version: asyncio.run(cold_web_s("web", version.environment)),
            rounds=1,
        ),
        Case(
            "From a cold cache until `serve` answers (s)",
            lambda version: asyncio.run(cold_serve_s(version.environment)),
            rounds=1,
        ),
        Case(
            "From a cold cache until `demo` answers (s)",
            lambda version: asyncio.run(cold_web_s("demo", version.environment)),
            rounds=1,
        ),
        Case(
            "The event loop's worst stall with 256 callers, in memory (ms)",
            lambda version: version.run("worst_stall_ms", "memory"),
            rounds=5,
        ),
        Case(
            "The event loop's worst stall with 256 callers, on a file (ms)",
            lambda version: version.run("worst_stall_ms", "file"),
            rounds=5,
        ),
    ]


def compare(chosen: list[Case], earlier: Version, current: Version) -> Iterator[list[str]]:
    for case in chosen:
        earlier.answers.write_bytes(b"")
        current.answers.write_bytes(b"")
        before, now = [], []
        for _ in range(case.rounds):
            before.append(case.measure(earlier))
            now.append(case.measure(current))
        assert filecmp.cmp(earlier.answers, current.answers, shallow=False), f"other answers: {case.name}"
        yield [case.name, f"{min(before):,.1f}", f"{min(now):,.1f}", f"{min(before) / min(now):.2f}x"]


def check_out(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "engine", "adapters"])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="01dde69")
    parser.add_argument("words", nargs="?", default="", help="run only the cases with this in their name")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        chosen = [case for case in cases(folder) if options.words.lower() in case.name.lower()]
        if not chosen:
            parser.error(f"no case has {options.words!r} in its name")
        check_out(options.commit, folder)
        earlier = Version(root=folder, answers=folder / "earlier.jsonl")
        current = Version(root=ROOT, answers=folder / "current.jsonl")
        earlier.compile()
        current.compile()
        print_machine()
        header = ["", options.commit, "now", "speed-up"]
        print_table(f"Against {options.commit}", header, compare(chosen, earlier, current))


if __name__ == "__main__":
    main()
