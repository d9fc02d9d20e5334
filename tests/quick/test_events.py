"""Which events are taken, which are refused, and what a retry gets."""

import base64
import copy
import dataclasses
import json
import pickle
import random
from datetime import date
from decimal import Decimal

import jsonschema
import numpy as np
import pandas as pd
import pytest

from datapricer import MAX_EVENT_BYTES, Message, Rejected, json_schema
from datapricer.events import limits
from model import random_events


@pytest.fixture
async def market(engine):
    await engine.add_buyer("acme", 100, interests={"weather": 0.5})
    return engine


def nested(depth):
    return "[" * depth + "]" * depth


@pytest.mark.parametrize(
    ("event", "code", "words"),
    [
        (b"nonsense", "malformed", "not JSON"),
        (b"", "malformed", "not JSON"),
        (b'{"id": "x", "values": {"ac', "malformed", "cut off"),
        (b'{"id": "\xff", "values": {}}', "malformed", "not UTF-8"),
        (rb'{"id": "\ud800", "values": {}}', "malformed", "surrogate"),
        ({"id": "\ud800", "values": {}}, "malformed", "surrogate"),
        (b"7", "malformed", "object"),
        (b"null", "malformed", "object"),
        ('{"values": {}}', "invalid", "id: is missing"),
        ('{"id": "", "values": {}}', "invalid", "id"),
        ('{"id": 1.0, "values": {}}', "invalid", "id"),
        ('{"id": true, "values": {}}', "invalid", "id"),
        ('{"id": "x", "type": "Buyer"}', "invalid", "type"),
        ('{"id": "x", "type": []}', "invalid", "type"),
        ('{"id": "x", "market": "a/b", "values": {}}', "invalid", "market"),
        ('{"id": "x", "market": "a\\n", "values": {}}', "invalid", "market"),
        ({"id": "x", "market": "m" * 65, "values": {}}, "invalid", "market"),
        ('{"id": "x", "values": {}, "meta": 1}', "invalid", "meta"),
        ('{"id": "x", "values": {}, "meta": {"a": NaN}}', "invalid", "meta"),
        ('{"id": "x"}', "invalid", "needs values"),
        ('{"id": "x", "budget": 5}', "invalid", '"type" missing'),
        ('{"id": "x", "values": {}, "records": 1, "topics": {}}', "invalid", "not both"),
        ('{"id": "x", "topics": {}}', "invalid", "records"),
        ('{"id": "x", "records": -1, "topics": {}}', "invalid", "records"),
        ('{"id": "x", "records": 1, "topics": {"a": true}}', "invalid", "topics['a']"),
        ('{"id": "x", "values": []}', "invalid", "values"),
        *(
            (f'{{"id": "x", "values": {{"acme": {amount}}}}}', "invalid", "values['acme']")
            for amount in (
                "-1",
                "-1e-9",
                "NaN",
                "Infinity",
                "1e999",
                "true",
                "false",
                "null",
                '"1_0"',
                '"NaN"',
                '" 1"',
            )
        ),
        ({"id": "x", "values": {}, "min_price": float("nan")}, "invalid", "min_price"),
        ({"id": "x", "values": {}, "max_price": Decimal("Infinity")}, "invalid", "max_price"),
        ({"id": "x", "values": {"acme": object()}}, "invalid", "no JSON form"),
        ('{"id": "x", "values": {}, "min_price": 2, "max_price": 1}', "invalid", "above max_price"),
        ('{"id": "x", "type": "buyer"}', "invalid", "budget"),
        ('{"id": "x", "type": "top_up", "buyer": "acme"}', "invalid", "amount"),
        (
            '{"id": "x", "type": "buyer_update", "buyer": "acme", "budget": 1, "active": 0}',
            "invalid",
            "active",
        ),
        ('{"id": "x", "type": "settings", "seed": -1}', "invalid", "seed"),
        ('{"id": "x", "type": "settings", "history": {"values": [{"a": -1}]}}', "invalid", "negative"),
        ('{"id": "x", "type": "settings", "history": {"values": [{}], "datasets": 0}}', "invalid", "history"),
        ('{"id": "x", "type": "settings", "history": [1]}', "invalid", "history"),
        ('{"id": "x", "type": "settings", "tick": 0}', "invalid", "tick"),
        ('{"id": "x", "type": "settings", "tick": 5, "policy": "best"}', "invalid", "policy"),
        (
            '{"id": "x", "values": {"acme": 1, "acmee": 0}}',
            "unknown_buyer",
            "no buyer 'acmee' in market 'default'",
        ),
        ('{"id": "x", "market": "eu", "values": {"acme": 1}}', "unknown_buyer", "market 'eu'"),
        ('{"id": "x", "type": "top_up", "buyer": "b", "amount": 1}', "unknown_buyer", "'b'"),
        ('{"id": "acme", "type": "buyer", "budget": 100}', "conflict", "other content"),
        ({"id": "x" * 257, "values": {}}, "too_large", "256"),
        *(
            (f'{{"id": "x", "values": {{"acme": {amount}}}}}', "too_large", "at most")
            for amount in (
                "1000000000001",
                "1e300",
                '"1000000000000.000001"',
                '"1e99999"',
                "9" * 400,
                "9" * 5000,
            )
        ),
        (f'{{"id": "x", "values": {{}}, "meta": {{"a": {nested(31)}}}}}', "too_large", "nested"),
        (f'{{"id": "x", "values": {{}}, "other": {nested(32)}}}', "too_large", "nested"),
        (f'{{"id": "x", "values": {{"acme": {nested(500)}}}}}', "too_large", "nested"),
        (f'{{"id": "x", "type": {nested(1020)}}}', "too_large", "nested"),
        (f'{{"id": "x", "time": {nested(100_000)}}}', "too_large", "nested"),
        (b" " * (MAX_EVENT_BYTES + 1), "too_large", "32 MiB"),
    ],
    ids=lambda value: repr(value).partition(" at 0x")[0][:60],
)
async def test_a_refused_event_changes_nothing(market, event, code, words):
    before = await market.totals(), await market.buyer("acme")
    with pytest.raises(Rejected) as refusal:
        await market.submit(event)
    assert refusal.value.code == code
    assert words in refusal.value.message
    assert (await market.totals(), await market.buyer("acme")) == before
    assert await market.markets() == ["default"]
    assert (await market.price("x", values={"acme": 1})).seq == 2


