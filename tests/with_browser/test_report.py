"""`compare`, and the report as a browser shows it."""

import asyncio
import os
import re
import shutil
import subprocess
from decimal import Decimal
from html.parser import HTMLParser

import pytest

from datapricer.events import POLICY_NAMES
from datapricer_adapters import replay
from datapricer_adapters.logs.generate import generate
from datapricer_adapters.reports import comparison, tracking
from exports import as_csv
from shops import Keeper, generated
from support import LOGS, exact, lacking
from test_catalogue import BUYERS, LIVE, RADAR
from test_listings import MAPS

NAMES = [
    "<script>document.title='run'</script>",
    "=1+1",
    '"><img src=x onerror=alert(1)>',
    "$\\frac$ {{ 7*7 }}",
]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert all(
            value.startswith("#") for name, value in attributes if name in ("src", "href", "xlink:href")
        )

    def handle_data(self, text):
        self.texts.append(" ".join(text.split()))


def in_chromium(path):
    chromium = shutil.which("chromium") or lacking("chromium")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={path.parent / 'profile'}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []  # it will not start as root otherwise
    command = [chromium, *flags, "--dump-dom", path.as_uri()]
    return Page(subprocess.check_output(command, stderr=subprocess.DEVNULL, timeout=120).decode())


def test_compare_gives_each_policys_replay_under_the_bound(cli, write):
    events = list(generate(40, 300, 1, 8))
    log, history = write("log", events), write("history", events[::-1][:300])
    result = exact(cli("compare", log, "--history", history, "--seed", 3, "--tick", 0.5, "--json").stdout)
    assert list(result["policies"]) == list(POLICY_NAMES)
    for name, policy in result["policies"].items():
        assert policy["revenue"] == replay(log, policy=name, history=history, seed=3, tick=0.5).revenue
        assert policy["revenue"] < result["offline"]["revenue"] <= result["upper_bound"]
    assert len({policy["revenue"] for policy in result["policies"].values()}) == len(POLICY_NAMES) - 1
    assert result["policies"]["demand"] == result["policies"]["greedy"]


def test_compares_table(cli):
    assert [
        line.split() for line in cli("compare", LOGS / "paper-any-order.jsonl").stdout.splitlines()[:3]
    ] == [
        ["policy", "revenue", "over", "monopoly", "of", "the", "bound"],
        ["upper", "bound", "1.30", "+30.00%", "100.00%"],
        ["offline", "1.30", "+30.00%", "100.00%"],
    ]


@pytest.mark.parametrize("command", ["replay", "compare"])
def test_the_report_leads_with_the_finding_and_keeps_names_as_text(cli, write, tmp_path, command):
    events = [{"type": "buyer", "id": name, "budget": 10} for name in NAMES]
    events += [{"id": name, "values": dict.fromkeys(NAMES, 2 + i)} for i, name in enumerate(NAMES)]
    assert cli(command, write("<b>log", events), "--report", tmp_path / "report.html").exit_code == 0
    page = in_chromium(tmp_path / "report.html")
    assert (page.tags.count("svg"), {"script", "img", "b", "link"} & set(page.tags)) == (3, set())
    assert [page.texts.count(name) for name in NAMES] == [2] * 4
    assert {"upper bound", "Revenue so far", "Budget left to spend", "Posted price"} <= set(page.texts)
    finding = "The greedy policy earned 40.00" if command == "replay" else "No policy would have earned more"
    assert any(text.startswith(finding) for text in page.texts)


def test_a_report_changes_no_answer_and_counts_spending_over_all_periods(cli, write, tmp_path, state):
    events = [
        {"type": "buyer", "id": "a", "budget": 5},
        {"id": 1, "values": {"a": 9}},
        {"type": "period", "id": 1},
    ]
    log = write(
        "log",
        [*events, {"id": 2, "values": {"a": 2.25}}, {"id": 3, "values": {"b": 1}}, {"id": 4, "values": {}}],
    )
    plain = cli("replay", log, "--out", "-", "--strict")
    for extra in ([], ["--state", state]):
        assert (
            cli("replay", log, "--out", "-", "--strict", "--report", tmp_path / "r.html", *extra).output
            == plain.output
        )
    cli("replay", log, "--state", state, "--report", tmp_path / "r.html")
    texts = Page((tmp_path / "r.html").read_text()).texts
    assert texts[texts.index("a") + 1] == "7.25"
    assert "Revenue stands at 7.25" in texts
    assert any("of all that buyers had to spend" in text for text in texts)


