"""A quote for a dataset that someone describes in a form. Whatever is left out of it is said."""

from collections.abc import Container
from decimal import Decimal
from typing import Annotated, NamedTuple

import orjson
from msgspec import Meta, Struct
from starlette.responses import Response

from datapricer import Rejected

from ...logs.advice import in_words
from ...logs.cells import clean
from ..replies import json_reply
from ..site import Call
from .forms import body_of, read_amounts

_ROWS, _TOPICS, _MOST_ROWS = 25, 1000, 10_000


class _Form(Struct):
    """As it was typed. Each row is a buyer and her value, or a topic and its precision."""

    rows: Annotated[list[tuple[str, str]], Meta(max_length=_MOST_ROWS)]
    by_topic: bool = False
    records: str = ""
    floor: str = ""
    cap: str = ""

    def labels(self) -> tuple[str, str]:
        return ("Topic", "Precision") if self.by_topic else ("Buyer", "Value")


class _Row(NamedTuple):
    number: int
    name: str
    amount: str


def _rows(form: _Form, known: Container[str]) -> list[_Row]:
    """A name is trimmed, unless the market has it just so."""
    noun, _ = form.labels()
    rows: dict[str, _Row] = {}
    for number, (typed, amount) in enumerate(form.rows, 1):
        name = typed if typed in known else clean(typed)
        if not name and clean(amount):
            raise Rejected("invalid", f"{noun} {number} is empty")
        if name in rows:
            raise Rejected("invalid", f"{noun} {number} is the same as in row {rows[name].number}")
        if name:
            rows[name] = _Row(number, name, clean(amount))
    return list(rows.values())


def _event(form: _Form, rows: list[_Row]) -> bytes:
    _, measure = form.labels()
    if not rows:
        raise Rejected("invalid", f"{measure} 1 is empty; fill in at least one")
    typed = {f"{measure} {row.number}": row.amount for row in rows}
    if form.by_topic:
        typed["Records"] = form.records
    limits = {"Lowest price": form.floor, "Highest price": form.cap}
    amounts = read_amounts(typed | {label: text for label, text in limits.items() if clean(text)})
    floor, cap = amounts.get("Lowest price"), amounts.get("Highest price")
    if floor is not None and cap is not None and floor > cap:
        raise Rejected("invalid", "Lowest price is above the highest")

    by_name = {row.name: amounts[f"{measure} {row.number}"] for row in rows}
    event: dict[str, object] = {"id": "quote", "min_price": floor, "max_price": cap}
    event |= {"topics": by_name, "records": amounts["Records"]} if form.by_topic else {"values": by_name}
    return orjson.dumps(event, _as_text)


def _as_text(amount: Decimal) -> str:
    return f"{amount:f}"


async def topics(call: Call) -> Response:
    return json_reply({"topics": sorted(await call.site.browser.topics(call.market, _TOPICS))})


async def preview(call: Call) -> Response:
    browser, form = call.site.browser, body_of(call, _Form)
    names = [spelling for name, _ in form.rows for spelling in (name, clean(name))]
    known = await browser.counting(call.market, names, of_topics=form.by_topic)
    rows = _rows(form, known)
    filled = [row for row in rows if row.amount]
    idle = "no buyer has an interest in it" if form.by_topic else "she is inactive"
    left_out = {
        f"it has no {form.labels()[1].lower()}": [row.name for row in rows if not row.amount],
        idle: [row.name for row in filled if not known.get(row.name)],
    }

    start = call.number("cursor", 0, range(2**31))
    quote, found = await browser.preview(_event(form, filled), call.market, range(start, start + _ROWS + 1))
    return json_reply(
        {
            "quote": quote,
            "payments": found.payments[:_ROWS],
            "next": str(start + _ROWS) if len(found.payments) > _ROWS else None,
            "curve": found.curve,
            "grounds": found.grounds,
            "left_out": [f"Left out, as {why}: {in_words(own)}." for why, own in left_out.items() if own],
        }
    )
