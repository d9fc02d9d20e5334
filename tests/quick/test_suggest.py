"""`datapricer suggest`."""

import csv
import random
from decimal import Decimal

import numpy as np
import pytest

from datapricer import Engine, StateReader
from datapricer_adapters.suggesting.trials import purchases_needed
from exports import CATALOGUE, MAKERS, RandomShop, as_csv
from support import LOGS, exact, first_is_quick

SAMPLE = [f"--{name}={LOGS / 'shop' / name}.csv" for name in ("catalogue", "views", "orders")]
VIEWS = "time,sku,customer\n2026-01-02,tides,ann\n2026-01-03,tides,bo\n2026-01-03,tolls,\n"
ORDERS = "order,date,customer,sku,amount\n1,2026-01-02,ann,tides,100\n"


@pytest.fixture
def suggest(cli, write, tmp_path):
    """Its result has the `facts` of --json, and the rows of --prices by dataset."""

    def run(*options, catalogue=CATALOGUE, **tables):
        tables = {"catalogue": catalogue, **tables}
        files = [f"--{name}={write(f'{name}.csv', table)}" for name, table in tables.items()]
        prices = tmp_path / "prices.csv"
        result = cli("suggest", *files, "--prices", prices, "--json", *options)
        if result.exit_code < 2:
            result.facts = exact(result.stdout)
            rows = csv.DictReader(prices.read_text("utf-8-sig").splitlines())
            result.rows = {row["dataset"]: row for row in rows}
        return result

    return run


def test_the_sample_shop_gets_trials_and_no_promise(cli):
    result = cli("suggest", *SAMPLE)
    text = " ".join(result.stdout.split())
    with (LOGS / "shop" / "orders.csv").open() as file:
        paid = [row for row in csv.DictReader(file) if row["status"] == "paid"]
    revenue = sum(Decimal(row["unit_price"]) * int(row["quantity"]) for row in paid)
    assert result.exit_code == 0
    assert f"Revenue {revenue:,}," in text
    assert text.count("DS-") == 10
    assert "these suggestions are trials" in text
    assert "which at your pace takes 4 weeks" in text
    assert "No gain is claimed" in text


def test_trials_of_the_advised_length_show_the_slope_as_promised():
    changes, shares, slope = np.array([-0.25, -0.1, 0.1, 0.3]), np.array([0.3, 0.2, 0.3, 0.2]), -1.5
    purchases = purchases_needed(changes, 100 * shares)
    steps, luck, errors = np.log1p(changes), np.random.default_rng(1), []
    later_shares = shares * np.exp(slope * steps)
    for _ in range(1000):
        before, after = (luck.multinomial(purchases, each / each.sum()) for each in (shares, later_shares))
        weights = (1 / before + 1 / after) ** -0.5
        errors.append(np.polyfit(steps, np.log(after / before), 1, w=weights)[0] - slope)
    assert np.mean(np.abs(errors) < 0.5) == pytest.approx(0.9, abs=0.04)
    assert purchases_needed([0.2, 0.2], [5, 9]) is None


@pytest.mark.parametrize("maker", MAKERS)
def test_a_makers_orders_need_no_option(suggest, maker):
    table, revenue = MAKERS[maker]
    result = suggest(orders=table)
    assert (result.exit_code, result.facts["revenue"], result.facts["unlisted"]["orders"]) == (0, revenue, 0)


@pytest.mark.parametrize(
    "catalogue",
    [
        "Handle,Title,Body (HTML),Vendor,Tags,Variant SKU,Variant Price,Variant Compare At Price,Image Src\n"
        'tide-tables,Tide tables,"<p>High,\nand low</p>",Sea Co,"sea, daily",tides,100.00,120.00,a.png\n'
        "tide-tables,,,,,,,,b.png\n",
        "ID,Type,SKU,Name,Published,Sale price,Regular price,Categories\n"
        "7,simple,tides,Tide tables,1,,100,Sea\n",
        "dataset;title;list price\ntides;Tide tables;100,00 €\n",
    ],
)
def test_a_usual_catalogue_needs_no_option(suggest, catalogue):
    result = suggest(catalogue=catalogue, views="product,views\nTide tables,7\n")
    [row] = result.rows.values()
    assert result.exit_code == 0
    assert [row[name] for name in ("dataset", "title", "list_price", "views")] == [
        "tides",
        "Tide tables",
        "100",
        "7",
    ]


