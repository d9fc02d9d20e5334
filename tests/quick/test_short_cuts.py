"""The quick decoder and the short cut for stretches give just what the plain ways would."""

import json
import random

import msgspec
import pytest

from datapricer import Engine, Message, StateReader
from datapricer.events import limits, parsing
from datapricer.events.quick import decode_usual
from datapricer.ledger import batch, checkpoints, ledger
from odd_logs import odd_log

BUYERS = [{"type": "buyer", "id": f"b{number}", "budget": 900} for number in range(40)]


@pytest.fixture
def taken(monkeypatch):
    """For each stretch that was tried, its type and how many of its events the short cut took."""
    real, counts = batch.apply_stretch, []

    def apply_stretch(market, events):
        answered = real(market, events)
        counts.append((events[0].type, len(answered.answers) if answered else 0))
        return answered

    monkeypatch.setattr(batch, "apply_stretch", apply_stretch)
    return counts


def fields_of(parsed):
    if not isinstance(parsed, msgspec.Struct):
        return parsed
    return parsed.type, parsed.market, parsed.id, parsed.time, parsed.meta, parsed.refusal, parsed.content()


@pytest.mark.parametrize("seed", range(3))
def test_the_quick_decoder_agrees_with_the_parser(seed, monkeypatch):
    rng = random.Random(seed)
    lines = odd_log(rng, 1500)
    markets = [rng.choice([None] * 9 + ["eu"]) for _ in lines]
    assert 0.3 < sum(map(bool, decode_usual(lines, markets))) / len(lines) < 1
    quickly, counts = parsing.parse_messages(lines, markets)
    monkeypatch.setattr(parsing, "decode_usual", lambda messages, _: [None] * len(messages))
    plainly, plain_counts = parsing.parse_messages(lines, markets)
    assert (list(map(fields_of, quickly)), counts) == (list(map(fields_of, plainly)), plain_counts)


@pytest.mark.parametrize(
    "text",
    [
        b'{"id": 7, "values": {"a": 1}, "min_price": null, "max_price": "9.5", "meta": {"k": [1]}}',
        b'{"id": "d", "records": 5, "topics": {"b": 1, "a": 0.5}, "time": 1700000000, "market": "eu"}',
        b'{"buyer": 7, "dataset": 8, "id": "p", "type": "purchase"}',
    ],
)
def test_common_spellings_are_decoded_quickly(text):
    [event] = decode_usual([text], [None])
    assert event.text == text


@pytest.mark.parametrize("name", ["text", "refusal", "min_price_micros"])
@pytest.mark.parametrize("value", [None, "x", 5])
def test_a_sender_cannot_set_what_is_not_on_the_wire(name, value):
    text = json.dumps({"id": "d", "values": {}, name: value}).encode()
    assert decode_usual([text], [None]) == [None]


def stretch_log(rng):
    def value():
        return rng.choice([0, 1, 50, 0.00005, round(rng.uniform(0, 80), 2), rng.uniform(0, 80)])

    events = list(BUYERS)
    for stretch in range(12):
        events.append({"type": "settings", "id": stretch, "tick": rng.choice([0.000001, 0.01, 5])})
        events.append({"type": "period", "id": stretch})
        oddness = rng.choice([0, 0, 0.03])
        for number in range(rng.choice([30, 90])):
            names = rng.sample([buyer["id"] for buyer in BUYERS], rng.choice([0, 1, 12, 32]))
            event = {"id": f'{stretch} "{number}\n😀', "values": {name: value() for name in names}}
            event |= rng.choice([{}] * 5 + [{"meta": {"n": number}}, {"meta": {}}, {"max_price": 7.5}])
            if stretch % 4 == 3:
                event |= {"min_price": 6, "max_price": rng.choice([7, 60])}
            odd = [{"id": events[-1]["id"]}, {"minPrice": 1}, {"priced_with": {"policy": "monopoly"}}]
            odd += [{"values": {"b0": amount}} for amount in (0.0000025, 10**12, "999999999999.999999", -1)]
            odd += [{"values": {"nobody": 1}}, {"values": {buyer["id"]: 3 for buyer in BUYERS}}]
            events.append(event | rng.choice(odd) if rng.random() < oddness else event)
    return events


