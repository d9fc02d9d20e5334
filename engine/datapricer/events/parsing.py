"""From a JSON value to an event, or to the reason that it is none.

A field that is null counts as left out.
"""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import orjson

from ..policies import POLICIES
from ..policies.forecast.outlook import History, Sketch
from .answers import Rejection
from .errors import Rejected, quoted
from .limits import DEFAULT_MARKET, MARKET_PATTERN, MAX_AMOUNT_MICROS, MAX_ID_CHARS, MAX_NESTING
from .messages import TOO_DEEP, decode, encode
from .money import to_float, to_micros, to_text
from .runs import BuyerUpdate, Dataset, Event, NewBuyer, Period, Settings, Terms, TopUp, Values
from .values import values_to_micros

Fields: TypeAlias = dict[str, Any]
Head: TypeAlias = tuple[str, str, Fields | None, bytes]

_MARKET = re.compile(MARKET_PATTERN)


def _required(fields: Fields, name: str) -> Any:
    value = fields.get(name)
    if value is None:
        raise Rejected("invalid", f"{name}: is missing")
    return value


def _object(value: Any, where: str) -> Fields:
    if type(value) is not dict:
        raise Rejected("invalid", f"{where}: must be an object")
    return value


def _name(fields: Fields, where: str) -> str:
    name = fields.get(where)
    if type(name) is not str:
        if type(_required(fields, where)) is not int:
            raise Rejected("invalid", f"{where}: must be a string or an integer")
        name = str(name)
    if not name:
        raise Rejected("invalid", f"{where}: must not be empty")
    if len(name) > MAX_ID_CHARS:
        raise Rejected("too_large", f"{where}: may have at most {MAX_ID_CHARS} characters")
    return name


def _market(fields: Fields, given: str | None) -> str:
    market = fields.get("market")
    if market is None:
        market = DEFAULT_MARKET if given is None else given
    if market != DEFAULT_MARKET and not (type(market) is str and _MARKET.fullmatch(market)):
        raise Rejected("invalid", "market: must be 1 to 64 letters, digits, '_' or '-'")
    if given is not None and market != given:
        raise Rejected("invalid", f"market: the event names {quoted(market)} but was sent to {quoted(given)}")
    return market


def _factors(value: Any, where: str) -> dict[str, float]:
    """Interests or topics, in name order and without zeros."""
    factors = {}
    for topic, raw in sorted(_object(value, where).items()):
        plain = type(raw) is float and 0 < raw < math.inf
        if factor := raw if plain else to_float(raw, f"{where}[{quoted(topic)}]"):
            factors[topic] = factor
    return factors


def parse_history(given: Any) -> History:
    listed = _object(given, "history").get("values")
    if type(listed) is not list:
        raise Rejected("invalid", "history: needs values, an array with each earlier dataset's values")
    datasets = len(listed) if given.get("datasets") is None else given["datasets"]
    if type(datasets) is not int or not len(listed) <= datasets < 2**31:
        raise Rejected("invalid", "history: datasets must be a whole number, and no fewer than it lists")
    numbers: dict[str, int] = {}
    sketch = Sketch()
    for values in listed:
        values = dict(sorted(_object(values, "history: each of its values").items()))
        buyers = [numbers.setdefault(buyer, len(numbers)) for buyer in values]
        sketch.add(np.array(buyers, np.int64), values_to_micros(values))
    sketch.datasets = datasets if listed else 0
    history, names = sketch.history(), list(numbers)
    # Only the buyers who are left, in name order, so that its stored form reads back the same.
    kept = sorted(np.unique(history.buyers).tolist(), key=names.__getitem__)
    renumbered = np.zeros(len(names), np.int32)
    renumbered[kept] = np.arange(len(kept))
    return replace(history, buyers=renumbered[history.buyers], names=[names[number] for number in kept])