async def test_events_at_the_limits_are_taken(market):
    event = f'{{"id": "{"é" * 256}", "market": "{"m" * 64}", "values": {{}}, "meta": {{"a": {nested(30)}}}}}'
    assert (await market.submit(event.encode().ljust(MAX_EVENT_BYTES))).seq == 1


async def test_budgets_and_top_ups_stop_where_sums_would_overflow(engine):
    await engine.submit_many({"type": "buyer", "id": i, "budget": 10**12} for i in range(9))
    await engine.add_buyer("poor", 0)
    refused = [
        {"type": "buyer", "id": "x", "budget": 0.000001},
        {"type": "top_up", "id": "x", "buyer": "poor", "amount": 0.000001},
        {"type": "buyer_update", "id": "x", "buyer": "poor", "budget": 1, "active": False},
    ]
    assert [answer.code for answer in await engine.submit_many(refused)] == ["too_large"] * 3
    assert (await engine.buyer("poor")).active


@pytest.mark.slow
async def test_the_numbers_of_markets_and_buyers_are_limited(engine, monkeypatch):
    answers = await engine.submit_many({"type": "period", "id": 1, "market": f"m{i}"} for i in range(10_001))
    assert (answers[-2].type, answers[-1].code) == ("applied", "too_large")
    assert limits.MAX_BUYERS == 5_000_000
    monkeypatch.setattr(limits, "MAX_BUYERS", 2)
    answers = await engine.submit_many(
        ({"type": "buyer", "id": i, "budget": 1} for i in range(3)), market="m0"
    )
    assert (answers[-2].type, answers[-1].code) == ("applied", "too_large")


@pytest.mark.parametrize(
    "retry",
    [
        '{"values": {"b": "2.10", "acme": 5e0}, "id": 7, "type": "dataset", "market": "default"}',
        '{"id": "7", "values": {"acme": 5, "b": 2.0999999999999996}, "time": "later", "meta": {"try": 2}}',
        '{"id": "7", "values": {"acme": 5, "b": 2.1, "c": 0}, "min_price": null, "note": 1}',
        '{"specversion": "1.0", "id": "other", "data": {"id": 7, "values": {"acme": 5, "b": 2.1}}}',
    ],
)
async def test_a_retry_gets_the_first_answer(market, retry):
    await market.add_buyer("b", 9)
    first = await market.price(7, values={"acme": 5, "b": 2.1}, meta={"try": 1.5})
    await market.price(8, values={"acme": 1})
    assert await market.submit(retry) == dataclasses.replace(first, duplicate=True)
    assert (await market.totals()).events == 4


