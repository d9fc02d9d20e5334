"""The best prices: by trying all of them, or by an integer program on HiGHS."""

import importlib.util
import io
import json
import logging
import math
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..kernel.compiler import Ints, Rows, compiled
from .catalogue import COLUMNS, Catalogue, is_price
from .demand import desires_of, owed

_log = logging.getLogger("datapricer")

_ENUMERATED_WORK = 5 * 10**7
_WORK_A_SECOND = 10**8
_TOLERANCE = 1e-9  # HiGHS's, as a share of its bound or of the largest price
_OVERRUN_S = 1.0
_LONGEST_WAIT_S = 10**6  # that the system's timers take


def has_highs() -> bool:
    return importlib.util.find_spec("highspy") is not None


@compiled("int64[::1](int64[::1], int64[::1])")
def price_slots(starts: Ints, values: Ints) -> Ints:
    """The slots that stand for a candidate price."""
    spans = zip(starts[:-1], starts[1:])  # noqa: B905, RUF007  Numba knows no better
    return np.array(
        [slot for start, stop in spans for slot in range(start, stop) if is_price(values, slot, stop)]
    )


@compiled(f"void({COLUMNS}, int64[::1], int64[::1], int64[::1], int64[::1], int64[::1])")
def _try_all(
    starts: Ints,
    buyers: Rows,
    values: Ints,
    budgets: Ints,
    firsts: Ints,
    choices: Ints,
    prices: Ints,
    desires: Ints,
    best: Ints,
) -> None:
    """An odometer over the datasets that have a choice; dataset j's are from `choices[firsts[j]]` on."""
    wheels = np.flatnonzero(np.diff(firsts) > 1)
    at, revenue, most = firsts.copy(), np.minimum(desires, budgets).sum(), -1
    while True:
        if revenue > most:
            most = revenue
            for j in wheels:
                best[j] = prices[j]
        carried = True
        for j in wheels:
            carried = at[j] + 1 == firsts[j + 1]
            at[j] = firsts[j] if carried else at[j] + 1
            old, prices[j] = prices[j], choices[at[j]]
            for slot in range(starts[j], starts[j + 1]):
                buyer, value = buyers[slot], values[slot]
                revenue -= min(desires[buyer], budgets[buyer])
                desires[buyer] += owed(prices[j], value, budgets[buyer]) - owed(old, value, budgets[buyer])
                revenue += min(desires[buyer], budgets[buyer])
            if not carried:
                break
        if carried:
            return


def enumerate_best(catalogue: Catalogue, time_s: float) -> Ints | None:
    """None if there are too many to try. It cannot be stopped, so with little time few are too many."""
    slots = price_slots(catalogue.starts, catalogue.values)
    firsts = slots.searchsorted(catalogue.starts)
    counts = np.diff(firsts)
    if np.log(counts[counts > 0]).sum() + math.log(np.diff(catalogue.starts).max()) > math.log(
        min(_ENUMERATED_WORK, max(time_s, 0.001) * _WORK_A_SECOND)
    ):
        return None
    prices = np.zeros(catalogue.datasets, np.int64)
    prices[counts > 0] = catalogue.values[slots[firsts[:-1][counts > 0]]]
    best = prices.copy()
    _try_all(*catalogue.columns, firsts, catalogue.values[slots], prices, desires_of(catalogue, prices), best)
    return best


def run_highs(
    catalogue: Catalogue, start: Ints, time_s: float, nodes: int | None, found: Callable[[Ints], None]
) -> int | None:
    """Tells `found` of better prices, even if interrupted. Returns an upper bound if HiGHS got to one.

    HiGHS runs in a process of its own, since on a large program it heeds neither its limit nor Ctrl-C.
    """
    problem, slots = io.BytesIO(), price_slots(catalogue.starts, catalogue.values)
    starts, buyers, values, budgets = catalogue.columns
    np.savez(problem, starts=starts, buyers=buyers, values=values, budgets=budgets, slots=slots, start=start)
    command = [
        sys.executable,
        "-P",
        str(Path(__file__).with_name("highs_process.py")),
        str(time_s),
        str(nodes or 0),
    ]
    pipes = subprocess.PIPE
    bound = None
    with subprocess.Popen(
        command, stdin=pipes, stdout=pipes, stderr=subprocess.DEVNULL, start_new_session=True
    ) as highs:
        try:
            highs.communicate(problem.getvalue(), None if time_s > _LONGEST_WAIT_S else time_s + _OVERRUN_S)
        except subprocess.TimeoutExpired:
            pass
        finally:
            failed = highs.poll()
            highs.kill()
            for line in highs.communicate()[0].split(b"\n")[:-1]:
                if isinstance(news := json.loads(line), list):
                    found(np.array(news, np.int64))
                else:
                    bound = math.floor(news + _TOLERANCE * max(news, int(values.max())))
    if failed:
        _log.warning("HiGHS ended with status %d, so the prices are the best found without it", failed)
    return bound