def test_a_long_log_gives_a_small_page_and_a_huge_one_a_plainer_bound(cli, write, tmp_path, monkeypatch):
    monkeypatch.setattr(comparison, "_MOST_VALUES", 1000)
    monkeypatch.setattr(tracking, "_POINTS", 50)
    events = list(generate(50, 6000, 1, 2))
    assert cli("replay", write("log", events), "--report", tmp_path / "r.html").exit_code == 0
    html = (tmp_path / "r.html").read_text()
    assert "A sample of 1,500 datasets" in html
    assert len(html) < 400_000
    result = exact(cli("compare", write("log", events[:1000]), "--json").stdout)
    assert (result["offline"]["revenue"], result["upper_bound"]) == (
        None,
        Decimal(sum(e["budget"] for e in events[:50])),
    )


@pytest.mark.parametrize("command", ["replay", "compare"])
def test_an_empty_log_gives_a_page_and_a_log_is_never_overwritten(cli, write, tmp_path, command):
    log = write("log", "")
    assert cli(command, log, "--report", tmp_path / "r.html").exit_code == 0
    assert "There was no revenue to be had" in (tmp_path / "r.html").read_text()
    assert (cli(command, log, "--report", log).exit_code, log.read_text()) == (2, "")


def test_a_report_has_latest_prices_top_listings_and_no_bound_on_unlimited_budgets(
    cli, write, state, tmp_path
):
    def report(events, *options):
        cli("replay", write("log", events), "--report", tmp_path / "report.html", *options)
        return " ".join(re.sub("<.*?>", " ", (tmp_path / "report.html").read_text()).split())

    cheaper = {"type": "reprice", "id": 1, "dataset": "radar", "price": 80}
    bought = {"type": "purchase", "id": 1, "buyer": "a", "dataset": "maps"}
    page = report([LIVE, *BUYERS, RADAR, MAPS, cheaper, bought])
    assert ("radar 80.00" in page, "maps 100.00 1 1" in page, "expected 240.00" in page) == (True, True, True)

    report(
        [{"type": "buyer", "id": "u", "budget": "unlimited"}, {"id": 1, "values": {"u": 10}}],
        "--state",
        state,
    )
    page = report([{"id": 2, "values": {"u": 7}}], "--state", state)
    assert "Revenue stands at 17.00 There is no bound here" in page
    assert "of the bound" not in page


async def test_a_shops_report_has_its_gain(cli, write, engine, tmp_path):
    keeper = await Keeper(generated(listings=60, past=2, live=3), engine, {"holdout": 0.3}).run()
    log, report = write("log", keeper.sent), tmp_path / "report.html"
    assert (await asyncio.to_thread(cli, "replay", log, "--report", report)).exit_code == 0
    totals, texts = await engine.totals(), Page(report.read_text()).texts
    assert {"Against the list prices", str(totals.uplift), str(totals.shop_beliefs)} <= set(texts)
    assert not any(text.startswith("Top datasets") for text in texts)


def test_the_page_of_suggestions_has_its_figures_and_keeps_names_as_text(cli, write, tmp_path):
    catalogue = as_csv("sku,title,price", [(f"d{i}", name, 100) for i, name in enumerate(NAMES)])
    views = as_csv("sku,views", [*((f"d{i}", 200) for i in range(4)), (NAMES[0] + "!", 1)])
    orders = as_csv("order,customer,sku,amount", [(i, f"b{i}", f"d{i % 3}", 100) for i in range(30)])
    tables = {"catalogue": catalogue, "views": views, "orders": orders}
    options = [f"--{name}={write(name, table)}" for name, table in tables.items()]
    assert cli("suggest", *options, "--report", tmp_path / "page.html").exit_code == 0
    page = in_chromium(tmp_path / "page.html")
    text = " ".join(page.texts)
    assert {*NAMES, "3,000.00"} <= set(page.texts)
    assert not {"script", "img"} & set(page.tags)
    assert "these suggestions are trials" in text
    assert "No gain is claimed" in text
    assert "of 1 dataset not in the catalogue" in text
