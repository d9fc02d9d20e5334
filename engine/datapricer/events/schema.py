"""The JSON Schema of events and answers."""

from typing import Any, get_args

from .answers import Reason
from .errors import Code
from .limits import DEFAULT_MARKET, MARKET_PATTERN, MAX_AMOUNT, MAX_ID_CHARS
from .money import DECIMAL_PATTERN
from .registry import MAX_UNCERTAINTY, POLICY_NAMES, SalesMode

Schema = dict[str, Any]


def _ref(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _map_of(name: str) -> Schema:
    return {"type": "object", "additionalProperties": _ref(name)}


def _any_object() -> Schema:
    """JSON Schema allows other keys by default, but generators of TypeScript do not."""
    return {"type": "object", "additionalProperties": True}


def _has(*names: str) -> Schema:
    return {"required": list(names), "properties": {name: {"not": {"type": "null"}} for name in names}}


def _event(kind: str, description: str, required: Schema, optional: Schema) -> Schema:
    implied = kind == "dataset"
    optional = {"market": _ref("market"), "meta": _any_object()} | optional
    return {
        "description": description,
        "type": "object",
        "required": [*([] if implied else ["type"]), "id", *required],
        "properties": {
            "type": {"enum": [kind, None]} if implied else {"const": kind},
            "id": _ref("id"),
            "time": {"description": "Kept, never priced on."},
            **required,
            **{name: {"anyOf": [schema, {"type": "null"}]} for name, schema in optional.items()},
        },
    }


def _answer(kind: str, description: str, fields: Schema, **optional: Schema) -> Schema:
    required = {"type": {"const": kind}, "market": _ref("market"), "id": {"type": "string"}} | fields
    optional |= {"meta": _any_object(), "duplicate": {"type": "boolean"}}
    return {
        "description": description,
        "type": "object",
        "required": list(required),
        "properties": required | optional,
    }


def json_schema() -> dict[str, Any]:
    """Matches any event or answer; `#/$defs/event` and `#/$defs/answer` match one or the other."""
    amount, money, count = _ref("amount"), {"type": "number", "minimum": 0}, {"type": "integer", "minimum": 0}
    decimal = {"type": "string", "pattern": f"^{DECIMAL_PATTERN.replace('[+-]?', '[+]?', 1)}$"}
    history = {"values": {"type": "array", "items": _map_of("amount")}, "datasets": count}
    terms = {
        "policy": {"type": "string", "examples": list(POLICY_NAMES)},
        "tick": amount,
        "seed": count,
        "history": {"type": "object", "required": ["values"], "properties": history},
    }
    interests = {"interests": _map_of("factor")}
    dataset = {
        "values": _map_of("amount"),
        "records": _ref("factor"),
        "topics": _map_of("factor"),
        "min_price": amount,
        "max_price": amount,
        "priced_with": {"type": "object", "properties": terms},
    }
    # Given a `oneOf`, generators of clients make a type of each branch, without the dataset's other fields.
    valued = {"if": _has("values"), "then": {"not": _has("topics")}, "else": _has("topics", "records")}
    update = {"budget": amount, "active": {"type": "boolean"}} | interests
    mode = {"enum": list(get_args(SalesMode))}
    sales = {"sales": mode, "window": {"type": "integer", "minimum": 1}}
    doubt = {"uncertainty": {"anyOf": [money | {"maximum": MAX_UNCERTAINTY}, decimal]}}
    buyer, bought, paid = {"buyer": _ref("id")}, {"dataset": _ref("id")}, {"amount": amount}
    events = {
        "dataset": _event("dataset", "Prices a dataset.", {}, dataset) | valued,
        "buyer": _event("buyer", "Registers a buyer.", {"budget": amount}, interests),
        "top_up": _event("top_up", "Adds to a residual.", buyer | paid, {}),
        "buyer_update": _event("buyer_update", "Changes a buyer.", buyer, update),
        "period": _event("period", "Returns every residual to its budget.", {}, {}),
        "settings": _event("settings", "Sets how later datasets are priced.", {}, terms | sales | doubt),
        "purchase": _event("purchase", "A buyer has paid for a dataset.", buyer | bought, paid),
        "refund": _event("refund", "Gives back some or all of a purchase.", {"purchase": _ref("id")}, paid),
        "close": _event("close", "Ends a dataset's holds.", bought, {}),
    }
    seq = {"seq": {"type": "integer", "minimum": 1}}
    price = seq | {
        "price": {"type": ["number", "null"], "exclusiveMinimum": 0},
        "revenue": money,
        "buyers": count,
        "total_revenue": money,
        "reason": {"enum": list(get_args(Reason))},
        "policy": {"type": "string"},
    }
    refusal = {
        "id": {"type": ["string", "null"]},
        "code": {"enum": list(get_args(Code))},
        "message": {"type": "string"},
    }
    answers = {
        "price": _answer("price", "A dataset's price.", price, expected_revenue=money, sales=mode),
        "applied": _answer("applied", "An event took effect.", seq | {"event": {"enum": list(events)[1:]}}),
        "rejected": _answer("rejected", "An event was refused and changed nothing.", refusal),
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "datapricer events and answers",
        "anyOf": [_ref("event"), _ref("answer")],
        "$defs": {
            "event": {"oneOf": [_ref(name) for name in events]},
            "answer": {"oneOf": [_ref(name) for name in answers]},
            **events,
            **answers,
            "id": {"type": ["string", "integer"], "minLength": 1, "maxLength": MAX_ID_CHARS},
            "market": {"type": "string", "pattern": f"^{MARKET_PATTERN}$", "default": DEFAULT_MARKET},
            "amount": {
                "description": "Money, rounded to millionths.",
                "anyOf": [money | {"maximum": MAX_AMOUNT}, decimal],
            },
            "factor": {"description": "A 64-bit float.", "anyOf": [money, decimal]},
        },
    }
