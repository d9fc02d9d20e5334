"""The integer program, run as a script: arrays on standard input; seconds and nodes as arguments.

It prints a line of JSON for each better list of prices, and at the end its bound, in micros.

For candidate price k there is a choice y[k] in {0, 1}, and s[k], what a buyer who values the dataset
at just that price is asked to pay: s[k] = price[k] * y[k] + s[the next lower candidate]. A buyer
pays at most her budget and the sum of her s. That keeps the program linear in the number of values.
"""

import io
import json
import math
import sys
import time
from typing import Any

import highspy
import numpy as np

_WIDEST_RANGE = 10**6
_LARGEST_PRICE = 1000  # what prices are scaled to, as HiGHS's tolerances are absolute


def program(problem: Any, datasets: Any, scale: float) -> Any:
    """Columns: y, s, payments. Rows: s's definition, one price a dataset, each buyer's desire."""
    slots, budgets = problem["slots"], problem["budgets"] / scale
    count, buyers, choices = len(slots), len(budgets), len(problem["starts"]) - 1
    k, i = np.arange(count), np.arange(buyers)
    chained = np.flatnonzero(np.diff(datasets) == 0)
    entries = [
        (k, k, -problem["values"][slots] / scale),
        (k, count + k, 1),
        (chained, count + chained + 1, -1),
        (count + datasets, k, 1),
        (count + choices + problem["buyers"], count + slots.searchsorted(np.arange(slots[-1] + 1)), -1),
        (count + choices + i, 2 * count + i, 1),
    ]
    rows, columns, numbers = map(
        np.concatenate, zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
    )
    order = columns.argsort(kind="stable")
    lp = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = 2 * count + buyers, count + choices + buyers
    lp.sense_ = highspy.ObjSense.kMaximize
    lp.col_cost_ = np.concatenate([np.zeros(2 * count), np.ones(buyers)])
    lp.col_lower_ = np.zeros(lp.num_col_)
    lp.col_upper_ = np.concatenate([np.ones(count), np.full(count, np.inf), budgets])
    lp.row_lower_ = np.concatenate([np.zeros(count), np.full(choices + buyers, -np.inf)])
    lp.row_upper_ = np.concatenate([np.zeros(count), np.ones(choices), np.zeros(buyers)])
    lp.integrality_ = [highspy.HighsVarType.kInteger] * count + [highspy.HighsVarType.kContinuous] * (
        count + buyers
    )
    lp.a_matrix_.start_ = columns[order].searchsorted(np.arange(lp.num_col_ + 1))
    lp.a_matrix_.index_, lp.a_matrix_.value_ = rows[order], numbers[order]
    return lp


def main(time_s: float, nodes: int) -> None:
    start_s = time.monotonic()
    problem = dict(np.load(io.BytesIO(sys.stdin.buffer.read())))
    candidates = problem["values"][problem["slots"]]
    datasets = problem["starts"].searchsorted(problem["slots"], "right") - 1
    scale = candidates.max() / _LARGEST_PRICE

    def report(solution: Any) -> None:
        chosen = np.asarray(solution)[: len(candidates)] > 0.5
        prices = np.zeros(len(problem["starts"]) - 1, np.int64)
        prices[datasets[chosen]] = candidates[chosen]
        print(json.dumps(prices.tolist()), flush=True)

    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    options = {
        "output_flag": False,
        "mip_rel_gap": 0.0,
        "mip_abs_gap": 0.0,
        "mip_feasibility_tolerance": 1e-9,
    }
    for name, value in (options | ({"mip_max_nodes": nodes} if nodes else {})).items():
        highs.setOptionValue(name, value)
    highs.passModel(program(problem, datasets, scale))
    if problem["start"].any():
        chosen = (candidates == problem["start"][datasets]).astype(np.float64)
        highs.setSolution(len(chosen), np.arange(len(chosen), dtype=np.int32), chosen)
    highs.cbMipImprovingSolution.subscribe(lambda event: report(event.data_out.mip_solution))
    highs.setOptionValue("time_limit", max(time_s - (time.monotonic() - start_s), 0))
    highs.run()
    if highs.getSolution().value_valid:
        report(highs.getSolution().col_value)
    # It drops amounts that are too small beside the largest, and then its bound proves nothing.
    smallest = min(candidates.min(), problem["budgets"][problem["budgets"] > 0].min(initial=2**62))
    if (
        math.isfinite(bound := highs.getInfo().mip_dual_bound)
        and candidates.max() / smallest <= _WIDEST_RANGE
    ):
        print(json.dumps(bound * scale))


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
