"""The model's functions, the solvers, the bound and clearing, on arrays."""

import itertools
import math
import time
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from datapricer import offline
from datapricer.offline.arrays import _catalogue
from datapricer.solvers import continuous, exact, search, solver
from datapricer.solvers.bound import Bound

METHODS = ["auto", "local-search", "continuous-greedy", "exact"]


def payments(values, budgets, prices):
    return [
        min(b, sum(p for v, p in zip(row, prices, strict=True) if v >= p))
        for row, b in zip(values, budgets, strict=True)
    ]


def best(values, budgets):
    return max(
        sum(payments(values, budgets, prices)) for prices in itertools.product(*zip(*values, strict=True))
    )


@st.composite
def markets(draw):
    """Small, with many ties or with none, at the scale of millionths or near the limit."""
    unit = Decimal(draw(st.sampled_from(["1", "0.000001", "0.37", "1e9"])))
    amounts = st.integers(0, draw(st.sampled_from([4, 300]))).map(lambda n: n * unit)
    buyers, datasets = draw(st.integers(1, 4)), draw(st.integers(1, 4))
    values = draw(
        st.lists(st.lists(amounts, min_size=datasets, max_size=datasets), min_size=buyers, max_size=buyers)
    )
    return values, [draw(amounts) + draw(amounts) for _ in values], [draw(amounts) for _ in values[0]]


def lognormal(buyers, datasets, seed=0, share=0.3):
    rng = np.random.default_rng(seed)
    values = (rng.lognormal(1, 0.7, (buyers, datasets)) * rng.lognormal(0, 0.7, (buyers, 1))).round(2)
    return values, (share * values.sum(axis=1) * rng.lognormal(0, 0.7, buyers)).round(2)


@pytest.mark.parametrize(
    ("prices", "revenue"), [((0.01, 1), 2), ((1, 1), 2), ((0.01, 2), "1.01"), ((1, 2), 2)]
)
def test_the_papers_second_example(prices, revenue):
    assert offline.revenue([[1, 1], [0.01, 2]], [1, 1], prices) == Decimal(revenue)


def test_the_papers_equilibrium_price_earns_2():
    values = [[2]] + [[1.9]] * 9
    assert [offline.revenue(values, np.ravel(values), [price]) for price in (2, 1.9)] == [2, 19]


@given(markets())
def test_revenue_desires_and_bundles_follow_the_model(market):
    values, budgets, prices = market
    assert offline.revenue(*market) == sum(payments(*market))
    assert list(offline.desires(values, prices)) == payments(values, [10**20] * len(values), prices)
    rows = list(offline.allocate(*market))
    for buyer, (row, budget) in enumerate(zip(values, budgets, strict=True)):
        bundle = [(j, fraction, paid) for i, j, fraction, paid in rows if i == buyer and prices[j]]
        wanted = [j for j, price in enumerate(prices) if 0 < price <= row[j]]
        wanted.sort(key=lambda j: Fraction(prices[j]) / Fraction(row[j]))
        assert [j for j, _, _ in bundle] == wanted[: len(bundle)]
        assert sum(paid for _, _, paid in bundle) == min(budget, sum(prices[j] for j in wanted))
        assert all(fraction == 1 for _, fraction, _ in bundle[:-1])
        assert all(fraction == pytest.approx(float(paid / prices[j])) for j, fraction, paid in bundle)


def test_no_sum_overflows():
    values, prices = [[10**12] * 40], [10**12] * 40
    assert offline.desires(values, prices) == (40 * 10**12,)
    assert offline.revenue(values, [5], prices) == offline.solve(values, [5]).revenue == 5
    with pytest.raises(ValueError, match="add up to more than"):
        offline.revenue(values, [10**12], prices)


@settings(max_examples=60)
@given(markets())
def test_every_method_is_between_its_guarantee_and_the_bound(market):
    values, budgets, _ = market
    optimum = best(values, budgets)
    assert offline.upper_bound(values, budgets) >= optimum
    for method in METHODS:
        solution = offline.solve(values, budgets, method=method, time_limit=0.05)
        assert (
            solution.revenue
            == sum(payments(values, budgets, solution.prices))
            <= optimum
            <= solution.upper_bound
        )
        assert solution.optimal == (solution.revenue == solution.upper_bound)
        assert method in ("local-search", "continuous-greedy") or solution.optimal
        assert method == "continuous-greedy" or 2 * solution.revenue >= optimum