def test_variants_free_products_and_numbers_as_shopify_writes_them(suggest):
    catalogue = (
        "Handle,Title,Option1 Value,Variant SKU,Variant Price\n"
        "maps,Maps,Basic,,7\nmaps,,Pro,,9\nmaps,,,,\nsample,Sample,Default Title,,0.00\nfog,Fog,,'007,5\n"
    )
    orders = "Name,Email,Lineitem name,Lineitem price,Lineitem sku\n#1,ann,Maps - Pro,9,\n#2,bo,Mist,5,007\n"
    views = "Page path and screen class,Views\n/products/fog?ref=1,4\n/about,9\n"
    result = suggest(catalogue=catalogue, orders=orders, views=views)
    assert [*result.rows] == ["'007", "maps/Basic", "maps/Pro"]
    assert (result.exit_code, result.facts["revenue"], result.facts["views"]) == (0, 14, 4)
    assert "leaving out what is free or has no price: 'sample'" in result.stderr


@pytest.mark.parametrize(
    ("catalogue", "orders"),
    [
        ("tides,Tides 2026,100", "1,7,Tides 2026,2,100\n1,7,tolls,1,40\n2,8,Tides 2026,1,100"),
        ("tides,Tides 2026,100", "1,7,Tides,2,100\n1,7,tolls,1,40\n2,8,Tides,1,100"),
        ("tides,Tides,100", "1,7.0,tides,2,100\n1,7.0,tolls,1,40\n2,8.0,tides,1,100"),
        ("tides,Tides,50", "1,7,Tides,2,100\n1,7,tolls,1,40\n2,8,Tides,1,100"),
    ],
)
def test_an_order_stays_booked_once_when_names_or_prices_change(suggest, state, catalogue, orders):
    first = "tides,Tides,100", "1,7,Tides,2,100\n1,7,tolls,1,40\n2,8,Tides,1,100"
    for listing, lines in (first, (catalogue, orders)):
        result = suggest(
            f"--state={state}",
            catalogue=f"sku,title,price\ntolls,Tolls,40\n{listing}\n",
            orders=f"order,customer,item name,quantity,amount\n{lines}\n",
        )
        assert (result.exit_code, result.facts["revenue"]) == (0, 340)


def test_a_state_is_warned_of_views_with_no_times(suggest, state):
    assert "all views since the beginning" in suggest("--state", state, views="sku,views\ntides,9\n").stderr


def test_other_columns_are_named_as_the_advice_says(suggest):
    tables = {
        "catalogue": "Article,Fee\ntides,100\n",
        "views": "When,Article,Who\n2026-01-02,tides,bo\n",
        "orders": "Basket,Who,Article,Paid\n1,ann,tides,90\n",
    }
    options = []
    while (result := suggest(*options, **tables)).exit_code == 2 and len(options) < 20:
        options += result.stderr.partition("as in: ")[2].split() or ["--no-advice"] * 20
    assert (result.facts["views"], result.facts["revenue"]) == (1, 90)


def test_tables_that_changed_places_are_refused(suggest):
    for tables in ({"catalogue": ORDERS}, {"views": ORDERS}, {"views": CATALOGUE}):
        result = suggest(**tables)
        assert result.exit_code == 2
        assert "this looks like a table for --" in result.stderr


def test_with_no_views_the_list_prices_are_kept(suggest):
    result = suggest(orders=ORDERS)
    assert {id: row["price"] for id, row in result.rows.items()} == {
        "tides": "100",
        "tolls": "40",
        "winds": "25",
    }


