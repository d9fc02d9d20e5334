"""Odd input to the console's own routes is refused or answered, and is never the server's fault."""

import pytest

from web import ODD_IDS, SHOP, hosted

EVENTS = [
    {"type": "settings", "id": "live", "sales": "reported", "policy": "demand"},
    *SHOP,
    *({"id": number, "list_price": 5} for number in range(30)),
]
CURSORS = ["[1,2]", '["a",2]', f"[{2**63 - 1},0]", f"[{2**63},1]", "[-1,1]", '["\\ud800",1]', "[1.5,1]"]
TEXTS = [*ODD_IDS, *CURSORS, "", "0", "-1", "9" * 40, "1e400", "NaN", "a\0bcd", '"""', "x" * 2000]
PROPOSAL = {"dataset": "1", "action": "policy", "changes": 0, "present": 5, "price": 5, "reason": "listed"}


@pytest.fixture
async def api(engine):
    await engine.submit_many(EVENTS)
    async with hosted(engine) as client:
        yield client


@pytest.mark.parametrize(
    ("route", "name"),
    [
        *(("catalogue", name) for name in ("find", "sort", "descending", "cursor")),
        ("catalogue.csv", "find"),
        ("review", "cursor"),
        ("datasets/1", "cursor"),
        ("buyers/larkfield", "cursor"),
        ("buyers/larkfield", "holds"),
    ],
)
async def test_any_text_in_a_query(api, route, name):
    for text in TEXTS:
        reply = await api.request("GET", f"/console/default/{route}", params={name: text})
        assert reply.status_code in (200, 422), text


async def test_any_text_in_a_form(api):
    for number, text in enumerate(TEXTS):
        bodies = [
            ("propose", {"dataset": text, "action": "delist"}),
            ("propose", {"dataset": "1", "action": "set", "price": text}),
            ("preview", {"rows": [[text, "5"]]}),
            ("preview", {"rows": [["larkfield", text]], "cap": text}),
            ("preview", {"rows": [[text, "1"]], "by_topic": True, "records": text}),
            ("apply", {"id": f"a{number:023}", "proposals": [PROPOSAL | {"dataset": text}]}),
            ("apply", {"id": f"b{number:023}", "proposals": [PROPOSAL | {"price": text}]}),
        ]
        for route, body in bodies:
            reply = await api.request("POST", f"/console/default/{route}", json=body)
            assert reply.status_code < 500, body