@given(markets(), st.randoms())
def test_the_bound_holds_for_any_weights(market, rng):
    bound = Bound(_catalogue(*market[:2]))
    bound.weights = np.array([rng.choice([0, 1, rng.random()]) for _ in market[1]], float)
    assert bound.value() >= best(*market[:2]) * 10**6


@pytest.mark.parametrize(("buyers", "datasets", "share"), [(4, 5, 0.4), (30, 8, 0.3), (12, 40, 0.5)])
def test_the_bound_is_the_linear_programs_optimum(buyers, datasets, share):
    values, budgets = lognormal(buyers, datasets, buyers, share)
    asked = np.concatenate([column * (column[:, None] >= column) for column in values.T], axis=1)
    one_price = np.kron(np.eye(datasets), np.ones(buyers))
    rows = np.block([[-asked, np.eye(buyers)], [one_price, np.zeros((datasets, buyers))]])
    limits = [(0, 1)] * values.size + [(0, budget) for budget in budgets]
    optimum = -optimize.linprog(
        [0] * values.size + [-1] * buyers, rows, [0] * buyers + [1] * datasets, bounds=limits
    ).fun
    assert optimum - 1e-5 <= offline.upper_bound(values, budgets) <= optimum * 1.001


@pytest.mark.parametrize("seed", range(8))
def test_highs_finds_what_enumeration_does(seed, monkeypatch):
    values, budgets = lognormal(6, 7, seed)
    values = (
        values * (np.random.default_rng(seed).random(values.shape) < 0.8) * [1, 1e-3, 1e3, 1.2345][seed % 4]
    )
    budgets = budgets * [1, 1e-3, 1e3, 1.2345][seed % 4]
    enumerated = offline.solve(values, budgets, method="exact")
    monkeypatch.setattr(exact, "_ENUMERATED_WORK", 1)
    monkeypatch.setattr(search, "improve", lambda *_: None)  # so that it is HiGHS that finds it
    solution = offline.solve(values, budgets, method="exact")
    assert (solution.revenue, solution.optimal) == (enumerated.revenue, True)


def test_without_highs_auto_does_what_it_can_and_exact_says_what_to_install(monkeypatch):
    monkeypatch.setattr(exact, "has_highs", lambda: False)
    assert not offline.solve(*lognormal(15, 15)).optimal
    with pytest.raises(ImportError, match="pip install highspy"):
        offline.solve(*lognormal(15, 15), method="exact")


@pytest.mark.parametrize(("method", "shape"), [("local-search", (45, 12)), ("auto", (6, 200))])
def test_local_search_ends_where_no_one_price_can_do_better(method, shape, monkeypatch):
    monkeypatch.setattr(solver, "_RESTART_WORK", 0)  # as on a large catalogue, whose first search ends early
    values, budgets = lognormal(*shape, share=0.6)
    solution = offline.solve(values, budgets, method=method)
    for j, column in enumerate(values.T):
        others = ([*solution.prices[:j], price, *solution.prices[j + 1 :]] for price in column)
        assert max(offline.revenue(values, budgets, prices) for prices in others) == solution.revenue


@settings(max_examples=25)
@given(markets())
def test_one_draw_of_the_continuous_greedy_earns_its_share_on_average(market):
    values, budgets, _ = market
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(continuous, "_DRAWS", 1)
        patch.setattr(Bound, "descend", lambda *_: None)
        revenues = [
            offline.solve(values, budgets, method="continuous-greedy", seed=seed).revenue for seed in range(5)
        ]
    assert float(sum(revenues)) / 5 >= (1 - 1 / math.e) * float(best(values, budgets))


def test_the_continuous_greedy_escapes_the_greedys_worst_case_and_is_seeded():
    values, budgets = [[1.001, 1]] * 99 + [[100, 1.001]], [1.001] * 99 + [101]
    assert offline.solve(values, budgets, method="continuous-greedy").revenue > 200 * (1 - 1 / math.e)
    one, same, other = (
        offline.solve(*lognormal(30, 30), method="continuous-greedy", seed=seed) for seed in (1, 1, 2)
    )
    assert one == same != other


