"""Tables with their own names, repeated bids and no budgets, and what must not be misread in them."""

import csv
import json
import shlex
from decimal import Decimal

import pytest

from datapricer_adapters import LogError, replay
from support import exact, read_lines

BIDS = "Lot No,Offer,Days,Who\n7,30,1.5,ann\n8,5,1,bob\n7,50,2,ann\n7,40,2.5,ann\n7,21,3,bob\n"
COLUMNS = {"dataset": "Lot No", "buyer": "Who", "value": "Offer"}
OPTIONS = [
    *(f"--column={role}={name}" for role, name in COLUMNS.items()),
    "--repeated=highest",
    "--budget=100",
]
BUYERS = "buyer,budget\nalder,100000\nbirch,100000\n"


def prices(answers):
    return {id: price for id, price in answers if price is not None}


@pytest.mark.parametrize(("repeated", "price"), [("highest", 50), ("last", 21)])
def test_one_command_prices_a_table_of_bids(priced, repeated, price):
    answers, problems = priced(BIDS, column=COLUMNS, repeated=repeated, budget=100)
    assert (answers, problems) == ([("ann", None), ("bob", None), ("7", price), ("8", 5)], [])


def test_the_messages_lead_to_the_options(cli, write):
    log = write("log", "Auction export, May\n\n" + BIDS)
    first = cli("replay", log)
    assert (first.exit_code, "log:3:" in first.stderr) == (2, True)
    assert "the columns are 'Lot No', 'Offer', 'Days', 'Who'" in first.stderr
    options = shlex.split(first.stderr.partition("as in: ")[2].partition("(")[0])
    second = cli("replay", log, *options)
    assert (second.exit_code, "--repeated" in second.stderr, "--budget" in second.stderr) == (1, True, True)
    assert exact(cli("replay", log, *options, *OPTIONS[3:], "--json").stdout)["revenue"] == 55


