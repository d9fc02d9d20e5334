"""Reported sales through the command: orders as a table, and what is shown."""

import json
from decimal import Decimal

import pytest

from datapricer_adapters import LogError, replay
from model import Model, comparable
from support import exact, read_lines
from test_report import Page, in_chromium

SHOP = [
    {"type": "settings", "id": "live", "sales": "reported"},
    {"type": "buyer", "id": "Café Nord", "budget": 5000},
    {"type": "buyer", "id": "beta", "budget": 60},
    {"type": "buyer", "id": "gamma", "budget": 900},
    {"id": "<b>d1", "values": {"Café Nord": 1120.5, "beta": 2000}},
    {"id": "d2", "values": {"gamma": 7}},
]
ORDERS = "purchase,buyer,dataset,amount\n1,Café Nord,<b>d1,\n2,gamma,<b>d1,1000.25\n"
REFUND = [{"type": "refund", "id": "r", "purchase": 2, "amount": 0.25}]


@pytest.fixture
def logs(write):
    return write("shop", SHOP), write("orders", ORDERS), write("refund", REFUND)


@pytest.mark.parametrize(
    "orders",
    [
        ORDERS,
        "Order ID;Time;Dataset ID;Buyer;Amount (EUR);note\n"
        '1;noon;<b>d1;Cafe\u0301 Nord;;x\n2;;<b>d1;gamma;"1.000,25";\n',
        "Orders in May\n\n" + ORDERS + ORDERS,
        "dataset\tbuyer\tpurchase\tmarket\tamount\n<b>d1\tbeta\t1\tdefault\t$2,120.75\n",
    ],
)
def test_orders_are_read_as_a_shop_exports_them(write, orders):
    summary = replay(write("shop", SHOP), write("orders", orders))
    assert (summary.revenue, summary.rejected) == (Decimal("2120.75"), 0)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("3,beta,d3,1", "unknown_dataset: dataset: no dataset 'd3'"),
        ("3,beta,,1", "invalid: dataset: must not be empty"),
        ("3,,d2,1", "invalid: column 'buyer': is empty"),
        (",beta,d2,1", "invalid: column 'purchase': is empty"),
        ("3,beta,d2,-1", "invalid: "),
        ("3,beta,d2,1,50", "invalid: the row has 5 cells"),
        ("2,beta,d2,1", "conflict"),
        ("Total,,,1000.25", "invalid: this looks like a row of totals"),
    ],
)
def test_a_bad_order_is_rejected_with_its_line(write, row, words):
    summary = replay(write("shop", SHOP), write("orders", f"{ORDERS}{row}\n"))
    assert (summary.purchases, summary.revenue) == (2, Decimal("2120.75"))
    assert f"orders:4: {words}" in str(*summary.problems)


def test_a_column_that_may_be_the_amount_is_never_passed_over(write):
    assert replay(write("shop", SHOP), write("orders", "purchase,buyer,dataset\n1,beta,d2\n")).revenue == 7
    with pytest.raises(LogError, match="orders:1: the header has no 'amount' column; rename 'paid'"):
        replay(write("shop", SHOP), write("orders", "purchase,buyer,dataset,paid\n1,beta,d2,3\n"))


def test_orders_without_buyers_are_not_taken_for_a_wide_table(write):
    with pytest.raises(LogError, match="orders:1: these orders have no 'buyer' column"):
        replay(write("shop", SHOP), write("orders", ORDERS.replace("buyer", "who")))


@pytest.mark.parametrize(
    "arrivals", ["dataset,purchase,amount\nd,2,2\n", "dataset,buyer,value,purchase\nd,amount,4,x\n"]
)
def test_other_tables_keep_their_meaning(write, arrivals):
    buyers = write("buyers", "buyer,budget,order\npurchase,9,1\namount,9,2\n")
    assert replay(write("arrivals", arrivals), buyers=buyers).revenue == 4