@given(markets(), st.randoms())
def test_the_extension_is_monotone_and_submodular_and_its_gains_come_from_one_sweep(market, rng):
    catalogue = _catalogue(*market[:2])
    slots = exact.price_slots(catalogue.starts, catalogue.values).tolist() if len(catalogue.values) else []
    dataset_of = np.arange(catalogue.datasets).repeat(np.diff(catalogue.starts))

    def extension(chosen):
        pairs = [(dataset_of[slot], Decimal(int(catalogue.values[slot])) / 10**6) for slot in chosen]
        return (
            sum(min(b, sum(p for j, p in pairs if row[j] >= p)) for row, b in zip(*market[:2], strict=True))
            * 10**6
        )

    def gains(chosen):
        marks, found = np.isin(np.arange(len(catalogue.values)), chosen), np.zeros(len(catalogue.values))
        residuals = continuous.residuals_after(catalogue, marks)
        assert catalogue.budgets.sum() - residuals.sum() == extension(chosen)
        continuous.add_gains(*catalogue.columns[:3], residuals, marks, found, 0, catalogue.datasets)
        assert found[slots].tolist() == [
            float(extension({*chosen, slot}) - extension(chosen)) for slot in slots
        ]
        return found

    larger = [slot for slot in slots if rng.random() < 0.5]
    smaller = [slot for slot in larger if rng.random() < 0.5]
    assert (gains(smaller) >= gains(larger)).all()
    assert (gains(larger) >= 0).all()


def assert_cleared(values, budgets, before, after, uncleared=()):
    assert all(0 <= low <= high for low, high in zip(after, before, strict=True))
    assert all(
        map(lambda new, old: new >= old, payments(values, budgets, after), payments(values, budgets, before))
    )
    whole = {j for _, j, fraction, _ in offline.allocate(values, budgets, after) if fraction == 1}
    assert whole == set(range(len(after))) - set(uncleared)


@settings(max_examples=300)
@given(markets())
def test_clearing_keeps_its_three_promises(market):
    assert_cleared(*market, offline.clear(*market))


@pytest.mark.parametrize("seed", range(5))
def test_clearing_a_larger_market_whose_witnesses_come_and_go(seed):
    rng = np.random.default_rng(seed)
    values = (rng.integers(1, 99, (40, 80)) * (rng.random((40, 80)) < 0.1)).tolist()
    market = values, rng.integers(0, 150, 40).tolist(), rng.integers(0, 99, 80).tolist()
    assert_cleared(*market, offline.clear(*market))


@pytest.mark.parametrize(
    ("terms", "price", "uncleared"),
    [({}, "1.3", ()), ({"tick": 0.1}, "1.3", ()), ({"tick": 0.5}, "5", (0,)), ({"min_price": 2}, "5", (0,))],
)
def test_clearing_gives_way_to_a_floor_or_a_tick_and_says_so(terms, price, uncleared):
    solution = offline.solve([[5]], [1.3], clear=True, **terms)
    assert (solution.prices, solution.uncleared, solution.revenue) == (
        (Decimal(price),),
        uncleared,
        Decimal("1.3"),
    )


@pytest.mark.parametrize("method", METHODS)
def test_ticks_floors_and_caps_hold(method):
    values, budgets = lognormal(6, 9, share=0.1)
    floors = [0, 1, 2.6] * 2 + [0, 0, 999]
    terms = {"tick": 0.25, "min_price": floors, "max_price": [4] * 8 + [1000], "method": method}
    plain, cleared = (offline.solve(values, budgets, clear=clear, **terms) for clear in (False, True))
    for prices in (plain.prices, cleared.prices):
        assert all(
            price % Decimal("0.25") == 0 and price >= floor
            for price, floor in zip(prices, floors, strict=True)
        )
        assert (max(prices[:8]) <= 4, prices[8]) == (True, 999)
    amounts = [[Decimal(str(v)) for v in row] for row in values], [Decimal(str(b)) for b in budgets]
    assert_cleared(*amounts, plain.prices, cleared.prices, cleared.uncleared)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.coo_matrix, np.asfortranarray, np.ndarray.tolist])
