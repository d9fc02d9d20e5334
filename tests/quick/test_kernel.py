import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datapricer.kernel.cores import MANY
from datapricer.kernel.search import best_price, best_price_on_two_cores


def by_definition(values, residuals):
    candidates = np.unique(values[residuals > 0]).tolist()
    gains = [(int(np.minimum(residuals[values >= p], p).sum()), -p) for p in candidates]
    gain, negated = max(gains, default=(0, 0))
    return (-negated, gain) if gain else (0, 0)


def amounts(rng, n, shape):
    match shape:
        case "lognormal":
            return (rng.lognormal(rng.uniform(0, 25), rng.uniform(0.01, 2), n)).astype(np.int64)
        case "few values":
            return rng.integers(0, 6, n) * int(10 ** rng.integers(0, 17))
        case "equal":
            return np.full(n, 10 ** rng.integers(0, 19))
        case "equal revenue":
            return int(rng.choice([720720, 10**12, 10**18])) // rng.permutation(np.arange(1, n + 1))
        case "neighbours":
            return 2 ** int(rng.integers(3, 59)) + rng.integers(-4, 5, n)
        case "every scale":
            return (2 ** rng.uniform(0, 59.7, n)).astype(np.int64)
        case "outlier":
            return np.append(rng.integers(0, 1000, n - 1), 10**18)
        case "capped":
            return np.minimum(rng.integers(0, 10**7, n), 3 * 10**6)


SHAPES = [
    "lognormal",
    "few values",
    "equal",
    "equal revenue",
    "neighbours",
    "every scale",
    "outlier",
    "capped",
]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("largest", "trials"), [(40, 100), (300, 200), (3000, 16)])
def test_kernel_equals_the_definition(shape, largest, trials):
    rng = np.random.default_rng([largest, SHAPES.index(shape)])
    for trial in range(trials):
        n = int(rng.integers(1, largest))
        values = amounts(rng, n, shape)
        residuals = values.copy() if trial % 3 == 0 else amounts(rng, n, rng.choice(SHAPES))
        residuals[rng.random(n) < rng.choice([0, 0.3, 0.99])] = 0
        residuals[np.cumsum(residuals.astype(object)) > 9 * 10**18] = 0  # a market's limit
        assert best_price(values, residuals) == by_definition(values, residuals), trial


@given(st.lists(st.tuples(st.integers(0, 10**18) | st.integers(0, 9), st.integers(0, 10**17)), max_size=90))
def test_kernel_equals_the_definition_on_any_buyers(buyers):
    values, residuals = np.array(buyers, np.int64).reshape(-1, 2).T.copy()
    assert best_price(values, residuals) == by_definition(values, residuals)


@pytest.mark.parametrize("shape", SHAPES)
def test_kernel_equals_a_sorted_sweep_on_a_large_market(shape):
    rng = np.random.default_rng(SHAPES.index(shape))
    values = amounts(rng, MANY + int(rng.integers(200)), shape)
    residuals = np.minimum(values + 1, rng.integers(1, 3 * 10**13, len(values)))
    stakes = np.minimum(values, residuals)
    prices, ordered = np.unique(values), np.sort(stakes)
    short = ordered.searchsorted(prices)
    lost = np.append(0, stakes[values.argsort()].cumsum())[np.sort(values).searchsorted(prices)]
    gains = np.append(0, ordered.cumsum())[short] + prices * (len(values) - short) - lost
    for search in (best_price, best_price_on_two_cores):
        assert search(values, residuals) == (prices[gains.argmax()], gains.max())


def test_the_lowest_of_many_equal_gains_wins():
    divisors = [k for k in range(1, 2000) if 720720 % k == 0]
    values = np.array([720720 // min(d for d in divisors if d >= k) for k in range(1, divisors[-1] + 1)])
    assert best_price(values, values) == (720720 // divisors[-1], 720720)


def test_a_buyer_who_cannot_pay_sets_no_price():
    for copies in (1, 100):
        assert best_price(np.array([5, 9] * copies), np.array([0, 3] * copies)) == (9, 3 * copies)
