"""Estimates on the command line: `compare --truth` and `--noise`, `status` and `explain`."""

import asyncio
from decimal import Decimal

import pytest

from datapricer import Engine
from datapricer.events import POLICY_NAMES
from datapricer_adapters import replay
from datapricer_adapters.logs.generate import generate
from shoppers import LIVE, Shoppers
from support import exact
from test_report import NAMES, in_chromium

BUYERS = [{"type": "buyer", "id": "a", "budget": 25}, {"type": "buyer", "id": "b", "budget": 100}]
ESTIMATES = [*BUYERS, *({"id": id, "values": {"a": 10, "b": 10}} for id in (1, 2, 3, 4))]


def test_policies_price_on_one_log_while_buyers_act_on_the_other(cli, write):
    truth = write(
        "truth.csv", "dataset,buyer,value\n3,a,50\n1,a,10\n1,b,9.99\n2,a,11\n2,b,12\n2,c,5\n9,a,1\n"
    )
    done = cli("compare", write("log", ESTIMATES), "--truth", truth, "--json")
    result = exact(done.stdout)
    # The greedy posts 10 each time. It expects 20, 20, 15 and 10, and a and b pay 10, 20, 5 and nothing.
    assert result["policies"]["greedy"] == {"revenue": 35, "expected_revenue": 65}
    assert result["informed"]["revenue"] == Decimal("19.98") + 22 + Decimal("4.01")
    assert result["informed"]["revenue"] <= result["offline"]["revenue"] <= result["upper_bound"] < 50
    assert list(result["policies"]) == list(POLICY_NAMES)
    assert "lacks 1 dataset of the log, such as '4'" in done.stderr
    assert "values for 1 buyer, such as 'c'" in done.stderr


@pytest.mark.parametrize("values", [None, 6], ids=["by topic", "listed"])
@pytest.mark.parametrize("option", ["--truth", "--noise"])
def test_with_no_error_each_policy_but_adaptive_earns_what_a_replay_does(cli, write, option, values):
    events = list(generate(30, 120, 1, values))
    changes = [
        {"type": "top_up", "id": 1, "buyer": events[0]["id"], "amount": 50},
        {"type": "period", "id": 1},
    ]
    changes.append({"type": "buyer_update", "id": 1, "buyer": events[1]["id"], "active": False})
    log = write("log", [*events[:90], *changes, *(e | {"min_price": 20} for e in events[90:])])
    result = exact(
        cli("compare", log, option, log if option == "--truth" else 0, "--tick", 0.5, "--json").stdout
    )
    assert result["policies"].pop("adaptive")["revenue"] > result["informed"]["revenue"] * 8 / 10
    for name, figures in result["policies"].items():
        assert list(figures.values()) == [replay(log, policy=name, tick=0.5).revenue] * 2


def test_noise_costs_the_greedy_more_than_adaptive_and_the_table_lines_up(cli, write):
    log = write("log", list(generate(40, 400, 1, 8)))
    first, again, other = (cli("compare", log, "--noise", 0.1, "--seed", seed).stdout for seed in (1, 1, 2))
    assert first == again != other
    header, informed, best, *others = first.split("\n\n")[0].splitlines()
    assert (informed.split(",")[0], best.split()[0]) == ("greedy", "adaptive")
    assert len({tuple(at for at, c in enumerate(row) if c == ".") for row in (informed, best, *others)}) == 1
    assert {len(row) for row in (informed, best, *others)} == {len(header)}
    assert "What adaptive believes in market default" in first


def test_the_report_draws_claims_against_earnings(cli, write, tmp_path):
    events = [{"type": "buyer", "id": name, "budget": 100} for name in NAMES]
    events += [{"id": name, "values": dict.fromkeys(NAMES, 2 + i)} for i, name in enumerate(NAMES)]
    assert (
        cli("compare", write("log", events), "--noise", 0.2, "--report", tmp_path / "r.html").exit_code == 0
    )
    page = in_chromium(tmp_path / "r.html")
    assert {"Claimed (outline) against earned", "greedy, told the truth", "claimed"} <= set(page.texts)
    assert (NAMES[0] in page.texts, {"script", "img"} & set(page.tags)) == (True, set())


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--noise", "nan"], 2, "--noise must be from 0 to 2"),
        (["--noise", 20], 2, "such as 0.2 for 20%"),
        (["--noise", 0.1, "--truth", "log"], 2, "not both"),
        (["--truth", "absent"], 2, "absent"),
        (["--truth", "other"], 2, "other: has none of the log's datasets"),
        (["--truth", "other", "--report", "other"], 2, "other"),
        (["--truth", "topical"], 2, "topical:1: invalid: topics: a log of true values by topic must"),
        (["--truth", "flawed"], 1, "flawed:2: invalid: values['a']"),
    ],
)
def test_a_trial_that_cannot_work_says_why(cli, write, tmp_path, monkeypatch, arguments, status, words):
    monkeypatch.chdir(tmp_path)
    write("other", [{"id": "x", "values": {"a": 1}}])
    write("topical", [{"id": 1, "records": 1, "topics": {"t": 1}}])
    write("flawed", [{"id": 1, "values": {"a": 1}}, {"id": 2, "values": {"a": -1}}])
    done = cli("compare", write("log", ESTIMATES), *arguments)
    assert (done.exit_code, words in done.stderr) == (status, True)


def test_status_and_explain_show_beliefs_and_chances(cli, state):
    async def sell():
        async with Engine(state) as engine:
            shoppers = await Shoppers(engine, bias=1.5, noise=0.2, looking=0.4).open()
            await shoppers.sell(200)
            return await shoppers.beliefs(), await engine.explain(199)

    beliefs, explanation = asyncio.run(sell())
    assert str(beliefs) in " ".join(cli("status", "--state", state).stdout.split())
    [market] = exact(cli("status", "--state", state, "--json").stdout)["markets"]
    assert float(market["beliefs"]["looking"]) == beliefs.looking
    rows = [line.split() for line in cli("explain", 199, "--state", state).stdout.splitlines()]
    top = explanation.payments[0]
    assert [top.buyer, f"{top.chance:.0%}", f"{top.expected:.2f}"] in [row[:3] for row in rows]
    assert len(rows[[row[:2] for row in rows].index(["nearby", "price"]) + 1 :]) >= 5


def test_a_log_that_chooses_adaptive_can_be_solved_and_reported_on(cli, write, tmp_path):
    events = list(generate(20, 40, 1, 5))
    plain, log = write("plain", events), write("log", [LIVE | {"sales": "assumed"}, *events])
    solved = [exact(cli("solve", path, "--method", "exact", "--json").stdout) for path in (plain, log)]
    assert solved[0]["revenue"] == solved[1]["revenue"]
    assert cli("replay", log, "--report", tmp_path / "r.html").exit_code == 0
    assert f"The adaptive policy earned {replay(log).revenue:,.2f}" in (tmp_path / "r.html").read_text()
