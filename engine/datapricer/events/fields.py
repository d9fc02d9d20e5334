"""The kinds of field that events are made of: each one's check, and how a schema describes it."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeAlias, get_args

import orjson
from msgspec import Meta

from ..policies.registry import POLICY_NAMES
from . import checks
from .checks import SalesMode
from .errors import Rejected
from .limits import MAX_AMOUNT, MAX_CHANGE, MAX_HOLDOUT, MAX_ID_CHARS, MAX_TAGS, MAX_UNCERTAINTY, UNLIMITED
from .money import DECIMAL_PATTERN, to_float, to_micros, to_text

if TYPE_CHECKING:
    from .history import History

Schema: TypeAlias = dict[str, Any]


class Kind(NamedTuple):
    check: Callable[[Any, str], object]
    """Gets a JSON value other than null, and the field's name. Returns what the event holds, or rejects."""
    schema: Schema
    plain: object = None
    """A type that msgspec can test by itself, and whose values need nothing that `check` does."""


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


def _whole_from(least: int) -> Kind:
    def check(value: object, where: str) -> int:
        if type(value) is not int or not least <= value < 2**63:
            raise Rejected("invalid", f"{where}: must be a whole number from {least} to 2^63 - 1")
        return value

    return Kind(check, {"type": "integer", "minimum": least})


def _up_to(most: float) -> Schema:
    return {"anyOf": [NUMBER_SCHEMA | {"maximum": most}, DECIMAL_SCHEMA]}


def _history(value: object, _where: str) -> "History":
    from .history import checked_history  # it needs NumPy, which the command's help should not wait for

    return checked_history(value)


def terms(value: object, where: str) -> Terms:
    given = checks.an_object(value, where)
    checked: list[Any] = []
    for field, kind in _TERMS.items():
        checked.append(None if given.get(field) is None else kind.check(given[field], field))
    checks.tree(given, None)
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

NAME = Kind(checks.name, ref("id"), plain=Annotated[str, Meta(min_length=1, max_length=MAX_ID_CHARS)])
TIME = Kind(checks.any_json, {"description": "Kept, never priced on."}, plain=str | _Integer | float)
# JSON Schema allows other keys by default, but generators of TypeScript do not.
META = Kind(checks.meta, {"type": "object", "additionalProperties": True})
FLAG = Kind(checks.flag, {"type": "boolean"}, plain=bool)
AMOUNT = Kind(to_micros, ref("amount"))
POSITIVE_AMOUNT = Kind(checks.positive_amount, ref("amount"))
BUDGET = Kind(checks.budget, {"anyOf": [ref("amount"), {"const": UNLIMITED}]})
TAGS = Kind(checks.tags, {"type": "array", "items": ref("id"), "maxItems": MAX_TAGS})
FACTOR = Kind(to_float, ref("factor"))
VALUES = Kind(checks.values, _map_of("amount"), plain=dict[str, Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]])
# Topics must be sorted, since the order of their sum bears on a price.
TOPICS = Kind(checks.factors, _map_of("factor"))
INTERESTS = Kind(checks.factors, _map_of("factor"), plain=dict[str, Annotated[float, Meta(gt=0)]])
SALES = Kind(checks.sales, {"enum": list(get_args(SalesMode))})
WINDOW = _whole_from(1)
UNCERTAINTY = Kind(checks.uncertainty, _up_to(MAX_UNCERTAINTY))
CHANGE = Kind(partial(checks.share_up_to, MAX_CHANGE), _up_to(MAX_CHANGE))
HOLDOUT = Kind(partial(checks.share_up_to, MAX_HOLDOUT), _up_to(MAX_HOLDOUT))
POLICY = Kind(checks.policy, {"type": "string", "examples": list(POLICY_NAMES)})
SEED = _whole_from(0)
HISTORY = Kind(_history, _HISTORY_SCHEMA)
_TERMS = {"policy": POLICY, "tick": POSITIVE_AMOUNT, "seed": SEED, "history": HISTORY}
TERMS = Kind(terms, {"type": "object", "properties": {field: kind.schema for field, kind in _TERMS.items()}})
