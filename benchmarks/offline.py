"""`auto` against HiGHS and the linear program; then how it scales. It takes logs as arguments."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import highspy
import orjson

from datapricer.offline import PeriodSolution
from datapricer.solvers.exact import price_slots
from datapricer.solvers.highs_process import program
from datapricer_adapters import record
from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.output import write_lines
from harness import print_machine, print_table, run_measured

LP_LIMIT_S = 60

SCALE = """
import sys, time
import numpy as np
from scipy import sparse
from datapricer import offline

rng, count = np.random.default_rng(0), int(sys.argv[1])
buyers, datasets = count // 100, count // 100
rows = rng.integers(buyers, size=count, dtype=np.int32)
amounts = (rng.lognormal(2, 0.7, count) * rng.lognormal(0, 0.7, buyers)[rows]).round(2)
values = sparse.csc_array((amounts, rows, np.arange(0, count + 1, 100)), (buyers, datasets))
budgets = 0.3 * values.sum(axis=1) * rng.lognormal(0, 0.7, buyers)
start = time.perf_counter()
solution = offline.solve(values, budgets, time_limit=None)
print(time.perf_counter() - start, solution.revenue / solution.upper_bound)
"""


def highs(part: PeriodSolution, limit_s: float, *, relaxed: bool) -> float | None:
    """What HiGHS reaches from nothing, with its default settings; for the relaxation, only its optimum."""
    catalogue = part._priced[0]
    problem = dict(zip(("starts", "buyers", "values", "budgets"), catalogue.columns, strict=True))
    problem["slots"] = price_slots(catalogue.starts, catalogue.values)
    solver = highspy.Highs()
    options = {"solve_relaxation": True, "solver": "ipm"} if relaxed else {}
    for name, value in {"output_flag": False, "time_limit": float(limit_s), **options}.items():
        solver.setOptionValue(name, value)
    solver.passModel(program(problem, catalogue.starts.searchsorted(problem["slots"], "right") - 1, 1e6))
    solver.run()
    if relaxed and solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return solver.getInfo().objective_function_value if solver.getSolution().value_valid else 0.0


def compare(name: str, log: Path) -> list[str]:
    recording = record(log)
    start = time.perf_counter()
    [part] = recording.solve()
    seconds = time.perf_counter() - start
    revenue, bound = float(part.solution.revenue), float(part.solution.upper_bound)
    rival, relaxed = highs(part, 30 * seconds, relaxed=False), highs(part, LP_LIMIT_S, relaxed=True)
    shares = (f"{amount / bound:.3%}" for amount in (float(part.online_revenue), revenue, rival or 0))
    return [name, f"{seconds:.2f}", *shares, f"{bound / relaxed - 1:+.3%}" if relaxed else "LP not solved"]


def generated(folder: Path) -> Iterator[tuple[str, Path]]:
    shapes = {
        "500 buyers, 2,000 datasets of 12 values": (500, 2000, 1, 12),
        "100 buyers, 300 datasets by topic": (100, 300, 1),
    }
    for name, shape in shapes.items():
        write_lines(folder / "log", map(orjson.dumps, generate(*shape)))
        yield name, folder / "log"


def scale(count: int) -> list[str]:
    _, peak_mib, [line] = run_measured(["-c", SCALE, str(count)])
    seconds, share = map(float, line.split())
    return [
        f"{count:,}",
        f"{seconds:.1f}",
        f"{seconds / count * 1e6:.1f}",
        f"{peak_mib:,.0f}",
        f"{share:.2%}",
    ]


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        logs = [(Path(path).name, Path(path)) for path in sys.argv[1:]] or generated(Path(folder))
        header = ["market", "auto (s)", "online greedy", "auto", "HiGHS in 30x the time", "bound over the LP"]
        print_table("Revenue as a share of the bound", header, (compare(*log) for log in logs))
    if not sys.argv[1:]:
        header = ["values", "seconds", "µs a value", "peak memory (MiB)", "share of the bound"]
        print_table("auto on sparse arrays", header, map(scale, (10**6, 10**7)))