def parse_terms(fields: Fields) -> Terms:
    policy, tick = fields.get("policy"), fields.get("tick")
    if policy is not None and not (type(policy) is str and policy in POLICIES):
        raise Rejected("invalid", f"policy: {quoted(str(policy))} is not one of {', '.join(POLICIES)}")
    if tick is not None:
        tick = to_micros(tick, "tick")
        if not tick:
            raise Rejected("invalid", "tick: must be at least 0.000001")
    seed, history = fields.get("seed"), fields.get("history")
    if seed is not None and not (type(seed) is int and 0 <= seed < 2**63):
        raise Rejected("invalid", "seed: must be a whole number from 0 to 2^63 - 1")
    return Terms(policy, tick, seed, None if history is None else parse_history(history))


def _dataset(head: Head, fields: Fields) -> Dataset:
    get = fields.get
    values, records, topics = get("values"), get("records"), get("topics")
    floor, cap, terms = get("min_price"), get("max_price"), get("priced_with")
    if values is None and topics is None:
        hint = ' (is "type" missing?)' if "budget" in fields or "buyer" in fields else ""
        raise Rejected("invalid", f"a dataset needs values, or records and topics{hint}")
    if topics is None:
        listed = _object(values, "values")
        values, topics = Values(listed, values_to_micros(listed)), {}
    elif values is None:
        records, topics = _required(fields, "records"), _factors(topics, "topics")
    else:
        raise Rejected("invalid", "a dataset takes values or topics, not both")
    floor = 0 if floor is None else to_micros(floor, "min_price")
    cap = MAX_AMOUNT_MICROS if cap is None else to_micros(cap, "max_price")
    if floor > cap:
        raise Rejected("invalid", "min_price: is above max_price")
    records = None if records is None else to_float(records, "records")
    terms = None if terms is None else parse_terms(_object(terms, "priced_with"))
    return Dataset(*head, values, records, topics, floor, cap, terms)


def _buyer(head: Head, fields: Fields) -> NewBuyer:
    interests = fields.get("interests")
    budget = to_micros(_required(fields, "budget"), "budget")
    return NewBuyer(*head, budget, {} if interests is None else _factors(interests, "interests"))


def _top_up(head: Head, fields: Fields) -> TopUp:
    return TopUp(*head, _name(fields, "buyer"), to_micros(_required(fields, "amount"), "amount"))


def _buyer_update(head: Head, fields: Fields) -> BuyerUpdate:
    budget, interests, active = fields.get("budget"), fields.get("interests"), fields.get("active")
    if active is not None and type(active) is not bool:
        raise Rejected("invalid", "active: must be true or false")
    budget = None if budget is None else to_micros(budget, "budget")
    interests = None if interests is None else _factors(interests, "interests")
    return BuyerUpdate(*head, _name(fields, "buyer"), budget, interests, active)


_COMMON = frozenset({"type", "id", "market", "time", "meta"})
_TYPES: dict[str, tuple[Callable[[Head, Fields], Event], frozenset[str]]] = {
    "dataset": (_dataset, _COMMON | {"values", "records", "topics", "min_price", "max_price", "priced_with"}),
    "buyer": (_buyer, _COMMON | {"budget", "interests"}),
    "top_up": (_top_up, _COMMON | {"buyer", "amount"}),
    "buyer_update": (_buyer_update, _COMMON | {"buyer", "budget", "interests", "active"}),
    "period": (lambda head, _: Period(*head), _COMMON),
    "settings": (
        lambda head, fields: Settings(*head, parse_terms(fields)),
        _COMMON | {"policy", "tick", "seed", "history"},
    ),
}


def _check_tree(value: Any, where: str | None, depth: int = 2) -> None:
    """Refuse deep nesting; and NaN too, in a field (`where`) that must be written out again."""
    if type(value) is dict or type(value) is list:
        if depth > MAX_NESTING:
            raise Rejected("too_large", f"{where}: {TOO_DEEP}" if where else TOO_DEEP)
        for item in value.values() if type(value) is dict else value:
            _check_tree(item, where, depth + 1)
    elif where and type(value) is float and not math.isfinite(value):
        raise Rejected("invalid", f"{where}: holds NaN or infinity, which JSON cannot carry")


