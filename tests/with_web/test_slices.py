"""A long message over HTTP is worked through in slices, and gets the answers that it would get whole."""

import json
import random

import pytest

from datapricer import Engine
from datapricer.events import limits, slices
from datapricer.ledger import slicing, turns
from odd_logs import odd_log
from web import SHOP, hosted

AWKWARD = ['"', "\\", '\\"', "],[", "},{", ",", "]", "é", "\n", " "]


def random_value(rng, depth=0):
    kind = rng.randrange(4 if depth < 3 else 2)
    if kind == 0:
        return rng.choice([None, 1.5, 7, True])
    if kind == 1:
        return "".join(rng.choices(AWKWARD, k=rng.randrange(5)))
    items = [random_value(rng, depth + 1) for _ in range(rng.randrange(4))]
    return items if kind == 2 else {str(random_value(rng, 3)): item for item in items}


@pytest.mark.parametrize("seed", range(20))
def test_the_slices_of_an_array_hold_its_items(seed):
    rng = random.Random(seed)
    items = [random_value(rng) for _ in range(200)]
    mark = "\ufeff" if seed == 0 else ""
    message = f"{mark} {json.dumps(items, indent=rng.choice([None, 1]), ensure_ascii=seed % 2)}\n".encode()
    found, start = [], slices.first_start(message)
    while start is not None:
        part = slices.slice_at(message, start, rng.randint(1, 100))
        found.append(json.loads(part.array(message)))
        start = part.stop and part.stop + 1
    assert [item for part in found for item in part] == items
    assert len(found) > 10
    assert all(found)


@pytest.fixture
def small_slices(monkeypatch):
    monkeypatch.setattr(slicing, "_SLICE_BYTES", 700)
    monkeypatch.setattr(slicing, "_SLICE_EVENTS", 5)
    monkeypatch.setattr(turns, "TURN_US", 0)  # so a turn has one event


async def sliced_and_whole(message, state=None):
    async with Engine(state, shared=bool(state)) as engine, hosted(engine) as api, Engine() as whole:
        reply = await api.post("events", content=message)
        answers = await whole.submit_many([message], market="default")
        assert await engine.totals() == await whole.totals()
    return reply, [answer.to_json() for answer in answers]


def is_json(line):
    try:
        json.dumps(json.loads(line), ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        return False
    return True


@pytest.mark.parametrize("seed", range(4))
async def test_an_array_gets_the_same_answers_however_it_is_sliced(small_slices, seed, state):
    lines = [line for line in odd_log(random.Random(seed), 300) if is_json(line)]
    message = b"[%s]" % b" ,\n".join(line if type(line) is bytes else line.encode() for line in lines)
    reply, answers = await sliced_and_whole(message, state if seed % 2 else None)
    assert len(answers) > 200
    assert reply.content == b"[%s]" % b",".join(answers)


@pytest.mark.parametrize("key", ['"specversion"', r'"\u0073pecversion"'])
async def test_the_array_in_a_cloud_event_is_sliced_too(small_slices, key):
    events = [*SHOP, *({"id": n, "values": {"larkfield": 1}} for n in range(40))]
    reply, answers = await sliced_and_whole(f'{{{key}: "1.0", "data": {json.dumps(events)}}}'.encode())
    assert (len(answers), reply.content) == (43, b"[%s]" % b",".join(answers))


@pytest.mark.parametrize(
    "ending",
    ["", ",]", ",,1]", "]]", "],[1]", ',"\\ud800"]', ',{"id":]', ",1" * 60 + "]", "," + " " * 2000 + "]"],
    ids=lambda ending: ending[:12],
)
async def test_a_fault_at_the_end_of_an_array_rejects_all_of_it(small_slices, ending, monkeypatch):
    for module in ("limits", "messages"):
        monkeypatch.setattr(f"datapricer.events.{module}.MAX_MESSAGE_EVENTS", 100)
    start = json.dumps([{"id": n, "values": {}} for n in range(limits.MAX_MESSAGE_EVENTS // 2)])[:-1]
    reply, [answer] = await sliced_and_whole((start + ending).encode())
    assert reply.status_code in (400, 413)
    assert reply.content == answer
