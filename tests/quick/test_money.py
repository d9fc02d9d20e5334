import decimal
from decimal import Decimal

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datapricer.events import checks
from datapricer.events.money import from_decimal, to_decimal, to_json_number, to_micros, to_text
from datapricer.events.values import values_to_micros
from datapricer_adapters import replay
from support import LOGS


@pytest.mark.parametrize(
    ("amount", "micros"),
    [
        (2.0999999999999996, 2_100_000),
        (0.0000005, 0),
        (0.0000015, 2),
        (1.0000025, 1_000_002),
        (0.00000051, 1),
        (999999999999.99, 999_999_999_999_990_000),
        (123456789.123456, 123_456_789_123_456),
        (-0.0, 0),
        (10**12, 10**18),
        ("999999999999.999999", 10**18 - 1),
        ("0.00000050000000000000000000000000000000000000000000000000000000000000001", 1),
        ("1e-999999", 0),
        ("1.5E3", 1_500_000_000),
    ],
)
def test_amounts_round_to_the_nearest_millionth(amount, micros):
    assert to_micros(amount, "x") == micros
    assert values_to_micros(checks.values({"a": 1, "b": amount}, "values")).tolist() == [10**6, micros]


halves = st.integers(0, 10**14).map(lambda n: float(f"{n}5e-7"))


@given(st.lists(st.floats(0, 1e12) | halves | st.integers(0, 10**12), max_size=20))
def test_a_number_means_the_decimal_that_it_is_written_as(amounts):
    expected = [round(Decimal(repr(amount)) * 10**6) for amount in amounts]
    assert [to_micros(amount, "x") for amount in amounts] == expected
    assert values_to_micros(checks.values(dict(enumerate(amounts)), "values")).tolist() == expected


@given(
    st.builds(
        lambda digits, cut, zeros: digits // 10**cut * 10**zeros,
        st.integers(0, 10**20),
        st.integers(0, 20),
        st.integers(0, 7),
    )
)
def test_amounts_are_written_exactly(micros):
    assert from_decimal(to_decimal(micros)) == micros
    assert orjson.dumps(to_json_number(micros)).decode() == to_text(micros)


def test_the_hosts_decimal_context_changes_nothing():
    with decimal.localcontext(prec=2, rounding=decimal.ROUND_UP, traps=[decimal.Inexact]):
        assert to_micros("1234.5678914", "x") == from_decimal(Decimal("1234.567891")) == 1_234_567_891
        assert str(replay(LOGS / "paper-worst-case.jsonl").revenue) == "101.101"


@pytest.mark.parametrize(("micros", "text"), [(0, "0"), (-1, "-0.000001"), (-100_500_000, "-100.5")])
def test_a_run_that_only_refunds_has_an_exact_negative_revenue(micros, text):
    assert str(to_decimal(micros)) == text