@pytest.mark.parametrize("policy", [None, "balance"])
@pytest.mark.parametrize("seed", range(3))
async def test_stretches_get_the_answers_and_the_state_of_single_events(
    policy, seed, taken, state, monkeypatch
):
    monkeypatch.setattr(checkpoints, "_WORK_PER_COST", 0)  # so that `verify` compares the markets too
    monkeypatch.setattr(ledger, "_ROUND_BYTES", 30_000)
    events = stretch_log(random.Random(seed))
    async with Engine(policy=policy) as engine:
        expected = [(await engine.submit_many([event]))[0].to_json() for event in events]
    assert not taken
    async with Engine(state, policy=policy) as engine:
        answers = await engine.submit_many(events[:1]) + await engine.submit_many(events[1:])
    assert [answer.to_json() for answer in answers] == expected
    assert {kind for kind, count in taken if count} == {"buyer", "dataset"}
    with StateReader(state) as reader:
        assert list(reader.verify()) == []
        assert list(reader.answers()) == [
            a.to_json() for a in answers if a.type != "rejected" and not a.duplicate
        ]


async def test_a_total_past_64_bits_is_written_exactly_in_a_stretch(state, taken):
    async with Engine(state) as engine:
        for buyer in range(9):
            await engine.add_buyer(buyer, 10**12)
        for period in range(2):
            await engine.price(f"all {period}", values=dict.fromkeys(range(9), 10**12))
            await engine.start_period(period)
        answers = await engine.submit_many({"id": id, "values": {0: 0.000001}} for id in range(30))
    assert taken == [("dataset", 30)]
    assert f"{answers[-1].total_revenue}" == "18000000000000.00003"


@pytest.mark.parametrize(("limit", "most"), [("MAX_BUYERS", 30), ("MAX_BUDGETS_MICROS", 30 * 900 * 10**6)])
async def test_a_stretch_of_buyers_is_taken_up_to_a_limit(state, limit, most, monkeypatch):
    monkeypatch.setattr(limits, limit, most)
    async with Engine(state) as engine:
        await engine.submit(BUYERS[0])
        answers = await engine.submit_many(BUYERS[1:])
    assert [answer.type for answer in answers] == ["applied"] * 29 + ["rejected"] * 10


@pytest.mark.parametrize("round_bytes", [500, 2**17])
async def test_strict_stops_between_two_stretches(state, round_bytes, monkeypatch):
    monkeypatch.setattr(ledger, "_ROUND_BYTES", round_bytes)
    events = [*BUYERS, {"id": "odd"}, *({"id": id, "values": {"b0": 1}} for id in range(60))]
    async with Engine(state) as engine:
        groups = await engine.deliver([Message(json.dumps(event)) for event in events], strict=True)
        assert [answer.type for [answer] in groups] == ["applied"] * 40 + ["rejected"]
        assert (await engine.totals()).events == 40


@pytest.mark.parametrize("field", ["meta", "priced_with"])
async def test_a_number_that_is_too_long_is_refused_wherever_it_stands(engine, field):
    [answer] = await engine.submit_many(
        b'{"id": "d", "values": {}, "%s": {"n": %s}}' % (field.encode(), b"9" * 1001)
    )
    assert answer.message == "a number may have at most 1,000 digits"


async def test_one_long_message_is_taken_in_short_stretches(state, taken):
    async with Engine(state) as engine:
        await engine.submit(BUYERS[0])
        answers = await engine.submit_many(json.dumps([{"id": id, "values": {}} for id in range(1100)]))
    assert [count for _, count in taken] == [512, 512, 76]
    assert [answer.seq for answer in answers] == list(range(2, 1102))
