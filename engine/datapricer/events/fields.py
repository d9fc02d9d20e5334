"""What each field of an event must be. A field that is null counts as left out."""

import math
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from .errors import Rejected, quoted
from .history import History, Sketch
from .limits import DEFAULT_MARKET, MAX_AMOUNT_MICROS, MAX_ID_CHARS, MAX_NESTING, is_market
from .messages import TOO_DEEP
from .money import to_float, to_micros
from .registry import MAX_UNCERTAINTY, POLICY_NAMES, SalesMode
from .runs import BuyerUpdate, Factors, Fields, Settings, Terms, TopUp
from .values import values_to_micros


def required(value: Any, where: str) -> Any:
    if value is None:
        raise Rejected("invalid", f"{where}: is missing")
    return value


def an_object(value: Any, where: str) -> Fields:
    if type(value) is not dict:
        raise Rejected("invalid", f"{where}: must be an object")
    return value


def name(value: object, where: str = "id") -> str:
    if type(value) is not str:
        if type(required(value, where)) is not int:
            raise Rejected("invalid", f"{where}: must be a string or an integer")
        value = str(value)
    if not value:
        raise Rejected("invalid", f"{where}: must not be empty")
    if len(value) > MAX_ID_CHARS:
        raise Rejected("too_large", f"{where}: may have at most {MAX_ID_CHARS} characters")
    return value


def market(named: Any, given: str | None) -> str:
    """`given` is the transport's."""
    given = str.__str__(given) if isinstance(given, str) else given  # an enum's member prints as its name
    home = (DEFAULT_MARKET if given is None else given) if named is None else named
    if home != DEFAULT_MARKET and not (type(home) is str and is_market(home)):
        raise Rejected("invalid", "market: must be 1 to 64 letters, digits, '_' or '-'")
    if given is not None and home != given:
        raise Rejected("invalid", f"market: the event names {quoted(home)} but was sent to {quoted(given)}")
    return home


def tree(value: Any, where: str | None, depth: int = 2) -> None:
    """Refuse deep nesting; and NaN too, in a field (`where`) that must be written out again."""
    if type(value) is dict or type(value) is list:
        if depth > MAX_NESTING:
            raise Rejected("too_large", f"{where}: {TOO_DEEP}" if where else TOO_DEEP)
        for item in value.values() if type(value) is dict else value:
            tree(item, where, depth + 1)
    elif where and type(value) is float and not math.isfinite(value):
        raise Rejected("invalid", f"{where}: holds NaN or infinity, which JSON cannot carry")


def meta(value: Fields | None) -> Fields | None:
    if value is not None:
        tree(an_object(value, "meta"), "meta")
    return value


def factors(value: Any, where: str) -> Factors:
    """Interests or topics, in name order and without zeros."""
    found = {}
    for topic, raw in sorted(an_object(value, where).items()):
        plain = type(raw) is float and 0 < raw < math.inf
        if factor := raw if plain else to_float(raw, f"{where}[{quoted(topic)}]"):
            found[topic] = factor
    return found


def valuation(fields: Fields) -> tuple[Fields, Factors | None]:
    """A dataset's listed values, and its topics."""
    values, topics = fields.get("values"), fields.get("topics")
    if values is None and topics is None:
        hint = ' (is "type" missing?)' if "budget" in fields or "buyer" in fields else ""
        raise Rejected("invalid", f"a dataset needs values, or records and topics{hint}")
    if topics is None:
        return an_object(values, "values"), None
    if values is not None:
        raise Rejected("invalid", "a dataset takes values or topics, not both")
    required(fields.get("records"), "records")
    return {}, factors(topics, "topics")


def limits(fields: Fields) -> tuple[int, int]:
    floor, cap = fields.get("min_price"), fields.get("max_price")
    floor = 0 if floor is None else to_micros(floor, "min_price")
    cap = MAX_AMOUNT_MICROS if cap is None else to_micros(cap, "max_price")
    if floor > cap:
        raise Rejected("invalid", "min_price: is above max_price")
    return floor, cap


def history(given: Any) -> History:
    listed = an_object(given, "history").get("values")
    if type(listed) is not list:
        raise Rejected("invalid", "history: needs values, an array with each earlier dataset's values")
    datasets = len(listed) if given.get("datasets") is None else given["datasets"]
    if type(datasets) is not int or not len(listed) <= datasets < 2**31:
        raise Rejected("invalid", "history: datasets must be a whole number, and no fewer than it lists")
    numbers: dict[str, int] = {}
    sketch = Sketch()
    for values in listed:
        values = dict(sorted(an_object(values, "history: each of its values").items()))
        buyers = [numbers.setdefault(buyer, len(numbers)) for buyer in values]
        sketch.add(np.array(buyers, np.int64), values_to_micros([values], len(values)))
    sketch.datasets = datasets if listed else 0
    whole, names = sketch.history(), list(numbers)
    # Only the buyers who are left, in name order, so that its stored form reads back the same.
    kept = sorted(np.unique(whole.buyers).tolist(), key=names.__getitem__)
    renumbered = np.zeros(len(names), np.int32)
    renumbered[kept] = np.arange(len(kept))
    return replace(whole, buyers=renumbered[whole.buyers], names=[names[number] for number in kept])


def terms(fields: Fields) -> Terms:
    policy, tick = fields.get("policy"), fields.get("tick")
    if policy is not None and not (type(policy) is str and policy in POLICY_NAMES):
        raise Rejected("invalid", f"policy: {quoted(str(policy))} is not one of {', '.join(POLICY_NAMES)}")
    if tick is not None:
        tick = to_micros(tick, "tick")
        if not tick:
            raise Rejected("invalid", "tick: must be at least 0.000001")
    seed, earlier = fields.get("seed"), fields.get("history")
    if seed is not None and not (type(seed) is int and 0 <= seed < 2**63):
        raise Rejected("invalid", "seed: must be a whole number from 0 to 2^63 - 1")
    return Terms(policy, tick, seed, None if earlier is None else history(earlier))


def settings(fields: Fields) -> Settings:
    sales, window = fields.get("sales"), fields.get("window")
    if sales is not None and sales not in get_args(SalesMode):
        raise Rejected("invalid", "sales: must be 'assumed' or 'reported'")
    if window is not None and not (type(window) is int and 1 <= window < 2**63):
        raise Rejected("invalid", "window: must be a whole number from 1 to 2^63 - 1")
    doubt = None if fields.get("uncertainty") is None else to_float(fields["uncertainty"], "uncertainty")
    if doubt is not None and doubt > MAX_UNCERTAINTY:
        raise Rejected("invalid", f"uncertainty: must be from 0 to {MAX_UNCERTAINTY}, such as 0.3 for 30%")
    return Settings(terms(fields), sales, window, doubt)


def top_up(fields: Fields) -> TopUp:
    buyer = name(fields.get("buyer"), "buyer")
    return TopUp(buyer, to_micros(required(fields.get("amount"), "amount"), "amount"))


def buyer_update(fields: Fields) -> BuyerUpdate:
    budget, interests, active = fields.get("budget"), fields.get("interests"), fields.get("active")
    if active is not None and type(active) is not bool:
        raise Rejected("invalid", "active: must be true or false")
    budget = None if budget is None else to_micros(budget, "budget")
    interests = None if interests is None else factors(interests, "interests")
    return BuyerUpdate(name(fields.get("buyer"), "buyer"), budget, interests, active)
