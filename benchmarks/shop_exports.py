"""A generated shop's catalogue, views and orders. Given a folder, it writes the small one in replay_logs/."""

import random
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from datapricer_adapters.logs.names import TOPICS, Names, rounded

START = np.datetime64("2026-01-01T00:00:00")
ANONYMOUS, FAILED, REFUNDED, TWO_UNITS = 0.1, 0.04, 0.03, 0.05  # shares of the views, and of the orders


def _catalogue(listings: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """With what each listing is worth. Its seller's list prices are all off by about one factor."""
    names = Names(random.Random(1))
    topics = rng.choice(TOPICS, listings)
    ids = [names.dataset(topic) for topic in topics]
    sellers = rng.integers(0, listings // 15 + 1, listings)
    worths = 100 * rng.lognormal(0, 0.6, listings)
    prices = worths * rng.lognormal(0, 0.4, listings)[sellers] * rng.lognormal(0, 0.2, listings)
    table = {
        "sku": [f"DS-{1001 + number}" for number in range(listings)],
        "title": [id.replace("-", " ").capitalize() for id in ids],
        "seller": [f"seller-{seller + 1}" for seller in sellers],
        "category": topics,
        "price": [f"{rounded(price, 2):.2f}" for price in prices],
    }
    return pd.DataFrame(table), worths


def write_shop(folder: Path, *, listings: int, buyers: int, views: int, days: int, appeal: float) -> None:
    """`appeal` is about the share of a listing's viewers who want it at some price."""
    rng = np.random.default_rng(1)
    catalogue, worths = _catalogue(listings, rng)
    prices = catalogue.price.astype(float).to_numpy()
    popularity = rng.lognormal(0, 0.8, listings)
    seen = rng.choice(listings, views, p=popularity / popularity.sum())
    who = np.char.add("C", (10_001 + rng.integers(0, buyers, views)).astype(str))
    who[rng.random(views) < ANONYMOUS] = ""
    times = START + rng.integers(0, days * 86_400, views).astype("timedelta64[s]")
    visits = pd.DataFrame({"time": times, "sku": catalogue.sku.to_numpy()[seen], "customer_id": who})

    wants_it = rng.random(views) < (appeal * rng.uniform(0.4, 1.6, listings))[seen]
    buys = wants_it & (worths[seen] * rng.lognormal(0, 0.5, views) >= prices[seen]) & (who != "")
    lines = visits[buys].assign(unit_price=prices[seen[buys]]).sort_values("time", kind="stable")
    lines = lines.drop_duplicates(["sku", "customer_id"])
    # What a buyer wants on one day is one order.
    baskets = lines.groupby(["customer_id", lines.time.dt.date], sort=False)
    numbers = baskets.ngroup().to_numpy()
    luck = rng.random(len(lines))[numbers]
    orders = {
        "order_id": 5001 + numbers,
        "order_date": baskets.time.transform("max") + pd.Timedelta(minutes=3),
        "customer_id": lines.customer_id,
        "sku": lines.sku,
        "quantity": 1 + (rng.random(len(lines)) < TWO_UNITS),
        "unit_price": lines.unit_price,
        "status": np.select([luck < FAILED, luck > 1 - REFUNDED], ["failed", "refunded"], "paid"),
    }
    folder.mkdir(exist_ok=True)
    catalogue.to_csv(folder / "catalogue.csv", index=False)
    visits.to_csv(folder / "views.csv", index=False)
    by_number = pd.DataFrame(orders).sort_values("order_id", kind="stable")
    by_number.to_csv(folder / "orders.csv", index=False, float_format="%.2f")


if __name__ == "__main__":
    write_shop(Path(sys.argv[1]), listings=60, buyers=900, views=5000, days=59, appeal=0.25)
