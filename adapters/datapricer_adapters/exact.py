"""The engine's views as JSON. Amounts are exact numbers, and an optional field is left out if it is None."""

import dataclasses
from decimal import Decimal
from typing import Any

import orjson


def fields_of(view: Any) -> dict[str, Any]:
    cells = ((field, getattr(view, field.name)) for field in dataclasses.fields(view))
    return {field.name: cell for field, cell in cells if cell is not None or field.default is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return orjson.Fragment(f"{value:f}")
    return orjson.Fragment(value.to_json()) if hasattr(value, "to_json") else fields_of(value)


def exact_json(result: object) -> bytes:
    return orjson.dumps(result, _plain, orjson.OPT_PASSTHROUGH_DATACLASS)
