"""Generated bids in every form of table, against a pandas script; and Parquet as it grows tenfold."""

import logging
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datapricer_adapters import replay
from harness import print_machine, print_table, race, run_measured

COLUMNS = {"dataset": "Lot No", "buyer": "Who", "value": "Offer"}
BUDGET = 10**6
ROWS = {"orient": "records", "lines": True}
# For each ending: the rows, how pandas writes it and how it reads it.
FORMS: dict[str, tuple[int, Callable[..., Any], Callable[..., Any]]] = {
    "csv": (200_000, pd.DataFrame.to_csv, pd.read_csv),
    "parquet": (200_000, pd.DataFrame.to_parquet, pd.read_parquet),
    "jsonl": (200_000, partial(pd.DataFrame.to_json, **ROWS), partial(pd.read_json, **ROWS)),
    "xlsx": (50_000, pd.DataFrame.to_excel, pd.read_excel),
    "ods": (10_000, pd.DataFrame.to_excel, pd.read_excel),
}


def bids(rows: int) -> pd.DataFrame:
    """Twelve to a lot on average, in no order."""
    rng = np.random.default_rng(1)
    lots, offers = rng.integers(0, rows // 12, rows), rng.lognormal(3, 1, rows).round(2)
    who = pd.Series(rng.integers(0, 1000, rows)).map("bidder-{}".format)
    return pd.DataFrame({"Lot No": lots, "Offer": offers, "Days": rng.random(rows).round(3), "Who": who})


def script(read: Callable[..., Any], path: Path) -> None:
    """It only gathers each lot's highest bids. It checks nothing and sets no price."""
    frame = read(path).groupby(["Lot No", "Who"], sort=False).Offer.max().reset_index()
    for _, lot in frame.groupby("Lot No", sort=False):
        dict(zip(lot.Who.tolist(), lot.Offer.tolist(), strict=True))


def form(folder: Path, ending: str) -> list[str]:
    (rows, write, read), path = FORMS[ending], folder / f"bids.{ending}"
    write(bids(rows), path)
    ours = partial(replay, path, column=COLUMNS, repeated="highest", budget=BUDGET)
    theirs, own = race({"pandas": partial(script, read, path), "datapricer": ours}, 15).values()
    return [ending, f"{rows:,}", *(f"{1e6 * s / rows:.1f}" for s in (theirs, own)), f"{theirs / own:.2f}x"]


def growth(folder: Path, rows: int) -> tuple[float, ...]:
    bids(rows).to_parquet(path := folder / "bids.parquet")
    options = [f"--column={role}={name}" for role, name in COLUMNS.items()]
    command = ["-m", "datapricer_adapters", "replay", str(path), "--repeated=highest", f"--budget={BUDGET}"]
    return rows, *run_measured([*command, *options])[:2]


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # of the column that is not used
    print_machine()
    with tempfile.TemporaryDirectory() as name:
        header = ["form", "rows", "pandas script (µs)", "datapricer (µs)", "speed-up"]
        print_table("Time for a row", header, (form(Path(name), ending) for ending in FORMS))
        small, large = (growth(Path(name), rows) for rows in (500_000, 5_000_000))
    table = [[f"{figure:,.0f}" for figure in row] for row in (small, large)]
    table.append([f"{after / before:.2f}x" for before, after in zip(small, large, strict=True)])
    print_table("A growing Parquet file", ["rows", "seconds", "peak memory (MiB)"], table)
