"""What a JSON value must be to stand in a field. A check returns what the event holds, or rejects."""

import math
from typing import Any, Literal, TypeAlias, get_args

from ..policies.registry import POLICY_NAMES
from .errors import Rejected, quoted
from .limits import (
    DEFAULT_MARKET,
    MAX_AMOUNT,
    MAX_ID_CHARS,
    MAX_NESTING,
    MAX_TAGS,
    MAX_UNCERTAINTY,
    UNLIMITED,
    UNLIMITED_MICROS,
    is_market,
)
from .messages import TOO_DEEP
from .money import EXACT_AS_FLOAT_MICROS, MICROS, to_float, to_micros, to_text

Fields: TypeAlias = dict[str, Any]  # a JSON object
Factors: TypeAlias = dict[str, float]
Values: TypeAlias = dict[str, float | str]  # text only where a float would lose a digit
SalesMode: TypeAlias = Literal["assumed", "reported"]


def missing(where: str) -> Rejected:
    return Rejected("invalid", f"{where}: is missing")


def an_object(value: Any, where: str) -> Fields:
    if type(value) is not dict:
        raise Rejected("invalid", f"{where}: must be an object")
    return value


def name(value: object, where: str) -> str:
    if type(value) is int:
        value = str(value)
    if type(value) is not str:
        raise Rejected("invalid", f"{where}: must be a string or an integer")
    if not value:
        raise Rejected("invalid", f"{where}: must not be empty")
    if len(value) > MAX_ID_CHARS:
        raise Rejected("too_large", f"{where}: may have at most {MAX_ID_CHARS} characters")
    return value


def market(named: object, sent_to: str | None) -> str:
    """From the name in an event and the one that its transport gives, either of which may be None."""
    if isinstance(sent_to, str):
        sent_to = str.__str__(sent_to)  # an enum's member prints as its name
    if named is None:
        named = DEFAULT_MARKET if sent_to is None else sent_to
    if type(named) is not str or not is_market(named):
        raise Rejected("invalid", "market: must be 1 to 64 letters, digits, '_' or '-'")
    if sent_to is not None and named != sent_to:
        raise Rejected(
            "invalid", f"market: the event names {quoted(named)} but was sent to {quoted(sent_to)}"
        )
    return named


def tree(value: Any, where: str | None, depth: int = 2) -> None:
    """Refuse deep nesting; and NaN too, in a field (`where`) that must be written out again."""
    if type(value) is dict or type(value) is list:
        if depth > MAX_NESTING:
            raise Rejected("too_large", f"{where}: {TOO_DEEP}" if where else TOO_DEEP)
        for item in value.values() if type(value) is dict else value:
            tree(item, where, depth + 1)
    elif where and type(value) is float and not math.isfinite(value):
        raise Rejected("invalid", f"{where}: holds NaN or infinity, which JSON cannot carry")


def any_json(value: object, where: str) -> object:
    tree(value, where)
    return value


def meta(value: object, where: str) -> Fields:
    checked = an_object(value, where)
    tree(checked, where)
    return checked


def flag(value: object, where: str) -> bool:
    if type(value) is not bool:
        raise Rejected("invalid", f"{where}: must be true or false")
    return value


def factors(value: object, where: str) -> Factors:
    """In name order and without zeros."""
    found = {}
    for topic, factor in sorted(an_object(value, where).items()):
        if not (type(factor) is float and 0 < factor < math.inf):
            factor = to_float(factor, f"{where}[{quoted(topic)}]")
        if factor:
            found[topic] = factor
    return found


def values(value: object, where: str) -> Values:
    """They stay unrounded, as compiled code rounds many floats far faster than Python could."""
    listed = an_object(value, where)
    converted: Values = {}
    largest = float(MAX_AMOUNT)
    for buyer, amount in listed.items():
        if (type(amount) is float or type(amount) is int) and 0.0 <= amount <= largest:
            continue
        try:
            micros = to_micros(amount, "")
        except Rejected as error:
            raise Rejected(error.code, f"{where}[{quoted(buyer)}]{error.message}") from None
        converted[buyer] = micros / MICROS if micros < EXACT_AS_FLOAT_MICROS else to_text(micros)
    return listed | converted if converted else listed


def policy(value: object, where: str) -> str:
    if type(value) is not str or value not in POLICY_NAMES:
        raise Rejected("invalid", f"{where}: {quoted(str(value))} is not one of {', '.join(POLICY_NAMES)}")
    return value


def positive_amount(value: object, where: str) -> int:
    micros = to_micros(value, where)
    if not micros:
        raise Rejected("invalid", f"{where}: must be at least 0.000001")
    return micros


def budget(value: object, where: str) -> int:
    if value == UNLIMITED:
        return UNLIMITED_MICROS
    if type(value) is str and value.strip().casefold() == UNLIMITED:
        raise Rejected("invalid", f'{where}: for no limit, write just "{UNLIMITED}", in lower case')
    return to_micros(value, where)


def tags(value: object, where: str) -> tuple[str, ...]:
    """In their order, and each once."""
    if type(value) is not list:
        raise Rejected("invalid", f"{where}: must be an array of names")
    distinct = tuple(dict.fromkeys(name(tag, f"{where}[{index}]") for index, tag in enumerate(value)))
    if len(distinct) > MAX_TAGS:
        raise Rejected("too_large", f"{where}: a listing may have at most {MAX_TAGS}")
    return distinct


def sales(value: object, where: str) -> object:
    if value not in get_args(SalesMode):
        raise Rejected("invalid", f"{where}: must be 'assumed' or 'reported'")
    return value


def share_up_to(most: float, value: object, where: str) -> int:
    """In millionths."""
    micros = to_micros(value, where)
    if micros > most * MICROS:
        raise Rejected("invalid", f"{where}: must be from 0 to {most}, such as 0.2 for 20%")
    return micros


def uncertainty(value: object, where: str) -> float:
    share = to_float(value, where)
    if share > MAX_UNCERTAINTY:
        raise Rejected("invalid", f"{where}: must be from 0 to {MAX_UNCERTAINTY}, such as 0.3 for 30%")
    return share
