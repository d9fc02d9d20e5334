"""`datapricer export --sales`."""

import csv
from datetime import date
from decimal import Decimal

import pytest
from pyarrow import parquet

from datapricer_adapters import replay
from support import LOGS, exact

SHOP = [
    {"type": "settings", "id": "live", "sales": "reported"},
    {"type": "buyer", "id": "=Zoë", "budget": 500},
    {"id": "007", "list_price": 12.5},
    {"type": "purchase", "id": "p", "buyer": "=Zoë", "dataset": "007", "time": "2026-01-31T23:30:00-05:00"},
    {"type": "refund", "id": "part", "purchase": "p", "amount": 2, "time": "14 Feb 2026"},
    {"type": "refund", "id": "rest", "purchase": "p", "time": "week 9"},
]


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_every_amount_is_filled_in_and_names_stay_text(cli, write, state, tmp_path):
    replay(write("log", SHOP), state=state)
    assert cli("export", "--state", state, "--sales", tmp_path / "sales.csv").exit_code == 0
    rows = rows_of(tmp_path / "sales.csv")
    assert [(row["date"], row["type"], row["purchase"], row["amount"]) for row in rows] == [
        ("2026-01-31", "purchase", "p", "12.5"),
        ("2026-02-14", "refund", "p", "-2"),
        ("", "refund", "p", "-10.5"),
    ]
    assert rows[2]["time"] == "week 9"
    assert {(row["buyer"], row["dataset"]) for row in rows} == {("'=Zoë", "'007")}


def test_parquet_has_true_names_dates_and_exact_amounts(cli, write, state, tmp_path):
    replay(write("log", SHOP), state=state)
    cli("export", "--state", state, "--sales", tmp_path / "sales.parquet")
    row = parquet.read_table(tmp_path / "sales.parquet").to_pylist()[0]
    assert (row["date"], row["buyer"], row["dataset"]) == (date(2026, 1, 31), "=Zoë", "007")
    assert row["amount"] == Decimal("12.5")


@pytest.mark.parametrize("options", [[], ["--sales"]])
def test_it_adds_up_to_the_status(cli, write, state, tmp_path, options):
    log = write("log", cli("generate", "--buyers", 20, "--datasets", 60, *options).stdout)
    replay(log, write("other", [event | {"market": "eu"} for event in SHOP[:5]]), state=state)
    cli("export", "--state", state, "--sales", tmp_path / "sales.csv")
    rows = rows_of(tmp_path / "sales.csv")
    markets = exact(cli("status", "--state", state, "--json").stdout)["markets"]
    assert len(markets) == 2
    for market in markets:
        amounts = [Decimal(row["amount"]) for row in rows if row["market"] == market["market"]]
        assert sum(amounts) == market["revenue"] > 0


@pytest.mark.parametrize("options", [["--sales", "sales.xlsx"], ["--sales", "s.csv", "--answers"]])
def test_what_it_cannot_write_is_refused(cli, state, tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    replay(LOGS / "paper-two-by-two.jsonl", state=state)
    assert cli("export", "--state", state, *options).exit_code == 2
    assert not (tmp_path / options[1]).exists()
