"""An accepted event's answer as a line of JSON, the same as `to_json` would give; and a price read back."""

import re
from collections.abc import Sequence
from itertools import accumulate, count, repeat
from typing import TypeAlias

import msgspec
import numpy as np
from msgspec import UNSET, Raw, Struct, UnsetType

from ..events.answers import with_meta
from ..events.money import EXACT_AS_FLOAT_MICROS, MICROS, to_text
from ..events.types import Event
from ..kernel.compiler import Ints
from .effects import Effect, Priced
from .market import Market

_Number: TypeAlias = int | float | Raw

# No id or meta can pass for these fields: quotes are escaped in the one, and the other comes later.
_PRICE = rb',"seq":\d+,"price":(?:(\d+)\.?(\d*)|null),'
_ANY_PRICE = re.compile(_PRICE)
_REPORTED_PRICE = re.compile(
    _PRICE + rb'"revenue":0,"buyers":0,"total_revenue":[\d.]+,'
    rb'"reason":"\w+","policy":"\w+","expected_revenue":[\d.]++(?!,"sales":"assumed")'
)


class _PriceAnswer(Struct, tag_field="type", tag="price", omit_defaults=True, gc=False):
    market: str
    id: str
    seq: int
    price: _Number | None
    revenue: _Number
    buyers: int
    total_revenue: _Number
    reason: str
    policy: str
    expected_revenue: _Number | None = None
    sales: str | None = None
    dataset: str | None = None
    previous: _Number | UnsetType | None = UNSET


class _AppliedAnswer(Struct, tag_field="type", tag="applied", gc=False):
    market: str
    id: str
    seq: int
    event: str


_encode = msgspec.json.Encoder().encode


def _number(micros: int) -> _Number:
    """What msgspec writes as `to_text(micros)`. It writes a float far faster than Python would."""
    if not 100 <= micros < EXACT_AS_FLOAT_MICROS:
        return Raw(to_text(micros)) if micros else 0
    return micros / MICROS if micros % MICROS else micros // MICROS


def write_answer(market: Market, event: Event, effect: Effect) -> bytes:
    """The event must be the market's latest."""
    counters = market.counters
    if type(effect) is Priced:
        answer = _PriceAnswer(
            event.market,
            event.id,
            counters.seq,
            _number(effect.price_micros) if effect.price_micros else None,
            _number(effect.revenue_micros),
            effect.payers,
            _number(counters.revenue_micros),
            effect.reason,
            effect.policy,
        )
        if effect.reported or effect.estimated:
            answer.expected_revenue = _number(effect.expected_micros)
        if effect.estimated:
            answer.sales = "reported" if effect.reported else "assumed"
        if effect.previous_micros is not None:
            answer.dataset = event.subject()
            answer.previous = _number(effect.previous_micros) if effect.previous_micros else None
        text = _encode(answer)
    else:
        text = _encode(_AppliedAnswer(event.market, event.id, counters.seq, event.type))
    return text if event.meta is None else with_meta(text, event.meta)


def _numbers(micros: Ints) -> list[_Number]:
    """`_number` for each."""
    if np.count_nonzero((micros >= EXACT_AS_FLOAT_MICROS) | ((micros > 0) & (micros < 100))):
        return list(map(_number, micros.tolist()))
    numbers = (micros / MICROS).astype(object)
    whole = micros % MICROS == 0
    numbers[whole] = (micros[whole] // MICROS).astype(object)
    listed: list[_Number] = numbers.tolist()
    return listed


def write_prices_by_column(
    market: str,
    policy: str,
    *,
    ids: list[str],
    first_seq: int,
    prices_micros: Ints,
    revenues_micros: Ints,
    payers: list[int],
    earlier_revenue_micros: int,
    reasons: Sequence[str],
) -> list[bytes]:
    """`write_answer` for consecutive datasets whose sales are assumed and whose values are exact."""
    prices = [price or None for price in _numbers(prices_micros)]
    revenues = _numbers(revenues_micros)
    if earlier_revenue_micros < EXACT_AS_FLOAT_MICROS:
        totals = _numbers(revenues_micros.cumsum() + earlier_revenue_micros)
    else:  # over many periods, a total outgrows 64 bits
        totals = [_number(earlier_revenue_micros + gain) for gain in accumulate(revenues_micros.tolist())]
    seqs = count(first_seq)
    answers = map(
        _PriceAnswer, repeat(market), ids, seqs, prices, revenues, payers, totals, reasons, repeat(policy)
    )
    return list(map(_encode, answers))


def write_applied_by_column(market: str, kind: str, ids: list[str], first_seq: int) -> list[bytes]:
    return list(map(_encode, map(_AppliedAnswer, repeat(market), ids, count(first_seq), repeat(kind))))


def stored_price(answer: bytes) -> int | None:
    """In a stored price answer, with 0 for no price. None if it is no such answer."""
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