def test_every_form_of_array_gives_the_same(form):
    values, budgets = lognormal(20, 30)
    values[values < 3] = 0
    assert offline.solve(form(values), budgets, method="local-search") == offline.solve(
        values, budgets, method="local-search"
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(0, 0), (0, 2), (2, 0), (2, 2)])
def test_an_empty_market_gives_an_empty_result(method, shape):
    solution = offline.solve(np.zeros(shape), [1] * shape[0], method=method, clear=True)
    assert solution == offline.Solution((0,) * shape[1], 0, 0, True)
    assert offline.upper_bound(np.zeros(shape), [1] * shape[0]) == offline.solve([], []).revenue == 0


@pytest.mark.parametrize(
    ("values", "budgets", "options", "words"),
    [
        ([[1, 2]], [1, 2], {}, r"budgets: has shape \(2,\), but values has 1 buyers"),
        ([1, 2], [1, 2], {}, "a row for each buyer"),
        ([[1, 2], [3]], [1, 2], {}, "rows differ"),
        ([[1, 2], [3, np.nan]], [1, 2], {}, r"values\[1, 1\]: must be a finite"),
        (sparse.csr_array([[0, -2], [3, 0]]), [1, 2], {}, r"values\[0, 1\]: must not be negative"),
        ([[1e13]], [1], {}, "at most 10"),
        ([[True]], [1], {}, "must hold numbers"),
        ([[1]], [None], {}, r"budgets\[0\]"),
        ([[1]], None, {}, "budgets"),
        ([[1]] * 10, [1e12] * 10, {}, "budgets add up"),
        ([[1]], [1], {"tick": 0}, "tick"),
        ([[1]], [1], {"min_price": 2, "max_price": 1}, "above max_price"),
        ([[1]], [1], {"seed": None}, "seed"),
        ([[1]], [1], {"method": "best"}, "not one of auto"),
        ([[1]], [1], {"time_limit": math.nan}, "time limit"),
    ],
)
def test_bad_input_is_named(values, budgets, options, words):
    with pytest.raises(ValueError, match=words):
        offline.solve(values, budgets, **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ending", ["no time", "a little time", "Ctrl-C"])
def test_a_search_cut_short_gives_sound_prices_and_a_sound_bound(method, ending, monkeypatch):
    values, budgets = lognormal(60, 50)
    good, calls, clock = offline.solve(values, budgets), itertools.count(), time.monotonic

    def interrupting():
        if next(calls) == 20:
            raise KeyboardInterrupt
        return clock()

    with monkeypatch.context() as patch:
        if ending == "Ctrl-C":
            patch.setattr(time, "monotonic", interrupting)
        cut = offline.solve(
            values, budgets, method=method, time_limit={"no time": 0, "a little time": 1}.get(ending)
        )
    assert cut.upper_bound >= good.revenue
    assert good.upper_bound >= cut.revenue == offline.revenue(values, budgets, cut.prices) > good.revenue / 2
    assert (cut.optimal, cut.interrupted) == (False, ending == "Ctrl-C")


def test_highs_proves_nothing_where_budgets_are_specks_beside_prices():
    skewed = [[31100, 1000, 2300], [1e7, 0, 64500], [600, 0, 0], [0, 93500, 0], [0, 61700, 0], [0, 92700, 0]]
    values = sparse.block_diag([sparse.coo_array(skewed), [[3] * 26, [1] * 26]])
    budgets = [700, 0.000223, 0.000544, 0.000859, 0.000209, 0.000538, 100, 100]
    assert offline.solve(values, budgets, method="exact", time_limit=1e7).upper_bound >= Decimal("778.002373")


def test_local_search_also_improves_on_prices_that_earned_nothing():
    assert offline.solve([[4, 0], [2, 4], [3, 4]], [5, 2, 1], method="local-search").revenue == 7


def test_short_floats_and_masks_mean_what_they_show():
    assert offline.revenue(np.float32([[19.99, 99.99]]), [1000], [19.99, 99.99]) == Decimal("119.98")
    assert offline.solve(np.ma.array([[1, 9]], mask=[[0, 1]]), [100]).revenue == 1
