"""Listings: their prices, who viewed and bought them, pages of them, and repricing them all."""

import asyncio
import csv
import json
from decimal import Decimal

import pytest

from datapricer import Engine, Rejected, StateError, StateReader
from datapricer.engine import writer_of
from datapricer.events import limits
from datapricer.market import snapshot
from datapricer.policies.registry import POLICIES
from datapricer.shop import listings
from datapricer.views import reviews
from support import exact
from test_catalogue import BUYERS, LIVE, RADAR

MAPS = {"id": "maps", "list_price": 100}


@pytest.fixture
async def shop(engine):
    await engine.submit_many([LIVE | {"whole": True}, *BUYERS, MAPS])
    return engine


async def interest(engine):
    [listing] = await engine.listings()
    return [(each.price, each.views, each.sales, each.unable) for each in listing.interest]


def views(buyers, name):
    return [
        {"type": "view", "id": f"{name} {n}", "dataset": "maps", "buyer": id} for n, id in enumerate(buyers)
    ]


async def state_bytes(engine):
    return len(
        await writer_of(engine).read("default", lambda ledger: snapshot.dump(ledger.market("default")))
    )


@pytest.mark.parametrize("policy", POLICIES)
async def test_a_listing_gets_its_list_price_unrounded_and_takes_no_place_in_the_window(policy):
    async with Engine(policy=policy, tick=10) as engine:
        await engine.submit_many([LIVE | {"window": 1}, *BUYERS, RADAR])
        before = await engine.totals()
        limited = [{}, {"min_price": 25}, {"max_price": "7.5"}]
        decisions = [await engine.price(id, list_price="19.99", **own) for id, own in enumerate(limited)]
        after = await engine.totals()
    assert [each.price for each in decisions] == [Decimal("19.99"), 25, Decimal("7.5")]
    assert {(each.reason, each.policy, each.expected_revenue) for each in decisions} == {
        ("listed", policy, 0)
    }
    assert (after.held, after.open_datasets, after.datasets, after.listings) == (before.held, 1, 4, 3)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"list_price": 0}, "invalid: list_price: must be at least 0.000001"),
        ({"max_price": 0}, "invalid: max_price: must be above 0 for a listing"),
        ({"tags": "seller"}, "invalid: tags: must be an array of names"),
        ({"tags": ["a", ""]}, r"invalid: tags\[1\]: must not be empty"),
        ({"tags": list("abcdefghi")}, "too_large: tags: a listing may have at most 8"),
        ({"list_price": None, "price": 5}, 'for a listing, "list_price"'),
        ({"list_price": None, "listPrice": 5}, 'for a listing, "list_price"'),
        ({"market": "assumed"}, "invalid: list_price: a listing's sales must be reported"),
    ],
)
async def test_a_faulty_listing_is_told_why(shop, fields, words):
    with pytest.raises(Rejected, match=words):
        await shop.submit({"id": "new", "list_price": 5} | fields)
    assert await shop.markets() == ["default"]


@pytest.mark.parametrize("extra", [{"list_price": "any", "tags": 5}, {"list_price": 5}, {"tags": ["a"]}])
async def test_beside_values_a_list_price_and_tags_stay_unknown_fields(state, caplog, extra):
    async with Engine(state) as engine:
        await engine.submit_many([*BUYERS, RADAR | extra])
        assert (await engine.submit(RADAR)).duplicate
    assert f"ignoring unknown field {next(iter(extra))!r}" in caplog.text
    with StateReader(state) as reader:
        assert not extra.keys() & json.loads(list(reader.events())[-1]).keys()


async def test_a_retry_may_spell_a_listing_otherwise_but_not_change_it(shop):
    await shop.price("tagged", list_price=5, tags=["b", 7, "b"])
    assert (await shop.price("tagged", list_price="5.00", tags=("7", "b"))).duplicate
    assert (await shop.listings(after="maps"))[0].tags == ("b", "7")
    for changed in ({"list_price": 6, "tags": ["b", 7]}, {"list_price": 5}):
        with pytest.raises(Rejected, match="conflict"):
            await shop.price("tagged", **changed)


async def test_a_buyers_views_count_once_at_each_price_and_anonymous_ones_each_time(shop):
    await shop.submit_many(views(["a", "a", None, None, "b"], "first"))
    await shop.reprice(1, dataset="maps", list_price=80)
    await shop.submit_many(views("aa", "second"))
    await shop.reprice(2, dataset="maps", list_price=100)
    await shop.submit_many(views("ac", "third"))
    assert await interest(shop) == [(80, 1, 0, 0), (100, 5, 0, 0)]


async def test_a_purchase_counts_at_the_price_that_she_saw_and_as_a_view(shop):
    await shop.submit_many(views("ab", "first"))
    await shop.reprice(1, dataset="maps", price=150)
    for buyer, amount in (("a", 100), ("b", 90), ("c", 150)):  # late, late with a discount, and unseen
        await shop.purchase(buyer, buyer=buyer, dataset="maps", amount=amount)
    await shop.submit_many(views("abc", "as owners"))
    assert await interest(shop) == [(100, 2, 2, 0), (150, 1, 1, 0)]


