"""An accepted event's answer as a line of JSON, the same as `to_json` would give; and a price read back."""

import re

import orjson

from ..events.answers import closing
from ..events.money import to_json_number
from ..events.types import Event
from .effects import Effect, Priced
from .market import Market

# No id or meta can pass for these fields: quotes are escaped in the one, and the other comes later.
_PRICE = rb',"seq":\d+,"price":(?:(\d+)\.?(\d*)|null),'
_ANY_PRICE = re.compile(_PRICE)
_REPORTED_PRICE = re.compile(
    _PRICE + rb'"revenue":0,"buyers":0,"total_revenue":[\d.]+,'
    rb'"reason":"\w+","policy":"\w+","expected_revenue":[\d.]++(?!,"sales":"assumed")'
)


def write_answer(market: Market, event: Event, effect: Effect) -> bytes:
    """The event must be the market's latest."""
    counters = market.counters
    answer: dict[str, object]
    if type(effect) is Priced:
        answer = {
            "type": "price",
            "market": event.market,
            "id": event.id,
            "seq": counters.seq,
            "price": to_json_number(effect.price_micros) if effect.price_micros else None,
            "revenue": to_json_number(effect.revenue_micros),
            "buyers": effect.payers,
            "total_revenue": to_json_number(counters.revenue_micros),
            "reason": effect.reason,
            "policy": effect.policy,
        }
        if effect.reported or effect.estimated:
            answer["expected_revenue"] = to_json_number(effect.expected_micros)
        if effect.estimated:
            answer["sales"] = "reported" if effect.reported else "assumed"
    else:
        answer = {
            "type": "applied",
            "market": event.market,
            "id": event.id,
            "seq": counters.seq,
            "event": event.type,
        }
    text = orjson.dumps(answer)
    return text if event.meta is None else text[:-1] + closing(event.meta)


def stored_price(answer: bytes) -> int | None:
    """In a dataset's stored answer, with 0 for no price. None if it is no such answer."""
    return _price_by(_ANY_PRICE, answer)


def reported_price(answer: bytes) -> int | None:
    """`stored_price`, but None also if the dataset's sales were assumed."""
    return _price_by(_REPORTED_PRICE, answer)


def _price_by(pattern: re.Pattern[bytes], answer: bytes) -> int | None:
    found = pattern.match(answer, answer.find(b',"seq":'))
    if not found:
        return None
    whole, part = found.groups()
    return int(whole + part.ljust(6, b"0")) if whole else 0
