"""The kernel against NumPy's sort and prefix sums, and against one pass over the same arrays."""

from collections.abc import Callable
from functools import partial

import numba
import numpy as np

from baselines import sorted_best_price
from datapricer.kernel.compiler import Ints
from datapricer.kernel.search import best_price
from harness import print_machine, print_table, race

Shape = Callable[[np.random.Generator, int], tuple[Ints, Ints]]


@numba.njit
def one_pass(values: Ints, residuals: Ints) -> int:
    total = 0
    for i in range(len(values)):
        total += min(values[i], residuals[i])
    return total


def lognormal(rng: np.random.Generator, n: int) -> tuple[Ints, Ints]:
    values, residuals = (rng.lognormal(mean, 1, n) * 1e6 for mean in (2, 2.5))
    return values.astype(np.int64) + 1, residuals.astype(np.int64) + 1


def all_equal(rng: np.random.Generator, n: int) -> tuple[Ints, Ints]:
    return np.full(n, 7_000_000), lognormal(rng, n)[1]


def equal_revenue(rng: np.random.Generator, n: int) -> tuple[Ints, Ints]:
    values = 10**12 // rng.permutation(np.arange(1, n + 1))
    return values, values.copy()


def one_outlier(rng: np.random.Generator, n: int) -> tuple[Ints, Ints]:
    """The outlier earns what all the others do, so neither end of the range can be ruled out."""
    values, residuals = lognormal(rng, n)
    values[0], residuals[0] = 10**18, sorted_best_price(values[1:], residuals[1:])[1]
    return values, residuals


def run_all(function: Callable[[Ints, Ints], object], inputs: list[tuple[Ints, Ints]]) -> None:
    for values, residuals in inputs:
        function(values, residuals)


def measure(shape: Shape, n: int) -> list[str]:
    # Several inputs, or the branch predictor learns a small one by heart.
    rng = np.random.default_rng(n)
    inputs = [shape(rng, n) for _ in range(max(2, min(200, 400_000 // n)))]
    assert all(best_price(*pair) == sorted_best_price(*pair) for pair in inputs)
    functions = {"numpy": sorted_best_price, "kernel": best_price, "pass": one_pass}
    seconds = race({name: partial(run_all, f, inputs) for name, f in functions.items()}, rounds=11)
    return [
        shape.__name__.replace("_", " "),
        f"{n:,}",
        *(f"{seconds[name] / len(inputs) * 1e6:,.1f}" for name in functions),
        f"{seconds['numpy'] / seconds['kernel']:.1f}x",
    ]


if __name__ == "__main__":
    print_machine()
    cases = [(lognormal, 10**k) for k in range(2, 7)]
    cases += [(shape, n) for shape in (all_equal, equal_revenue, one_outlier) for n in (1000, 10**6)]
    header = ["input", "buyers", "NumPy (µs)", "kernel (µs)", "one pass (µs)", "kernel's speed-up"]
    print_table("Best price", header, (measure(*case) for case in cases))
