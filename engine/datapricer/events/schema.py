"""The JSON Schema of events and answers."""

import json
from typing import Any, get_args

from . import fields
from .answers import Reason
from .errors import Code
from .fields import DECIMAL_SCHEMA, NUMBER_SCHEMA, Schema, ref
from .limits import DEFAULT_MARKET, MARKET_PATTERN, MAX_AMOUNT, MAX_ID_CHARS
from .types import TYPES, Dataset, Event


def _event(kind: type[Event]) -> Schema:
    required = {field.name: field.kind.schema for field in kind.own_fields if field.required}
    optional = {"market": ref("market"), "meta": fields.META.schema}
    optional |= {field.name: field.kind.schema for field in kind.own_fields if not field.required}
    type_is_implied = kind is Dataset
    return {
        "description": kind.__doc__ or kind.type,  # Python may have been told to drop docstrings
        "type": "object",
        "required": ["id", *required] if type_is_implied else ["type", "id", *required],
        "properties": {
            "type": {"enum": [kind.type, None]} if type_is_implied else {"const": kind.type},
            "id": fields.NAME.schema,
            "time": fields.TIME.schema,
            **required,
            **{name: {"anyOf": [schema, {"type": "null"}]} for name, schema in optional.items()},
        },
        **kind.schema_rules,
    }


def _answer(kind: str, description: str, own: Schema, **optional: Schema) -> Schema:
    required = {"type": {"const": kind}, "market": ref("market"), "id": {"type": "string"}} | own
    optional |= {"meta": fields.META.schema, "duplicate": {"type": "boolean"}}
    return {
        "description": description,
        "type": "object",
        "required": list(required),
        "properties": required | optional,
    }


def _answers() -> dict[str, Schema]:
    seq = {"type": "integer", "minimum": 1}
    price: dict[str, Schema] = {
        "seq": seq,
        "price": {"type": ["number", "null"], "exclusiveMinimum": 0},
        "revenue": NUMBER_SCHEMA,
        "buyers": {"type": "integer", "minimum": 0},
        "total_revenue": NUMBER_SCHEMA,
        "reason": {"enum": list(get_args(Reason))},
        "policy": {"type": "string"},
    }
    applied = {"seq": seq, "event": {"enum": [name for name, kind in TYPES.items() if not kind.sets_price]}}
    rejected = {
        "id": {"type": ["string", "null"]},
        "code": {"enum": list(get_args(Code))},
        "message": {"type": "string"},
    }
    return {
        "price": _answer(
            "price",
            "A dataset's price. That of a reprice or a delisting has `dataset` and `previous`.",
            price,
            expected_revenue=NUMBER_SCHEMA,
            sales=fields.SALES.schema,
            dataset={"type": "string"},
            previous=price["price"],
        ),
        "applied": _answer("applied", "An event took effect.", applied),
        "rejected": _answer("rejected", "An event was refused and changed nothing.", rejected),
    }


def json_schema() -> dict[str, Any]:
    """Matches any event or answer; `#/$defs/event` and `#/$defs/answer` match one or the other."""
    events = {name: _event(kind) for name, kind in TYPES.items()}
    answers = _answers()
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "datapricer events and answers",
        "anyOf": [ref("event"), ref("answer")],
        "$defs": {
            "event": {"oneOf": [ref(name) for name in events]},
            "answer": {"oneOf": [ref(name) for name in answers]},
            **events,
            **answers,
            "id": {"type": ["string", "integer"], "minLength": 1, "maxLength": MAX_ID_CHARS},
            "market": {"type": "string", "pattern": f"^{MARKET_PATTERN}$", "default": DEFAULT_MARKET},
            "amount": {
                "description": "Money, rounded to millionths.",
                "anyOf": [NUMBER_SCHEMA | {"maximum": MAX_AMOUNT}, DECIMAL_SCHEMA],
            },
            "factor": {"description": "A 64-bit float.", "anyOf": [NUMBER_SCHEMA, DECIMAL_SCHEMA]},
        },
    }
    copy: Schema = json.loads(json.dumps(schema))  # the caller may change it, and its parts are shared
    return copy
