"""Columns with no role in a table of orders, which show that a row would move the wrong money."""

import json

import pandas as pd
import pytest

from datapricer_adapters import replay

SHOP = [
    {"type": "settings", "id": "live", "sales": "reported"},
    {"type": "buyer", "id": "ann", "budget": 500},
    {"id": "tides", "values": {"ann": 100}},
]


@pytest.fixture(params=["to_csv", "to_parquet"])
def ordered(request, tmp_path):
    """Replays two orders with these further columns. Gives the revenue, and each problem's message."""

    def run(**columns):
        (tmp_path / "shop").write_text("\n".join(map(json.dumps, SHOP)))
        orders = pd.DataFrame({"order": ["o1", "o2"], "buyer": "ann", "dataset": "tides", **columns})
        getattr(orders, request.param)(tmp_path / "orders", index=False)
        summary = replay(tmp_path / "shop", tmp_path / "orders")
        return summary.revenue, [problem.rejection.message for problem in summary.problems]

    return run


@pytest.mark.parametrize("name", ["amountPaid", "Amount paid (CHF)"])
def test_an_empty_amount_is_not_the_price_beside_what_was_paid(ordered, name):
    revenue, [message] = ordered(amount=[7, None], **{name: [7, 5]})
    assert revenue == 7
    assert "the whole price would be booked" in message


@pytest.mark.parametrize("other", [{"tax_amount": [1, 5]}, {"amountPaid": ["7", "NA"]}])
def test_an_empty_amount_is_the_price_beside_anything_else(ordered, other):
    assert ordered(amount=[7, None], **other) == (107, [])


def test_a_refund_is_not_booked_as_a_purchase(ordered):
    revenue, [message] = ordered(amount=[70, 5], Type=["sale", "Refund"])
    assert revenue == 70
    assert "refund event" in message
