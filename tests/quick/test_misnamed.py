"""Unknown fields that would move the wrong money if they were ignored."""

import dataclasses

import pytest

from datapricer import Engine, Rejected
from support import exact

SHOP = [
    {"type": "settings", "id": "live", "sales": "reported"},
    {"type": "buyer", "id": "ann", "budget": 500},
    {"id": "tides", "values": {"ann": 100}},
    {"type": "purchase", "id": "p", "buyer": "ann", "dataset": "tides"},
]
PURCHASE = {"type": "purchase", "id": "x", "buyer": "ann", "dataset": "tides"}
REFUND = {"type": "refund", "id": "x", "purchase": "p"}
DATASET = {"id": "x", "values": {"ann": 30}}
PERIOD = {"type": "period", "id": "x"}
AMOUNTS = ["Amount", "AMOUNT ", "refund_amount", "amountPaid", "amount-in-cents", "total_amount", "amt"]

# An event, a field that must not be ignored in it, and the fix that its rejection names.
ONE_OF_EACH = [
    (PURCHASE, "amountPaid", "name it 'amount'"),
    (REFUND, "refund_amount", "name it 'amount'"),
    (DATASET, "minprice", "name it 'min_price'"),
    (PERIOD, "buyer", "leave 'buyer' out"),
]
FAULTY = [event | {name: 77} for event, name, _ in ONE_OF_EACH]


@pytest.fixture
async def shop(engine):
    await engine.submit_many(SHOP)
    return engine


@pytest.mark.parametrize(
    ("event", "name", "fix"),
    [
        *ONE_OF_EACH,
        *((event, name, "name it 'amount'") for event in (PURCHASE, REFUND) for name in AMOUNTS),
        (REFUND | {"amount": None}, "Amount", "name it 'amount'"),
        (DATASET | {"max_price": 99}, "Min Price", "name it 'min_price'"),
        (DATASET | {"min_price": 1}, "maxPrice", "name it 'max_price'"),
        (DATASET, "MAX.PRICE", "name it 'max_price'"),
    ],
)
async def test_a_misnamed_field_is_rejected_with_its_fix(shop, event, name, fix, caplog):
    before = await shop.totals()
    with pytest.raises(Rejected, match=fix) as refusal:
        await shop.submit(event | {name: 77})
    assert refusal.value.code == "invalid"
    assert name in refusal.value.message
    assert "77" not in refusal.value.message
    assert await shop.totals() == before
    assert caplog.messages == []


@pytest.mark.parametrize(
    ("event", "unknown"),
    [
        (PURCHASE, {"tax_amount": 7, "amount_due": 7, "minprice": 7, "paramount": 7}),
        (PURCHASE | {"amount": 0}, {"amountPaid": 7}),
        (REFUND | {"amount": 5}, {"refund_amount": 7}),
        (REFUND, {"refund_amount": None}),
        (DATASET | {"min_price": 40}, {"minprice": 7}),
        (DATASET, {"maxPrice": None, "amount": 7, "admin_price": 7}),
        (PERIOD, {"buyer": None, "amount": 7}),
    ],
)
async def test_a_harmless_unknown_field_changes_nothing(shop, event, unknown):
    async with Engine() as plain:
        await plain.submit_many(SHOP)
        assert await shop.submit(event | unknown) == await plain.submit(event)
        assert await shop.totals() == await plain.totals()


@pytest.mark.parametrize("options", [{}, {"tick": 1}])
@pytest.mark.parametrize(("event", "name", "fix"), ONE_OF_EACH)
async def test_a_misnamed_field_rejects_only_its_own_event(event, name, fix, options):
    events = [event | {"id": id, "amount": 1} for id in ("before", "after")]
    events.insert(1, event | {name: 77})
    async with Engine(**options) as engine:
        await engine.submit_many(SHOP)
        before, faulty, after = await engine.submit_many(events)
    assert (before.seq, faulty.code, after.seq) == (5, "invalid", 6)
    assert fix in faulty.message


@pytest.mark.parametrize(("event", "name"), [case[:2] for case in ONE_OF_EACH])
async def test_a_retry_of_what_an_earlier_release_accepted_gets_its_first_answer(state, event, name):
    async with Engine(state) as engine:
        await engine.submit_many(SHOP)
        first = await engine.submit(event)  # as that release stored it, without the unknown field
    async with Engine(state) as engine:
        again, new = await engine.submit_many([event | {name: 77}, event | {name: 77, "id": "new"}])
    assert again == dataclasses.replace(first, duplicate=True)
    assert new.code == "invalid"


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_other_prices_are_tried_without_the_misnamed_events(cli, write, command):
    plain = cli(command, write("plain", SHOP), "--json")
    result = cli(command, write("log", SHOP + FAULTY), "--json")
    assert result.exit_code == 1
    assert exact(result.stdout)["upper_bound"] == exact(plain.stdout)["upper_bound"]
    assert [fix for _, _, fix in ONE_OF_EACH if fix not in result.stderr] == []


@pytest.mark.parametrize("column", ["minprice", "Min-Price"])
def test_a_tables_column_of_such_a_name_is_read_as_the_floor(priced, column):
    table = f"dataset,buyer,value,{column}\ntides,ann,30,40\n"
    answers, rejections = priced(table, "buyer,budget\nann,500\n")
    assert (answers[-1], rejections) == (("tides", 40), [])


async def test_events_without_unknown_fields_are_not_searched(engine, monkeypatch):
    monkeypatch.delattr("datapricer.events.misnamed.refusal")
    answers = await engine.submit_many([*SHOP, PURCHASE, REFUND, DATASET, PERIOD])
    assert [answer.seq for answer in answers] == list(range(1, 9))
