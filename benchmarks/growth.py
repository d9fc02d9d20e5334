"""Memory and reopening time as a state file grows tenfold."""

import tempfile
from pathlib import Path

import orjson

from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.output import write_lines
from harness import print_machine, print_table, run_measured

# It ends as a crash does, so no closing snapshot flatters the next run.
REOPEN = """
import asyncio, os, sys, time
import datapricer

async def main(state, tag):
    async with datapricer.Engine():  # loads the compiled code
        pass
    start = time.perf_counter()
    await (engine := datapricer.Engine(state)).open()
    print(time.perf_counter() - start, flush=True)
    values = dict.fromkeys((await engine.buyer_ids())[:12], 1)
    await engine.submit_many({"id": f"{tag} {i}", "values": values} for i in range(100))
    os._exit(0)

asyncio.run(main(*sys.argv[1:]))
"""


def measure(folder: Path, datasets: int) -> tuple[float, ...]:
    log, state = folder / "log", folder / f"{datasets}.db"
    write_lines(log, map(orjson.dumps, generate(1000, datasets, 1, 12)))
    seconds, peak_mib, _ = run_measured(
        ["-m", "datapricer_adapters", "replay", str(log), "--state", str(state)]
    )
    reopen_s = sorted(float(run_measured(["-c", REOPEN, str(state), str(tag)])[2][0]) for tag in range(7))
    return datasets, seconds, state.stat().st_size / 2**20, peak_mib, reopen_s[3] * 1e3


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        small, large = (measure(Path(name), datasets) for datasets in (100_000, 1_000_000))
    rows = [[f"{figure:,.0f}" for figure in row] for row in (small, large)]
    rows.append([f"{after / before:.2f}x" for before, after in zip(small, large, strict=True)])
    header = ["arrivals", "replay (s)", "file (MiB)", "peak memory (MiB)", "reopening (ms)"]
    print_table("A growing state file", header, rows)