def test_with_no_orders_it_says_that_it_guesses(cli):
    assert "only guesses" in " ".join(cli("suggest", *SAMPLE[:2]).stdout.split())


def test_a_dated_row_with_no_price_is_pointed_out(suggest):
    result = suggest(catalogue="sku,price,date\ntides,,2026-01-01\ntides,80,2026-02-01\n")
    assert "catalogue.csv:2: leaving out a row of 'tides' that has no price" in result.stderr


def test_what_the_catalogue_lacks_is_counted_and_stops_nothing(suggest):
    result = suggest(views=f"{VIEWS}2026-01-04,gone,cy\n", orders=f"{ORDERS}2,2026-01-04,cy,gone,7\n")
    assert result.exit_code == 0
    assert (result.facts["views"], result.facts["revenue"]) == (3, 100)
    assert result.facts["unlisted"] == {"views": 1, "orders": 1, "amount": 7, "datasets": ["gone"]}
    assert "1 view and 1 order line (7.00) of 1 dataset not in the catalogue" in result.stderr


def test_a_bad_row_is_named_and_the_rest_goes_on(suggest):
    result = suggest(
        catalogue=f"{CATALOGUE}fog,Fog,dear\n",
        views=f"{VIEWS}soon,tides,cy\n2026-01-05,tides,di,extra\n",
        orders=f"{ORDERS}2,2026-01-04,cy,tides,lots\n",
    )
    assert (result.exit_code, result.facts["rejected"], result.facts["views"]) == (1, 4, 3)
    for place in ("catalogue.csv:5", "views.csv:5", "views.csv:6", "orders.csv:3"):
        assert place in result.stderr


def test_it_asks_about_dates_before_it_makes_a_state(suggest, state):
    views = "time,sku\n01/02/2026,tides\n"
    result = suggest("--state", state, views=views)
    assert (result.exit_code, state.exists()) == (2, False)
    assert "views.csv:2: in '01/02/2026', day and month could be swapped" in result.stderr
    assert suggest("--dates", "day-first", views=views).exit_code == 0


def test_views_and_orders_count_at_the_price_of_their_time(suggest, state):
    catalogue = "sku,price,valid from\ntides,80,2026-02-01\ntides,100,2026-01-01\n"
    views = "time,sku,customer\n2026-02-01 09:00,tides,bo\n2026-01-31 23:00,tides,ann\n"
    orders = "order,date,customer,sku\n2,2026-02-01,bo,tides\n1,2026-01-31,ann,tides\n"
    assert suggest("--state", state, catalogue=catalogue, views=views, orders=orders).facts["revenue"] == 180
    with StateReader(state) as reader:
        kinds = [exact(event)["type"] for event in reader.events()]
    order = ["dataset", "view", "purchase", "reprice", "view", "purchase"]
    assert [kind for kind in kinds if kind in order] == order


def with_price_changes(shop, seed):
    luck, rows = random.Random(seed), []
    for line in shop.catalogue().splitlines()[1:]:
        dataset, price = line.split(",")
        rows.append([dataset, price, "2026-01-01"])
        for month in luck.sample("234", luck.randrange(3)):
            rows.append([dataset, luck.choice([price, 60, 90]), f"2026-0{month}-01"])
    return as_csv("sku,price,date", rows)


@pytest.mark.parametrize("seed", first_is_quick(range(6)))
def test_counts_and_events_give_the_same_prices_in_any_order_of_rows(suggest, state, seed):
    shop = RandomShop(seed, views=1500)
    catalogue = with_price_changes(shop, seed) if seed % 3 < 2 else shop.catalogue()
    counted = suggest(catalogue=catalogue, views=shop.views(99), orders=shop.orders(99))
    stored = suggest("--state", state, catalogue=catalogue, views=shop.views(99), orders=shop.orders(99))
    assert counted.facts["changes"]
    assert counted.rows == stored.rows