def test_a_given_name_takes_the_place_of_the_usual_one_in_each_file_that_has_it(priced):
    table = "dataset,buyer,value,Final Offer (USD),Cap\nd,a,1,9,7\n"
    column = ["value=final offer", "buyer=Account", "buyer=buyer", "budget=Limit", "max-price=Cap"]
    assert priced(table, "Account,Limit\na,20\n", column=column) == ([("a", None), ("d", 7)], [])
    assert priced(",a\nd,3\n", column={"dataset": ""}, budget=5)[0] == [("a", None), ("d", 3)]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--column", "price=Offer"], "ROLE is one of dataset, buyer"),
        (["--column", "Offer"], "must be ROLE=NAME"),
        ([*OPTIONS, "--column", "budget=Offer"], "cannot be both value and budget"),
        ([*OPTIONS, "--column", "max_price=Cap"], "no log has a column 'Cap'; there are 'Lot No'"),
        (
            [*OPTIONS[:2], "--column", "value=Ofer"],
            "none is 'Ofer'. Say which is which, as in: --column value=Offer",
        ),
        ([OPTIONS[0], *OPTIONS[3:]], "a row for each buyer and dataset"),
        *(([*OPTIONS, "--budget", amount], "budget: ") for amount in ("1,000", "-1", "nan", "1e13", "")),
        ([*OPTIONS, "--prices", "list.xlsx"], "must end in .csv or .tsv"),
        ([*OPTIONS, "--prices", "log.csv"], "is also an input"),
        ([*OPTIONS, "--prices", "a.csv", "--out", "./a.csv"], "two outputs"),
    ],
)
def test_an_option_that_cannot_be_meant_prices_nothing(cli, write, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    done = cli("replay", write("log.csv", BIDS), "--out", "-", *options)
    assert (done.exit_code, words in done.stderr, done.stdout) == (2, True, "")
    assert (tmp_path / "log.csv").read_text() == BIDS


def test_repeated_rows_of_a_wide_table_and_a_bad_bid_among_good_ones(priced):
    wide = "dataset,alder,birch\nd,9,\ne,1,\nd,4,3\n"
    assert [prices(priced(wide, BUYERS, repeated=way)[0])["d"] for way in ("highest", "last")] == [9, 3]
    for bad in ("-5", "x"):
        answers, [problem] = priced(
            f"dataset,buyer,value\nd,alder,{bad}\nd,alder,9\n", BUYERS, repeated="last"
        )
        assert (prices(answers), problem[:2]) == ({}, (2, "invalid"))


@pytest.mark.parametrize("strict", [False, True])
def test_a_budget_is_only_for_those_who_have_none_and_a_second_run_changes_nothing(
    write, state, tmp_path, strict
):
    replay(write("earlier", "buyer,budget\nann,10\n"), state=state)
    events = [
        {"type": "buyer", "id": "bob", "budget": 20},
        {"id": "d", "values": {"ann": 60, "bob": 60, "cy": 60}},
        [
            {"id": "d", "market": "eu", "values": {"ann": 60}},
            {"type": "top_up", "id": 1, "buyer": 9, "amount": 1},
        ],
    ]
    runs = []
    for out in (tmp_path / "first", tmp_path / "again"):
        summary = replay(write("log", events), budget=50, state=state, strict=strict, out=out)
        runs.append([answer | {"duplicate": None} for answer in read_lines(out)])
        assert summary.rejected == 0
    assert runs[0] == runs[1]
    assert [(a["id"], a.get("revenue")) for a in runs[0]] == [
        ("bob", None),
        ("cy", None),
        ("d", 80),
        ("ann", None),
        ("9", None),
        ("d", 50),
        ("1", None),
    ]
    assert summary.duplicates == 4


def test_a_second_spelling_of_a_buyer_gets_a_warning(priced, state, caplog):
    priced("buyer,budget\nHeron Bay,5\n", state=state)
    names = ["HERONBAY", "Heron Bay", "lark", "lark.", "lark2", *(f"a{'_' * i}b" for i in range(20))]
    answers, _ = priced("dataset,buyer,value\n" + "".join(f"d,{n},1\n" for n in names), budget=5, state=state)
    assert (len(answers), len(caplog.messages)) == (len(names) + 1, 10)
    assert "log: 'Heron Bay' and 'HERONBAY' are taken as two buyers" in caplog.messages[0]
    assert ("'lark' and 'lark.'" in caplog.messages[1], "no more" in caplog.messages[-1]) == (True, True)


def test_budgets_from_the_rows_and_a_faulty_one_is_not_replaced(priced):
    table = "dataset,buyer,value,limit\nd,a,9,4\ne,b,9,\nf,a,9,5\n"
    answers, [(line, _, message)] = priced(table, column={"budget": "limit"}, budget=7)
    assert (prices(answers), line, "another budget" in message) == ({"d": 9, "e": 9}, 4, True)
    answers, problems = priced("dataset,a,b\nd,1,\ne,,2\n", "buyer,budget\na,lots\nb,\n", budget=7)
    assert (prices(answers), [code for _, code, _ in problems]) == ({"e": 2}, ["invalid", "unknown_buyer"])


@pytest.mark.parametrize("first", ["X", "Unnamed: 0", "rownames", "Zeile"])
def test_row_numbers_are_no_buyer(priced, first):
    table = f"{first},dataset,a\n1,NA,NA\n2,d,0.5\n3,e,NULL\n"
    assert priced(table, budget=9) == ([("NA", None), ("a", None), ("d", Decimal("0.5")), ("e", None)], [])


def test_buyers_may_have_the_names_of_such_columns(priced):
    table = "X,dataset,currency,Acme CAD,Big Ron\n1,d,,,\n,e,2,,\n,f,,$3,\n,g,,,$4\n"
    answers, problems = priced(table, "buyer,budget\nX,9\ncurrency,9\nAcme CAD,US$9\n", budget=9)
    assert (prices(answers), problems) == ({"d": 1, "e": 2, "f": 3, "g": 4}, [])


@pytest.mark.parametrize(
    "table",
    [
        "dataset,buyer,value\n1,alder,1,250\n2,birch,12,5\n",
        "dataset,buyer,value\n101,7,30,2.2\n102,8,40,2.5\n",
        "dataset\talder\tbirch\n1\t30\t40\t5\n2\t3\t4\t6\n",
        'dataset;alder\n"1";"30";"5"\n"2";"3";"6"\n',
    ],
)
def test_rows_that_each_have_a_cell_too_many_are_not_taken_for_numbered_ones(priced, table):
    answers, problems = priced(table, BUYERS, budget=99)
    assert (prices(answers), len(problems)) == ({}, 2)


@pytest.mark.parametrize("rows", ['"3",7,NA,4\n"9",8,5,1\n', "3,d7,NA,4\n9,d8,5,1\n"])
def test_the_row_numbers_of_a_filtered_frame_have_gaps(priced, rows):
    assert [*prices(priced("dataset,alder,birch\n" + rows, BUYERS)[0]).values()] == [4, 5]


@pytest.mark.parametrize("cell", ["Value\tUSD", "Value (in  THB)"])
def test_a_currency_may_follow_a_columns_name_after_any_spacing(priced, cell):
    assert prices(priced(f'dataset,buyer,"{cell}"\nd,alder,3\n', BUYERS)[0]) == {"d": 3}


def test_a_budget_does_not_make_buyers_of_columns_unseen(priced, caplog):
    for table in ("dataset,person,bid\nd,ann,3\n", "dataset,person,first\nd,501,3\n"):
        with pytest.raises(LogError, match=r"a row for each buyer .* --column buyer=person"):
            priced(table, budget=999)
    priced("dataset,year,,alder\nd,2021,7,3\ne,2022,7,3\n", BUYERS, budget=1)
    assert [message.partition("log:")[2] for message in caplog.messages] == [
        "2: ignoring column 3, which has no name",
        "1: taking these columns as buyers: 'year'",
    ]


@pytest.mark.parametrize("buyers", [None, "buyer,budget\nAcme (FR),99\nAcme (KR),99\nb_top,9\nb_all,9\n"])
def test_a_country_or_a_word_is_no_currency(priced, buyers):
    answers, problems = priced("dataset,Acme (FR),Acme (KR),b_top,b_all\nd,30,40,1,1\n", buyers, budget=99)
    assert (len(answers), prices(answers), problems) == (5, {"d": 30}, [])


@pytest.mark.parametrize(
    ("buyers", "table", "currencies"),
    [
        (BUYERS, "dataset,alder (USD),birch (JPY)\ntides,300,30000\n", ["USD", "JPY"]),
        (None, "dataset,alder (USD),birch (JPY)\ntides,300,30000\n", ["USD", "JPY"]),
        (None, "dataset,alder (THB),birch (VND)\ntides,300,30000\n", ["THB", "VND"]),
        ("buyer,budget\nalder,90 KES\n", "dataset,buyer,value (PEN)\nt,alder,3\n", ["KES", "PEN"]),
        (BUYERS, "dataset,alder_usd,birch ¥\ntides,300,30000\n", ["usd", "¥"]),
        (BUYERS, "dataset,buyer,value,currency\nt,alder,300,USD\nt,birch,30000,JPY\n", ["USD", "JPY"]),
        (BUYERS, "dataset,buyer,value,Currency\nt,alder,300,THB\nt,birch,30000,XOF\n", ["THB", "XOF"]),
        (BUYERS, "dataset,buyer,value,currency\nt,alder,$3,USD\nt,birch,$3,CAD\n", ["USD", "CAD"]),
        (BUYERS, "dataset,buyer,value (€),max_price (£)\nt,alder,3,2\n", ["€", "£"]),
        ("buyer,budget\nalder,¥9000\n", "dataset,alder\nt,$3\n", ["¥", "$", "buyers"]),
        ("buyer,budget,currency\nalder,9,EUR\n", "dataset,buyer,value (USD)\nt,alder,3\n", ["EUR", "USD"]),
    ],
)
def test_two_currencies_in_a_market_are_rejected_by_name(priced, buyers, table, currencies):
    answers, [(_, code, message)] = priced(table, buyers, budget=None if buyers else 9)
    assert (prices(answers), code) == ({}, "invalid")
    assert [name for name in currencies if name in message] == currencies


@pytest.mark.parametrize(
    ("sign", "code"),
    [
        ("$", "USD"),
        ("$", "cad"),
        ("¥", "JPY"),
        ("¥", "CNY"),
        ("€", "Euro"),
        ("kr", "SEK"),
        ("₹", "INR"),
        ("£", "EGP"),
        ("$", "UYU"),
        ("$", "-"),
        ("$", "US Dollars"),
    ],
)
def test_a_sign_agrees_with_its_code_and_each_market_has_its_own(priced, sign, code):
    buyers = f"market,buyer,budget\nhere,a,{sign}9\nthere,a,£9\n"
    table = f"market,dataset,buyer,value,currency\nhere,d,a,3,{code}\nthere,e,a,4,GBP\nhere,f,a,5,NA\n"
    answers, problems = priced(table, buyers)
    assert (prices(answers), problems) == ({"d": 3, "e": 4, "f": 5}, [])


@pytest.mark.parametrize("mark", ["\t", ",", "|"])
@pytest.mark.parametrize(("budget", "value"), [("10.000,50", "3.000"), ("10.000", "3.000,00")])
def test_one_tables_decimal_commas_cast_doubt_on_anothers_points(priced, mark, budget, value):
    buyers = f'buyer{mark}budget\na{mark}"{budget}"\nb{mark}9000\n'
    table = f'dataset{mark}a{mark}b\nd{mark}"{value}"{mark}250\n'
    with pytest.raises(LogError, match=r"may be .* has decimal commas; give --decimal"):
        priced(table, buyers)
    assert prices(priced(table, buyers, decimal="comma")[0]) == {"d": 3000}


def test_a_csv_beside_a_table_with_semicolons_keeps_its_points(priced, caplog):
    assert prices(priced("dataset,a\nd,3.125\n", "buyer;budget\na;10,5\n")[0]) == {"d": Decimal("3.125")}
    assert "reading '3.125' as 3.125" in caplog.text


@pytest.mark.parametrize("id", ["4.10235E+11", '"4,10235E+11"', "4.10235e+11", "1E+12", "1.23457E+07"])
def test_an_id_that_a_spreadsheet_rounded_is_not_priced(priced, id):
    table = f"dataset,buyer,value\n{id},alder,3\n{id},birch,4\nd,{id},1\n1e+05,alder,2\n12E4,alder,1\n"
    answers, problems = priced(table, BUYERS, budget=1, repeated="last")
    assert prices(answers) == {"1e+05": 2, "12E4": 1}
    assert [(line, "scientific notation" in message) for line, _, message in problems] == [
        (2, True),
        (4, True),
    ]
    with pytest.raises(LogError, match=r"log:1: column 2: .*scientific notation"):
        priced(f"dataset,{id}\nd,1\n", budget=1)


PLAIN = ["tides", "1041", "0", "Q3 2026", "a,b", 'say "x"', "two\nlines", "a;=1", "May", "e", "v1.2", "12ab"]
GUARDED = [
    "=1+1",
    "+1",
    "-x",
    "@a",
    "\tx",
    " =1",
    "'q",
    "007",
    "410235000123",
    "1E5",
    "1.50",
    "3-4",
    "1/2",
    "5%",
    "Monday, January 1, 2024",
]
GUARDED += ["2026-01-02", "10:30", "SEPT2", "1-Mar", "TRUE", "#N/A", "$5", "(5)", "1,000", "2026-01-02T10:00"]


@pytest.mark.parametrize("command", ["replay", "solve"])
@pytest.mark.parametrize(("ending", "delimiter"), [("csv", ","), ("TSV", "\t")])
def test_in_a_price_list_names_stay_text(cli, write, tmp_path, command, ending, delimiter):
    events = [
        {"id": id, "market": "-m", "values": {"a": "1000000.000001"}} for id in (*PLAIN, *GUARDED, "tides")
    ]
    log, out = write("log", [*events, {"id": "Café", "market": "-m", "values": {}}]), tmp_path / f"p.{ending}"
    assert cli(command, log, "--budget", 10**9, "--prices", out).exit_code == 0
    with out.open(encoding="utf-8", newline="") as file:
        header, *rows, last = csv.reader(file, delimiter=delimiter)
    assert (header, last) == (["\ufeffmarket", "dataset", "price"], ["'-m", "Café", ""])
    assert rows == [["'-m", name, "1000000.000001"] for name in (*PLAIN, *(f"'{name}" for name in GUARDED))]
    assert '"a;=1"' in out.read_text("utf-8")


def test_a_price_list_is_whole_when_a_run_is_repeated(cli, write, state):
    for _ in range(2):
        done = cli(
            "replay",
            write("log", BIDS),
            write("log", BIDS),
            *OPTIONS,
            "--state",
            state,
            "--prices",
            "-",
            "--json",
        )
        assert done.stdout == "market,dataset,price\ndefault,7,50\ndefault,8,5\n"
    assert json.loads(done.stderr.splitlines()[-1])["duplicates"] == 4