def _meta(fields: Fields) -> Fields | None:
    meta = fields.get("meta")
    if meta is not None:
        _check_tree(_object(meta, "meta"), "meta")
    return meta


_PLAIN = frozenset({"type", "id", "time", "market", "values"})


def _plain(fields: Fields, data: bytes, market: str | None) -> Dataset | None:
    """A short cut for the commonest event: listed values and nothing to think twice about."""
    id, values = fields.get("id"), fields["values"]
    if not (
        type(id) is str
        and 0 < len(id) <= MAX_ID_CHARS
        and type(values) is dict
        and type(fields.get("time", "")) is str
        and fields.get("type", "dataset") == "dataset"
    ):
        return None
    market = DEFAULT_MARKET if market is None and "market" not in fields else _market(fields, market)
    listed = Values(values, values_to_micros(values))
    return Dataset(market, id, None, data, listed, None, {}, 0, MAX_AMOUNT_MICROS, None)


def parse(
    fields: Any, data: bytes | None, market: str | None, ignore: Callable[[str, Event], None] | None = None
) -> Event:
    """Check an event whose JSON is `data`, if known. `ignore` hears of each unknown field."""
    if type(fields) is not dict:
        if type(fields) is Rejected:
            raise fields
        _check_tree(fields, None, 1)
        raise Rejected("malformed", "an event must be a JSON object")
    try:
        if (
            data
            and "values" in fields
            and _PLAIN.issuperset(fields)
            and (plain := _plain(fields, data, market))
        ):
            return plain
        kind = fields.get("type")
        kind = "dataset" if kind is None else kind
        if type(kind) is not str or kind not in _TYPES:
            raise Rejected("invalid", f"type: {quoted(str(kind))} is not one of {', '.join(_TYPES)}")
        build, known = _TYPES[kind]
        if type(fields.get("time", "")) is not str:
            _check_tree(fields["time"], "time")
        event = build((_market(fields, market), _name(fields, "id"), _meta(fields), data or b""), fields)
    except (Rejected, RecursionError):
        _check_tree(fields, None, 1)  # too deep is too deep, whichever field it is in
        raise
    if not known.issuperset(fields) or "priced_with" in fields:
        for name in fields:
            if name not in known or name == "priced_with":
                _check_tree(fields[name], None)
            if name not in known and ignore:
                ignore(name, event)
        # Not stored, or a later release that knows the name would read history differently.
        fields, data = {name: fields[name] for name in fields if name in known}, None
    if data is None:
        event.data = encode(fields)
    return event


def parse_stored(data: bytes, market: str) -> Event:
    return parse(decode(data), data, market)


def impose(terms: Terms, dataset: Dataset) -> None:
    """Override a dataset's settings, in its stored form too, so that the journal explains its price."""
    dataset.priced_with = terms = terms.over(dataset.priced_with) if dataset.priced_with else terms
    tick = terms.tick_micros and to_text(terms.tick_micros)
    history = terms.history and orjson.Fragment(terms.history.json)
    fields = {"policy": terms.policy, "tick": tick, "seed": terms.seed, "history": history}
    stored = orjson.dumps({name: value for name, value in fields.items() if value is not None})
    dataset.data = b'%s,"priced_with":%s}' % (
        dataset.data.rstrip()[:-1],
        stored,
    )  # of two equal keys, the later counts


def rejection(error: Rejected, fields: Any, market: str | None) -> Rejection:
    """The answer to a refused event, with whatever of its market, id and meta is sound."""

    def sound(read: Callable[..., Any], *args: Any) -> Any:
        try:
            return read(*args)
        except Rejected:
            return None

    fields = fields if type(fields) is dict else {}
    home = sound(_market, fields if market is None else {}, market) or DEFAULT_MARKET
    return Rejection(home, sound(_name, fields, "id"), error.code, error.message, sound(_meta, fields))