@pytest.mark.parametrize("seed", first_is_quick(range(4)))
def test_monthly_runs_book_every_order_and_view_once(suggest, cli, state, seed):
    shop, added = RandomShop(seed), 0
    for day in (30, 60, 90, 130):
        tables = {"catalogue": shop.catalogue(), "views": shop.views(day), "orders": shop.orders(day)}
        shown = suggest("--state", state, **tables)
        applied = suggest("--state", state, "--apply", **tables)
        again = suggest("--state", state, "--apply", **tables)
        added += shown.facts["added"]["views"]
        assert [result.exit_code for result in (shown, applied, again)] == [0, 0, 0]
        assert again.facts["revenue"] == shop.revenue(day)
        assert added == tables["views"].count("\n") - 1
        assert not any([*again.facts["added"].values(), again.facts["posted"], again.facts["changes"]])
        assert shown.rows == applied.rows
        with StateReader(state) as reader:
            for id, row in again.rows.items():
                assert reader.decision(id).price == Decimal(row["price"]) == Decimal(shown.rows[id]["price"])
    assert cli("verify", "--state", state).exit_code == 0


def test_a_catalogue_that_shows_the_posted_prices_keeps_its_list_prices(suggest, state):
    shop = RandomShop(1)
    tables = {"views": shop.views(99), "orders": shop.orders(99)}
    first = suggest("--state", state, "--apply", catalogue=shop.catalogue(), **tables).rows
    taken_up = {id: row["price"] for id, row in first.items()} | {"d0": "777"}
    second = suggest("--state", state, catalogue=as_csv("sku,price", taken_up.items()), **tables).rows
    assert {id: row["present_price"] for id, row in second.items()} == taken_up
    assert [id for id in first if first[id]["list_price"] != second[id]["list_price"]] == ["d0"]


async def test_what_was_priced_by_hand_or_delisted_is_left_alone(suggest, state):
    suggest("--state", state, "--apply", views=VIEWS, orders=ORDERS)
    async with Engine(state) as engine:
        await engine.reprice("by-hand", dataset="tides", price=123)
        await engine.delist("gone", dataset="tolls")
    result = suggest("--state", state, "--apply", views=f"{VIEWS}2026-02-01,winds,cy\n", orders=ORDERS)
    assert (result.exit_code, [*result.rows]) == (0, ["tides", "winds"])
    assert (result.rows["tides"]["price"], result.rows["tides"]["reason"]) == ("123", "manual")


def test_a_viewer_who_could_not_pay_did_not_decline(suggest):
    assert suggest(views=VIEWS, orders=ORDERS).rows["tides"]["views"] == "2"
    result = suggest(views=VIEWS, orders=ORDERS, buyers="buyer,budget\nbo,5\n")
    assert result.rows["tides"]["views"] == "1"


def test_a_market_that_assumes_its_sales_is_not_touched(suggest, cli, state):
    cli("replay", LOGS / "paper-two-by-two.jsonl", "--state", state)
    result = suggest("--state", state, orders=ORDERS)
    assert result.exit_code == 2
    assert "assumes its sales" in result.stderr
    assert suggest("--state", state, "--market", "shop", orders=ORDERS).facts["revenue"] == 100


def test_names_stay_text_in_the_price_list_and_the_terminal(suggest, cli, tmp_path):
    catalogue = "sku,title,price\n=1+1,@SUM(A1)\x1b[31m,100\n"
    result = suggest(catalogue=catalogue, views="sku,views\n=1+1,500\n")
    [row] = result.rows.values()
    assert (row["dataset"][:2], row["title"][:2]) == ("'=", "'@")
    shown = cli("suggest", "--catalogue", tmp_path / "catalogue.csv", "--views", tmp_path / "views.csv")
    assert "\x1b" not in shown.stdout


def test_no_input_is_overwritten_and_applying_needs_a_state(cli, write):
    catalogue = write("catalogue.csv", CATALOGUE)
    assert cli("suggest", "--catalogue", catalogue, "--prices", catalogue).exit_code == 2
    assert catalogue.read_text() == CATALOGUE
    assert "name one with --state" in cli("suggest", "--catalogue", catalogue, "--apply").stderr