def test_the_summary_status_and_explain_tell_predicted_from_real(cli, logs, state):
    for shown in (cli("replay", *logs, "--state", state).stdout, cli("status", "--state", state).stdout):
        lines = [" ".join(line.split()) for line in shown.splitlines()]
        start = lines.index("Revenue 2,120.50")
        assert lines[start + 1 : start + 5] == [
            "Purchased 2,120.75 in 2 purchases",
            "Refunded 0.25 in 1 refund",
            "Expected 1,187.50 in purchases, when the prices were set",
            "Still held 67.00 for 2 open datasets",
        ]
    lines = [" ".join(line.split()) for line in cli("explain", "<b>d1", "--state", state).stdout.splitlines()]
    assert lines[2:4] == ["Expected 1,180.50 from 2 buyers", "Revenue 2,120.50 from 2 buyers"]
    assert lines[6:10] == [
        "buyer expected paid value available before",
        "Café Nord 1,120.50 1,120.50 1,120.50 5,000.00",
        "gamma 0.00 1,000.00 0.00 900.00",
        "beta 60.00 0.00 2,000.00 60.00",
    ]


def test_explain_gives_a_share_of_the_records_only_where_sales_are_assumed(cli, write, state):
    events = [
        {"type": "buyer", "id": "ann", "budget": 80},
        {"id": "assumed", "values": {"ann": 100}},
        {"type": "period", "id": "next"},
        {"type": "settings", "id": "live", "sales": "reported"},
        {"id": "reported", "values": {"ann": 100}},
        {"type": "purchase", "id": "p", "buyer": "ann", "dataset": "reported", "amount": 80},
    ]
    cli("replay", write("log", events), "--state", state)
    assumed, reported = (cli("explain", id, "--state", state).stdout for id in ("assumed", "reported"))
    assert ("bought" in assumed, "80.0%" in assumed) == (True, True)
    assert ("bought" in reported, "%" in reported) == (False, False)


def test_the_report_shows_what_was_paid_beside_what_was_expected(cli, logs, tmp_path):
    assert cli("replay", *logs, "--report", tmp_path / "r.html").exit_code == 0
    page = in_chromium(tmp_path / "r.html")
    assert "Buyers paid 2,120.75, where the greedy policy expected 1,187.50" in page.texts
    row = page.texts.index("<b>d1")
    assert list(filter(None, page.texts[row:]))[1:5] == ["1,120.50", "1,180.50", "2", "2,120.50"]
    assert "b" not in page.tags


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_other_prices_are_tried_with_the_purchases_left_out(cli, logs, write, command, tmp_path):
    report = ["--report", tmp_path / "r.html"] if command == "compare" else []
    plain, result = cli(command, write("plain", SHOP[1:]), "--json"), cli(command, *logs, "--json", *report)
    assert (result.exit_code, exact(result.stdout)) == (0, exact(plain.stdout) | {"left_out": 3})
    for text in [result.stderr, *(" ".join(Page(path.read_text()).texts) for path in report[1:])]:
        assert "2 purchases and 1 refund are left out" in text
    assert "left out" not in plain.stderr


@pytest.mark.parametrize("values", [[], ["--values", 5]])
def test_a_generated_marketplace_with_sales_replays_and_exports_to_the_same(cli, tmp_path, state, values):
    log, out, again = tmp_path / "log", tmp_path / "out", tmp_path / "again"
    command = ["generate", "--sales", "--buyers", 30, "--datasets", 200, *values]
    log.write_text(cli(*command).stdout)
    assert cli(*command).stdout == log.read_text()
    summary = replay(log, out=out, state=state)
    assert (summary.rejected, summary.purchases > 100, summary.refunds > 0) == (0, True, True)
    events = map(json.loads, log.read_text().splitlines())
    assert list(map(comparable, out.read_text().splitlines())) == list(map(Model().answer, events))
    cli("export", "--state", state, "--out", tmp_path / "export")
    assert replay(tmp_path / "export", out=again).markets == summary.markets
    assert read_lines(again) == read_lines(out)


@pytest.mark.parametrize("server", ["nats"], indirect=True)
def test_publish_counts_the_payments_whose_amounts_it_can_know(cli, logs, write, server, serve, caplog):
    serve(server.start().url).ready()
    later = [{"type": "refund", "id": "rest", "purchase": 2}, {"type": "refund", "id": "all", "purchase": 1}]

    def revenue(*logs):
        return exact(cli("publish", *logs, "--to", server.url, "--json").stdout)["revenue"]

    assert revenue(*logs, logs[1]) == Decimal("2120.5")
    assert revenue(*logs, write("later", later[:1])) == -1000
    assert "leaves out" not in caplog.text
    assert revenue(write("later", later[1:])) == 0
    assert "leaves out 1 payment" in caplog.text
