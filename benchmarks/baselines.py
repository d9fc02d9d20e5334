"""What a competent NumPy user would write. Nothing here checks its input."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np

from datapricer.kernel.compiler import Ints


def sorted_best_price(values: Ints, residuals: Ints) -> tuple[int, int]:
    """Every candidate's gain from two sorts and prefix sums. Residuals must be positive."""
    stakes = np.minimum(values, residuals)
    order = values.argsort()
    prices, by_value = values[order], stakes[order]
    stakes.sort()
    paid = np.zeros(len(stakes) + 1, np.int64)
    stakes.cumsum(out=paid[1:])
    short = stakes.searchsorted(prices)
    # Among equal values only the first gain is right, but it is also the largest.
    gains = paid[short] + prices * (len(stakes) - short) - (by_value.cumsum() - by_value)
    best = gains.argmax()
    return int(prices[best]), int(gains[best])


def plain_replay(log: Path, out: Path, arrivals_begin: Callable[[], object]) -> None:
    """Price a log whose buyers all come first, with `json` and NumPy, and write the answers."""
    rows: dict[str, int] = {}
    budgets: list[float] = []
    interested: dict[str, tuple[list[int], list[float]]] = {}
    residuals, columns, total = None, {}, 0
    with log.open() as lines, out.open("w") as answers:
        for seq, line in enumerate(lines, 1):
            event = json.loads(line)
            if event.get("type") == "buyer":
                for topic, interest in event.get("interests", {}).items():
                    members, weights = interested.setdefault(topic, ([], []))
                    members.append(len(rows))
                    weights.append(interest)
                rows[event["id"]] = len(rows)
                budgets.append(event["budget"])
                answer = {"type": "applied", "market": "default", "id": event["id"], "seq": seq}
                answers.write(json.dumps(answer) + "\n")
                continue
            if residuals is None:
                residuals = np.rint(np.array(budgets) * 1e6).astype(np.int64)
                for topic, (members, weights) in interested.items():
                    columns[topic] = np.zeros(len(rows))
                    columns[topic][members] = weights
                arrivals_begin()
            if "values" in event:
                buyers = np.array([rows[buyer] for buyer in event["values"]])
                values = np.rint(np.array(list(event["values"].values())) * 1e6).astype(np.int64)
            else:
                worth = sum(
                    columns[topic] * precision for topic, precision in sorted(event["topics"].items())
                )
                buyers = np.flatnonzero(worth > 0)
                values = np.rint(event["records"] * worth[buyers] * 1e6).astype(np.int64)
            left = residuals[buyers]
            live = left > 0
            if live.any():
                price, revenue = sorted_best_price(values[live], left[live])
            else:
                price, revenue = sorted_best_price(values, values)[0], 0
            paid = np.minimum(left, price) * (values >= price)
            residuals[buyers] = left - paid
            total += revenue
            answer = {
                "type": "price",
                "market": "default",
                "id": event["id"],
                "seq": seq,
                "price": price / 1e6,
                "revenue": revenue / 1e6,
                "buyers": int(np.count_nonzero(paid)),
                "total_revenue": total / 1e6,
            }
            answers.write(json.dumps(answer) + "\n")
