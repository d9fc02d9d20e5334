"""The kinds of field that events are made of: how each is checked, and how a schema describes it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypeAlias, get_args

import orjson
from msgspec import Meta

from ..policies.registry import POLICY_NAMES
from .errors import Rejected, quoted
from .limits import (
    DEFAULT_MARKET,
    MAX_AMOUNT,
    MAX_ID_CHARS,
    MAX_NESTING,
    MAX_UNCERTAINTY,
    is_market,
)
from .messages import TOO_DEEP
from .money import DECIMAL_PATTERN, EXACT_AS_FLOAT_MICROS, MICROS, to_float, to_micros, to_text

if TYPE_CHECKING:
    from .history import History

Fields: TypeAlias = dict[str, Any]  # a JSON object
Schema: TypeAlias = dict[str, Any]
Factors: TypeAlias = dict[str, float]
Values: TypeAlias = dict[str, float | str]  # text only where a float would lose a digit
SalesMode: TypeAlias = Literal["assumed", "reported"]


class Kind(NamedTuple):
    check: Callable[[Any, str], object]
    """Gets a JSON value other than null, and the field's name. Returns what the event holds, or rejects."""
    schema: Schema
    plain: object = None
    """A type that msgspec can test by itself, and whose values `check` would pass unchanged."""


class Terms(NamedTuple):
    """How datasets are priced. None leaves a setting as it is."""

    policy: str | None = None
    tick_micros: int | None = None
    seed: int | None = None
    history: "History | None" = None

    def over(self, other: "Terms") -> "Terms":
        return Terms._make(theirs if own is None else own for own, theirs in zip(self, other, strict=True))

    def to_json(self) -> bytes:
        """As a dataset's `priced_with`."""
        fields = {
            "policy": self.policy,
            "tick": to_text(self.tick_micros) if self.tick_micros else None,
            "seed": self.seed,
            "history": orjson.Fragment(self.history.json) if self.history else None,
        }
        return orjson.dumps({name: value for name, value in fields.items() if value is not None})


NO_TERMS = Terms()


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


def _any_json(value: object, where: str) -> object:
    tree(value, where)
    return value


def meta(value: object, where: str) -> Fields:
    checked = an_object(value, where)
    tree(checked, where)
    return checked


def _flag(value: object, where: str) -> bool:
    if type(value) is not bool:
        raise Rejected("invalid", f"{where}: must be true or false")
    return value


def _factors(value: object, where: str) -> Factors:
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


def _policy(value: object, where: str) -> str:
    if type(value) is not str or value not in POLICY_NAMES:
        raise Rejected("invalid", f"{where}: {quoted(str(value))} is not one of {', '.join(POLICY_NAMES)}")
    return value


def _tick(value: object, where: str) -> int:
    micros = to_micros(value, where)
    if not micros:
        raise Rejected("invalid", f"{where}: must be at least 0.000001")
    return micros


def _whole_from(least: int) -> Kind:
    def check(value: object, where: str) -> int:
        if type(value) is not int or not least <= value < 2**63:
            raise Rejected("invalid", f"{where}: must be a whole number from {least} to 2^63 - 1")
        return value

    return Kind(check, {"type": "integer", "minimum": least})


def _history(value: object, _where: str) -> "History":
    from .history import checked_history  # it needs NumPy, which the command's help should not wait for

    return checked_history(value)


def _sales(value: object, where: str) -> object:
    if value not in get_args(SalesMode):
        raise Rejected("invalid", f"{where}: must be 'assumed' or 'reported'")
    return value


def _uncertainty(value: object, where: str) -> float:
    uncertainty = to_float(value, where)
    if uncertainty > MAX_UNCERTAINTY:
        raise Rejected("invalid", f"{where}: must be from 0 to {MAX_UNCERTAINTY}, such as 0.3 for 30%")
    return uncertainty


def terms(value: object, where: str) -> Terms:
    given = an_object(value, where)
    checked: list[Any] = []
    for field, kind in _TERMS.items():
        checked.append(None if given.get(field) is None else kind.check(given[field], field))
    tree(given, None)
    return Terms(*checked)


def ref(definition: str) -> Schema:
    return {"$ref": f"#/$defs/{definition}"}


def _map_of(definition: str) -> Schema:
    return {"type": "object", "additionalProperties": ref(definition)}


NUMBER_SCHEMA = {"type": "number", "minimum": 0}
DECIMAL_SCHEMA = {"type": "string", "pattern": f"^{DECIMAL_PATTERN.replace('[+-]?', '[+]?', 1)}$"}
_HISTORY_SCHEMA = {
    "type": "object",
    "required": ["values"],
    "properties": {
        "values": {"type": "array", "items": _map_of("amount")},
        "datasets": {"type": "integer", "minimum": 0},
    },
}

_Integer: TypeAlias = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]

NAME = Kind(name, ref("id"), plain=Annotated[str, Meta(min_length=1, max_length=MAX_ID_CHARS)])
TIME = Kind(_any_json, {"description": "Kept, never priced on."}, plain=str | _Integer | float)
# JSON Schema allows other keys by default, but generators of TypeScript do not.
META = Kind(meta, {"type": "object", "additionalProperties": True})
FLAG = Kind(_flag, {"type": "boolean"}, plain=bool)
AMOUNT = Kind(to_micros, ref("amount"))
FACTOR = Kind(to_float, ref("factor"))
VALUES = Kind(values, _map_of("amount"), plain=dict[str, Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]])
TOPICS = Kind(_factors, _map_of("factor"))  # their order is that of a sum, and so bears on a price
INTERESTS = Kind(_factors, _map_of("factor"), plain=dict[str, Annotated[float, Meta(gt=0)]])
SALES = Kind(_sales, {"enum": list(get_args(SalesMode))})
WINDOW = _whole_from(1)
UNCERTAINTY = Kind(_uncertainty, {"anyOf": [NUMBER_SCHEMA | {"maximum": MAX_UNCERTAINTY}, DECIMAL_SCHEMA]})
POLICY = Kind(_policy, {"type": "string", "examples": list(POLICY_NAMES)})
TICK = Kind(_tick, ref("amount"))
SEED = _whole_from(0)
HISTORY = Kind(_history, _HISTORY_SCHEMA)
_TERMS = {"policy": POLICY, "tick": TICK, "seed": SEED, "history": HISTORY}
TERMS = Kind(terms, {"type": "object", "properties": {field: kind.schema for field, kind in _TERMS.items()}})