async def test_a_viewer_who_could_not_pay_has_declined_nothing(shop):
    await shop.add_buyer("poor", 99)
    await shop.view(1, dataset="maps", buyer="poor")
    assert await interest(shop) == [(100, 0, 0, 1)]
    await shop.top_up(1, buyer="poor", amount=1)
    await shop.view(2, dataset="maps", buyer="poor")
    assert await interest(shop) == [(100, 1, 0, 0)]


async def test_the_state_grows_with_what_is_on_sale_and_not_with_history(shop):
    async def a_year(year):
        for day in range(listings.KEPT_PRICES):
            name = f"{year} {day}"
            await shop.reprice(name, dataset="maps", price=100 + year * 40 + day)
            await shop.submit_many(views("abc" * 2, name))
            await shop.price(name, list_price=5)
            await shop.delist(name, dataset=name)
        return await state_bytes(shop)

    sizes = [await a_year(year) for year in range(4)]
    assert sizes[-1] < sizes[1] + 10
    assert await interest(shop) == [(220 + day, 3, 0, 0) for day in range(listings.KEPT_PRICES)]


async def test_past_the_limit_on_listings_one_must_go_before_another_comes(shop, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LISTINGS", 1)
    with pytest.raises(Rejected, match="too_large: a market may have at most 1 listings on sale"):
        await shop.price("more", list_price=5)
    await shop.reprice(1, dataset="maps")
    await shop.delist(1, dataset="maps")
    await shop.price("more", list_price=5)
    with pytest.raises(Rejected, match="too_large"):
        await shop.reprice(2, dataset="maps")


async def test_past_the_limit_on_viewers_a_new_one_is_refused_but_no_purchase_is(shop, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SIGHTINGS", 1)
    answers = await shop.submit_many(views(["a", "a", None, "b"], "full"))
    assert [answer.type for answer in answers] == ["applied"] * 3 + ["rejected"]
    assert "at most 1 viewers" in answers[-1].message
    await shop.purchase(1, buyer="b", dataset="maps")
    assert await interest(shop) == [(100, 3, 1, 0)]


async def test_pages_go_by_id_and_have_only_what_is_on_sale(shop):
    await shop.submit_many([RADAR, *({"id": id, "list_price": 5, "min_price": 6} for id in "dbca")])
    await shop.delist(1, dataset="c")
    first = await shop.listings(limit=2)
    await shop.delist(2, dataset="b")
    assert [each.id for each in first + await shop.listings(after="b")] == ["a", "b", "d", "maps"]
    assert (first[0].price, first[0].list_price, first[0].min_price, first[0].max_price) == (6, 5, 6, None)
    assert await shop.listings(market="empty") == await shop.reprice_all(1, market="empty") == []


async def test_reprice_all_leaves_out_what_is_manual_delisted_or_valued(shop, monkeypatch):
    monkeypatch.setattr(reviews, "PAGE_LISTINGS", 2)
    long_ids = ["x" * 255 + end for end in "12"]
    await shop.submit_many([RADAR, *({"id": id, "list_price": 5} for id in ["a", "b", "c", *long_ids])])
    await shop.reprice(1, dataset="a", price=7)
    await shop.delist(1, dataset="b")
    for id in ("march", "y" * 256):
        decisions = await shop.reprice_all(id, meta={"by": "cron"})
        assert [each.dataset for each in decisions] == ["c", "maps", *long_ids]
    assert (decisions[0].meta, (await shop.decision("a")).price) == ({"by": "cron"}, 7)
    with pytest.raises(Rejected, match="meta: must be an object"):
        await shop.reprice_all("april", meta=5)


async def test_reprice_all_under_the_same_id_finishes_its_work_and_does_no_more(state, commits, monkeypatch):
    monkeypatch.setattr(reviews, "PAGE_LISTINGS", 2)
    async with Engine(state) as engine:
        await engine.submit_many([LIVE, *({"id": id, "list_price": 5} for id in "bcdef")])
        real = engine.submit_many

        async def fail_after_one_page(events, market):
            commits.fail = "before" if commits.sizes[1:] else None
            return await real(events, market=market)

        monkeypatch.setattr(engine, "submit_many", fail_after_one_page)
        with pytest.raises(StateError):
            await engine.reprice_all("march")
    async with Engine(state) as engine:
        await engine.price("a", list_price=5)
        await engine.reprice(1, dataset="b", price=9)
        finished = await engine.reprice_all("march")
        assert [(each.dataset, each.duplicate) for each in finished] == [(id, id < "d") for id in "bcdef"]
        seq = (await engine.totals()).events
        assert [each.seq for each in await engine.reprice_all("march")] == [each.seq for each in finished]
        assert ((await engine.totals()).events, (await engine.decision("b")).price) == (seq, 9)


async def test_reprice_all_undoes_nothing_that_a_seller_does_meanwhile(shop):
    await shop.submit_many({"id": id, "list_price": 5} for id in "ab")
    decisions, *_ = await asyncio.gather(
        shop.reprice_all("march"), shop.reprice(1, dataset="a", price=7), shop.delist(1, dataset="b")
    )
    assert [each.dataset for each in decisions] == ["maps"]
    assert [(await shop.decision(id)).price for id in "ab"] == [7, None]


CHANGES = [
    {"type": "reprice", "id": "radar", "dataset": "maps", "price": 80},
    {"type": "delist", "id": "gone", "dataset": "radar"},
    {"type": "view", "id": "seen", "dataset": "maps", "buyer": "new"},
]


def test_the_price_list_has_each_dataset_once_with_its_latest_price(cli, write, state, tmp_path):
    def price_list(events, *options):
        out = tmp_path / "prices.csv"
        assert (
            cli("replay", write("log", events), "--prices", out, "--budget", "unlimited", *options).exit_code
            == 0
        )
        return [(row["dataset"], row["price"]) for row in csv.DictReader(out.read_text().splitlines())]

    first = [LIVE, *BUYERS, RADAR, MAPS]
    assert price_list(first + CHANGES + first) == [("radar", ""), ("maps", "80")]
    assert price_list(first, "--state", state) == [("radar", "300"), ("maps", "100")]
    assert price_list(CHANGES, "--state", state) == [("maps", "80"), ("radar", "")]
    assert price_list(first, "--state", state) == [("radar", ""), ("maps", "80")]


def test_the_commands_count_changes_and_explain_a_datasets_prices_in_order(cli, write, state):
    log, buyers = (
        write("log", [LIVE, RADAR, MAPS, *CHANGES]),
        "buyer,budget\na,1000\nb,1000\nc,5\nnew,Unlimited\n",
    )
    summary = exact(
        cli("replay", log, "--buyers", write("buyers.csv", buyers), "--state", state, "--json").stdout
    )
    assert (summary["datasets"], summary["reasons"]) == (2, {"priced": 1, "listed": 1})
    assert (summary["events"]["reprice"], summary["events"]["delist"], summary["applied"]) == (1, 1, 6)
    assert "On sale 1 listing" in " ".join(cli("status", "--state", state).stdout.split())
    shown = " ".join(cli("explain", "maps", "--state", state).stdout.split())
    assert "set by hand. event reason seq price maps listed 7 100.00 radar manual 8 80.00" in shown
    prices = exact(cli("explain", "radar", "--state", state, "--json").stdout)["prices"]
    assert [(each["price"], each["reason"]) for each in prices] == [(300, "priced"), (None, "delisted")]


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_solve_and_compare_say_what_they_leave_out_and_assume(command, cli, write):
    others = [{"type": "buyer", "id": "new", "budget": "unlimited"}, {"type": "renew", "id": 1, "buyer": "a"}]
    radar = RADAR | {"values": {"a": 1500, "new": 1500}}
    done = cli(
        command, write("log", [LIVE | {"whole": True}, *BUYERS, *others, radar, MAPS, *CHANGES]), "--json"
    )
    result = exact(done.stdout)
    assert (done.exit_code, result["datasets"], result["left_out"], result["upper_bound"]) == (0, 1, 4, 3000)
    for words in ("1 listing and 1 view are left out", "1 reprice and 1 delisting", "fractions", "a renewal"):
        assert words in done.stderr


def test_a_generated_shop_is_seeded_and_replays_cleanly(cli, tmp_path):
    log, again = tmp_path / "shop.jsonl", tmp_path / "again.jsonl"
    for out in (log, again):
        cli("generate", "--shop", "--buyers", 30, "--datasets", 80, "--out", out)
    assert log.read_bytes() == again.read_bytes()
    summary = exact(cli("replay", log, "--json").stdout)
    assert (summary["rejected"], summary["duplicates"], summary["reasons"]) == (0, 0, {"listed": 80})
    assert summary["events"].keys() >= {"view", "purchase", "refund", "reprice", "delist", "renew"}
    assert summary["events"]["view"] > 5 * summary["purchases"] > 100
    assert "no dataset in the log has values" in cli("solve", log).stderr
    assert "has list prices and no values" in cli("generate", "--shop", "--values", 3).stderr


def test_explain_says_why_values_are_less_than_was_sent(cli, write, state):
    poor = [{"type": "buyer", "id": id, "budget": 300} for id in "ab"]
    bought = {"type": "purchase", "id": 1, "buyer": "a", "dataset": "d", "amount": 5}
    changes = [
        {"id": "d", "values": {"a": 900, "b": 900}},
        bought,
        {"type": "reprice", "id": 1, "dataset": "d"},
    ]
    cli("replay", write("log", [LIVE | {"whole": True}, *poor, *changes]), "--state", state)
    shown = cli("explain", "d", "--state", state).stdout
    assert ("Sales are whole" in shown, "Those who owned it already" in shown) == (True, True)