async def test_an_id_is_a_name_within_one_market_and_type(market):
    events = [
        {"id": "acme", "values": {}},
        {"id": "acme", "type": "period"},
        {"id": "acme", "values": {}, "market": "eu"},
    ]
    assert [(a.seq, a.duplicate) for a in await market.submit_many(events)] == [
        (2, False),
        (3, False),
        (1, False),
    ]


async def test_long_integers_stay_whole(engine):
    answer = await engine.submit(f'{{"type": "period", "id": {10**30 + 1}}}')
    assert answer.id == str(10**30 + 1)
    answer = await engine.submit(f'{{"values": {{}}, "id": "x", "meta": {{"order": {10**30 + 1}}}}}')
    assert json.loads(answer.to_json())["meta"] == {"order": 10**30 + 1}


async def test_each_event_of_a_message_gets_an_answer(market):
    event = {"id": "a", "values": {"acme": 1}}
    message = json.dumps(
        [event, 5, {"specversion": "1.0", "data": event}, {"id": "b", "market": "eu", "values": {}}]
    )
    [answers, none] = await market.deliver([Message(message.encode(), "default"), Message(b"[]")])
    assert [getattr(answer, "code", answer.type) for answer in answers] == [
        "price",
        "malformed",
        "price",
        "invalid",
    ]
    assert (answers[1].id, answers[2].duplicate, answers[3].market, none) == (None, True, "default", [])


INNER = {"id": "d", "market": "eu", "values": {}}
ENVELOPE = {"specversion": "1.0", "source": "/shop", "type": "period", "id": "e"}


def base64_of(value):
    return base64.b64encode(value if isinstance(value, bytes) else json.dumps(value).encode()).decode()


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ({"data": INNER, "data_base64": None}, ["d"]),
        ({"data_base64": base64_of(INNER)}, ["d"]),
        ({"data_base64": base64_of([INNER, INNER | {"id": 10**30}]), "data": None}, ["d", str(10**30)]),
        ({"data": json.dumps(INNER), "datacontenttype": "text/plain"}, ["d"]),
        (
            {"data": json.dumps(INNER), "datacontenttype": "Application/X+JSON; charset=utf-8"},
            ["JSON object"],
        ),
        ({"data": json.dumps(INNER)}, ["JSON object"]),
        ({}, ["either data or data_base64"]),
        ({"data": None}, ["either data or data_base64"]),
        ({"data": INNER, "data_base64": base64_of(INNER)}, ["either data or data_base64"]),
        *(({"data_base64": wrong}, ["not Base64"]) for wrong in ("{}", "é", "e30", 5)),
        ({"data_base64": base64_of(b"<xml/>")}, ["CloudEvent: not JSON"]),
        ({"data": [ENVELOPE, INNER]}, ["holds another", "d"]),
        ({"data_base64": base64_of(ENVELOPE | {"data": INNER})}, ["holds another"]),
    ],
)
async def test_a_cloudevent_is_its_payload_and_never_an_event_itself(engine, members, expected):
    *answers, last = await engine.submit_many([json.dumps([ENVELOPE | members, INNER | {"id": "last"}])])
    for answer, words in zip(answers, expected, strict=True):
        assert answer.id == words or (answer.code == "malformed" and words in answer.message)
    assert (last.type, await engine.markets()) == ("price", ["eu"])
    assert [a.type for a in await engine.submit_many([ENVELOPE | members])] == [a.type for a in answers]
    assert await engine.markets() == ["eu"]


