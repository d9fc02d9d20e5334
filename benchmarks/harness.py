"""Timing and printing shared by the benchmarks."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path


def race(contenders: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each contender's best time in seconds. They take turns, so a noisy spell slows them alike."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for run in contenders.values():
        run()
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: min(seconds) for name, seconds in times.items()}


def percentiles_ms(seconds: list[float]) -> list[str]:
    """The median and the 99th percentile."""
    ordered = sorted(seconds)
    return [f"{ordered[int(len(ordered) * share)] * 1e3:,.2f}" for share in (0.5, 0.99)]


def print_table(title: str, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, NumPy {version('numpy')}, Numba {version('numba')}"
    )


_MEASURE = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_measured(arguments: list[str]) -> tuple[float, float, list[str]]:
    """Run Python afresh. Returns its seconds, its peak memory in MiB and the lines it printed.

    A small parent starts it, because a child's peak begins at its parent's.
    """
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *arguments], check=True, stdout=subprocess.PIPE, text=True
    )
    *lines, peak = done.stdout.splitlines()
    return time.perf_counter() - start, int(peak) / (2**20 if sys.platform == "darwin" else 2**10), lines
