"""`suggest` on a generated shop's exports, against a pandas script; and as the exports grow tenfold."""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from harness import print_machine, print_table, race, run_measured
from shop_exports import write_shop

# It only reads, sorts and groups. It checks nothing, matches no refund and sets no price.
SCRIPT = """
import sys
import pandas as pd

folder, form = sys.argv[1:]
catalogue = pd.read_csv(f"{folder}/catalogue.csv")
views = pd.read_csv(f"{folder}/views.csv", parse_dates=["time"], date_format=form).sort_values("time")
orders = pd.read_csv(f"{folder}/orders.csv", parse_dates=["order_date"]).sort_values("order_date")
viewers = views.groupby("sku").customer_id.nunique()
sales = orders.groupby("sku").agg(buyers=("customer_id", "nunique"), units=("quantity", "sum"))
catalogue.set_index("sku").join(viewers).join(sales)
"""
ISO, SPREADSHEET = "%Y-%m-%d %H:%M:%S", "%d/%m/%Y %H:%M"


def shop(folder: Path, views: int) -> int:
    """Returns the lines of its orders."""
    write_shop(folder, listings=2000, buyers=50_000, views=views, days=365, appeal=0.065)
    return len(pd.read_csv(folder / "orders.csv"))


def command(folder: Path, *more: str) -> list[str]:
    tables = [f"--{name}={folder / name}.csv" for name in ("catalogue", "views", "orders")]
    return ["-m", "datapricer_adapters", "suggest", *tables, f"--prices={folder}/prices.csv", *more]


def against_script(folder: Path, name: str, form: str, *, with_state: bool = False) -> list[str]:
    def ours() -> None:
        with tempfile.TemporaryDirectory() as place:
            run_measured(command(folder, *([f"--state={place}/shop.db"] if with_state else [])))

    contenders = {"pandas": lambda: run_measured(["-c", SCRIPT, str(folder), form]), "datapricer": ours}
    theirs, own = race(contenders, 1 if with_state else 5).values()
    return [name, f"{theirs:.1f}", f"{own:.1f}", f"{own / theirs:.1f}x"]


def cases(folder: Path) -> list[list[str]]:
    rows = [against_script(folder, "ISO dates", ISO)]
    rows.append(against_script(folder, "into a new state", ISO, with_state=True))
    views = pd.read_csv(folder / "views.csv", parse_dates=["time"])
    views.to_csv(folder / "views.csv", index=False, date_format=SPREADSHEET)
    rows.insert(1, against_script(folder, "a spreadsheet's dates", SPREADSHEET))
    return rows


if __name__ == "__main__":
    print_machine()
    views = int(sys.argv[1]) if sys.argv[1:] else 10**6
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lines = shop(folder, views)
        small = views, lines, *run_measured(command(folder))[:2]
        header = ["case", "pandas script (s)", "datapricer (s)", "times as long"]
        print_table(f"{views:,} views and {lines:,} order lines", header, cases(folder))
        large = 10 * views, shop(folder, 10 * views), *run_measured(command(folder))[:2]
    table = [[f"{row[0]:,}", f"{row[1]:,}", f"{row[2]:.1f}", f"{row[3]:,.0f}"] for row in (small, large)]
    table.append([f"{after / before:.2f}x" for before, after in zip(small, large, strict=True)])
    print_table("Growing exports", ["views", "order lines", "seconds", "peak memory (MiB)"], table)