@pytest.mark.parametrize(
    "values",
    [
        {np.int64(7): 1234.56, np.uint8(8): Decimal(1)},
        {"7": np.float32(1234.56)},
        {7: np.longdouble("1234.56")},
        *(pd.Series([1234.56, 1], [7, 8], kind) for kind in ("float64", "float32", "Float32", "object")),
        pd.Series({7: 1234.56}, dtype="float32").astype("category"),
        pd.Series({"7": "1234.56"}),
    ],
    ids=range(9),
)
async def test_values_may_come_from_numpy_and_pandas(engine, values):
    for id in np.arange(7, 9):
        await engine.add_buyer(id, np.float32(5000.1))
    assert (await engine.quote(values=values)).price == Decimal("1234.56")
    assert (await engine.price(np.int32(1), values=values)).price == Decimal("1234.56")
    assert (await engine.buyer(np.int64(7))).residual == Decimal("3765.54")


async def test_a_generator_may_reuse_one_series(market):
    def events(values):
        for number in (1, 2):
            values["acme"] = number
            yield {"id": number, "values": values}

    assert [decision.price for decision in await market.submit_many(events(pd.Series({"acme": 0})))] == [1, 2]


async def test_topics_and_interests_may_be_series(engine):
    await engine.add_buyer("acme", 100, interests=pd.Series({"maps": 0.1}, dtype="float32"))
    assert (
        await engine.price("d", records=1000, topics=pd.Series({"maps": 0.7}, dtype="float32"))
    ).price == 70


@pytest.mark.parametrize(
    ("values", "words"),
    [(pd.Series([1, 2], ["acme", "acme"]), "a label twice"), (pd.Series({"acme": np.nan}), "'acme'.*NaN")],
    ids=range(2),
)
async def test_a_series_with_a_repeat_or_a_gap_is_refused(market, values, words):
    with pytest.raises(Rejected, match=words):
        await market.price("d", values=values)


async def test_submit_applies_nothing_of_several_events(market):
    with pytest.raises(Rejected, match="submit_many"):
        await market.submit('[{"id": "a", "values": {}}, {"id": "b", "values": {}}]')
    assert (await market.totals()).datasets == 0


async def test_an_unknown_field_is_warned_of_once(market, caplog):
    await market.submit_many({"id": i, "values": {}, "colour": i, "size": i} for i in range(3))
    assert [message.split(",")[0] for message in caplog.messages] == [
        "ignoring unknown field 'colour'",
        "ignoring unknown field 'size'",
    ]


async def test_no_answer_shows_a_value_or_a_budget(market):
    events = [
        {"type": "buyer", "id": "b", "budget": 31337},
        {"type": "buyer", "id": "b", "budget": 313370},
        {"type": "buyer", "id": "c", "budget": -31337},
        {"id": "d", "values": {"b": "31337,5"}},
        {"id": "d", "values": {"b": 31337e10}},
        b'{"id": "d", "values": {"b": 31337',
    ]
    assert not any(b"31337" in answer.to_json() for answer in await market.submit_many(events))


async def test_python_values_are_taken_as_their_json(market):
    values = {"acme": np.float64(2.5)}
    decision = await market.price(
        "a", values=values, max_price=Decimal("1E+1"), meta={"on": date(2026, 1, 2), "n": None}
    )
    assert (decision.price, decision.meta) == (Decimal("2.5"), {"on": "2026-01-02", "n": None})


async def test_an_answer_is_a_frozen_value(market):
    decision = await market.price("a", values={"acme": 2.5}, meta={"k": 1})
    assert pickle.loads(pickle.dumps(decision)) == copy.deepcopy(decision) == decision
    assert dataclasses.replace(decision).to_json() == decision.to_json()
    assert dataclasses.asdict(decision)["revenue"] == Decimal("2.5")
    assert len({decision, await market.decision("a")}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        decision.price = 1


async def test_the_schema_takes_events_and_their_answers(engine):
    schema = json_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    is_event, is_answer = (
        jsonschema.Draft202012Validator({"$ref": f"#/$defs/{name}", "$defs": schema["$defs"]}).is_valid
        for name in ("event", "answer")
    )
    events = random_events(random.Random(1), 200, catalogue=True)
    assert all(map(is_event, events))
    assert all(
        is_answer(json.loads(answer.to_json())) for answer in await engine.submit_many([*events, b"?"])
    )
    bad = [
        {"id": "x"},
        {"id": "x", "topics": {}},
        {"id": "x", "values": {"a": "-1"}},
        {"id": "x", "type": "buyer"},
    ]
    assert not any(map(is_event, bad))
