"""The OpenAPI document: the routes, the schema of events and answers, and the engine's views."""

import dataclasses
import inspect
from decimal import Decimal
from importlib.metadata import version
from types import NoneType
from typing import Any, Literal, get_args, get_origin, get_type_hints
from urllib.parse import quote

import orjson

from datapricer import (
    Alternative,
    Beliefs,
    Buyer,
    Explanation,
    Interest,
    Listing,
    Payment,
    Prospect,
    Quote,
    Reasoning,
    ShopBeliefs,
    Totals,
    Uplift,
    json_schema,
)
from datapricer.browsing import LAST_SEQ

from .api import DEFAULT_RUNNERS_UP, MAX_RUNNERS_UP, OPERATIONS, ORDERS
from .site import DEFAULT_LIMIT, MAX_LIMIT, Operation

Schema = dict[str, Any]

PREFIX = "/v1/markets"

# Generators of clients ignore case and punctuation in a name, and `buyer` is an event's.
_VIEWS: dict[type, str] = {
    Alternative: "Alternative",
    Beliefs: "Beliefs",
    Buyer: "BuyerAccount",
    Explanation: "Explanation",
    Interest: "Interest",
    Listing: "Listing",
    Payment: "Payment",
    Prospect: "Prospect",
    Quote: "Quote",
    Reasoning: "Reasoning",
    ShopBeliefs: "ShopBeliefs",
    Totals: "Totals",
    Uplift: "Uplift",
}
_PLAIN = {
    str: "string",
    int: "integer",
    float: "number",
    Decimal: "number",
    bool: "boolean",
    NoneType: "null",
}
_TEXT, _SEQ = {"type": "string"}, {"type": "integer", "minimum": 0, "maximum": LAST_SEQ}
_NEXT = {"next": {"type": ["string", "null"], "description": "The next page's `cursor`, or null at the end."}}
_PARAMETERS: dict[str, tuple[str, Schema]] = {
    "limit": (
        "The most in a page.",
        {"type": "integer", "minimum": 1, "maximum": MAX_LIMIT, "default": DEFAULT_LIMIT},
    ),
    "cursor": ("The last page's `next`.", _TEXT),
    "prefix": ("Only the ids that start with this, in the order of their UTF-8 bytes.", _TEXT),
    "order": ("Which come first, where there is no prefix.", {"enum": ORDERS, "default": ORDERS[0]}),
    "runners_up": (
        "How many other prices.",
        {"type": "integer", "minimum": 0, "maximum": MAX_RUNNERS_UP, "default": DEFAULT_RUNNERS_UP},
    ),
    "after": ("Begin past this seq. 0 gives every price.", _SEQ),
    "Last-Event-ID": ("As `after`, which it overrides.", _SEQ),
}
_ERRORS = {
    401: "The token is missing or unknown.",
    403: "The token lacks the right, or the server is read-only.",
    404: "There is no such market, dataset or buyer.",
    422: "A parameter is invalid.",
}
_BUSY = "A queue is full, or the state could not be read or written. It is safe to repeat the request."
_REJECTIONS = {400: "`malformed`.", 409: "`conflict`.", 413: "`too_large`.", 422: "Any other rejection."}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _array(items: Schema) -> Schema:
    return {"type": "array", "items": items}


def _object(**properties: Schema) -> Schema:
    return {"type": "object", "required": list(properties), "properties": properties}


def _of_type(hint: Any) -> Schema:
    if hint in _PLAIN:
        return {"type": _PLAIN[hint]}
    if hint in _VIEWS:
        return _ref(_VIEWS[hint])
    if dataclasses.is_dataclass(hint):
        return _ref("price")
    if get_origin(hint) is Literal:
        return {"enum": get_args(hint)}
    if get_origin(hint) is tuple:
        return _array(_of_type(get_args(hint)[0]))
    return {"anyOf": list(map(_of_type, get_args(hint)))}


def _of_view(view: Any) -> Schema:
    schema = _object(**{name: _of_type(hint) for name, hint in get_type_hints(view).items()})
    always = [field.name for field in dataclasses.fields(view) if field.default is not None]
    return schema | {"description": inspect.getdoc(view), "required": always}


def _cloud_event() -> Schema:
    attributes = "specversion", "id", "source", "type", "subject", "time", "datacontenttype", "dataschema"
    content = {
        "data": {"anyOf": [_ref("event"), _array(_ref("event")), _TEXT]},
        "data_base64": _TEXT,
    }
    return {
        "description": "A structured CloudEvent whose data is an event, or an array of them.",
        "type": "object",
        "required": ["specversion"],
        "properties": dict.fromkeys(attributes, _TEXT) | content,
    }


def _supposed(event: Schema, noun: str) -> Schema:
    any_id = {"anyOf": [_ref("id"), {"type": "null"}]}
    return event | {
        "description": f"A {noun}, whose id may be left out.",
        "required": [name for name in event["required"] if name != "id"],
        "properties": event["properties"] | {"id": any_id},
    }


def _schemas() -> Schema:
    own: Schema = orjson.loads(
        orjson.dumps(json_schema()["$defs"]).replace(b"#/$defs/", b"#/components/schemas/")
    )
    views = {name: _of_view(view) for view, name in _VIEWS.items()}
    views["Explanation"]["properties"] |= _NEXT
    one = {"anyOf": [_ref("event"), _ref("CloudEvent")]}
    return (
        own
        | views
        | {
            "message": {"anyOf": [*one["anyOf"], _array(one)]},
            "answers": {"anyOf": [_ref("price"), _ref("applied"), _array(_ref("answer"))]},
            "supposed": _supposed(own["dataset"], "dataset"),
            "supposed_reprice": _supposed(own["reprice"], "reprice"),
            "quoted": {"anyOf": [_ref("supposed"), _ref("supposed_reprice")]},
            "CloudEvent": _cloud_event(),
            "MarketPage": _object(markets=_array(_ref("market")), **_NEXT),
            "DatasetPage": _object(datasets=_array(_ref("price")), **_NEXT),
            "ListingPage": _object(listings=_array(_ref("Listing")), **_NEXT),
            "BuyerPage": _object(buyers=_array(_ref("BuyerAccount")), **_NEXT),
            "Error": _object(code=_TEXT, message=_TEXT),
        }
    )


def _json(description: str, schema: Schema) -> Schema:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _unavailable(description: str) -> Schema:
    wait = {"description": "The seconds to wait before another try.", "schema": {"type": "integer"}}
    return _json(description, _ref("Error")) | {"headers": {"Retry-After": wait}}


def _parameter(name: str, place: str, description: str, schema: Schema) -> Schema:
    return {
        "name": name,
        "in": place,
        "description": description,
        "schema": schema,
        "required": place == "path",
    }


def _operation(operation: Operation) -> Schema:
    parameters = [
        _parameter(name, "header" if name[0].isupper() else "query", *_PARAMETERS[name])
        for name in operation.parameters
    ]
    if "{market}" in operation.path:
        parameters.append(_parameter("market", "path", "The market's name.", _ref("market")))
    if "{id}" in operation.path:
        about = "Percent-encoded. If a client would rewrite it, as it does `..`, send `-` and add `?id=`."
        parameters.append(_parameter("id", "path", about, _TEXT | {"minLength": 1}))
    responses = {status: _json(meaning, _ref("Error")) for status, meaning in _ERRORS.items()}
    responses[503] = _unavailable(_BUSY)
    responses[200] = _json("Done.", _ref(operation.result))
    if operation.result == "stream":
        content = {"text/event-stream": {"schema": _TEXT}}
        responses[200] = {"description": "Each event's data is a price answer.", "content": content}
    summary, _, details = (inspect.getdoc(operation.handler) or "").partition("\n\n")
    who = "Any token for the market may use it." if operation.role == "reader" else "It needs an operator."
    described: Schema = {
        "summary": summary,
        "description": f"{details} {who}".strip(),
        "parameters": parameters,
    }
    if operation.body:
        responses |= {status: _json(meaning, _ref("rejected")) for status, meaning in _REJECTIONS.items()}
        responses[408] = _json("The body came too slowly. It is safe to repeat the request.", _ref("Error"))
        described["requestBody"] = _json("At most 32 MiB.", _ref(operation.body)) | {"required": True}
    by_status = {str(status): responses[status] for status in sorted(responses)}
    return {"operationId": operation.handler.__name__, **described, "responses": by_status}


def _monitoring() -> dict[str, Schema]:
    """The operations for probes and for Prometheus, by path."""
    alive = {
        "operationId": "alive",
        "summary": "Whether the process is running.",
        "security": [],
        "responses": {"200": _json("It is.", _object(alive={"const": True}))},
    }
    ready = {
        "operationId": "ready",
        "summary": "Whether to send requests here.",
        "security": [],
        "responses": {
            "200": _json("It can answer.", _object(ready={"const": True}, read_only={"type": "boolean"})),
            "503": _unavailable("It is stopping, or cannot read or write its state."),
        },
    }
    metrics = {
        "operationId": "get_metrics",
        "summary": "Figures for Prometheus, of this token's markets only.",
        "description": "It needs an operator.",
        "responses": {
            "200": {
                "description": "In Prometheus's text format.",
                "content": {"text/plain": {"schema": _TEXT}},
            },
            "401": _json(_ERRORS[401], _ref("Error")),
            "403": _json("The token is a reader's.", _ref("Error")),
            "503": _unavailable(_BUSY),
        },
    }
    return {"/healthz": alive, "/readyz": ready, "/metrics": metrics}


def _address(root: str) -> str:
    """Without a root, it is relative to the document: a proxy may have taken off a prefix unannounced."""
    return quote(root.rstrip("/")) or "."


def document(root: str) -> Schema:
    """For an app that is mounted at `root`."""
    paths = {PREFIX + each.path: {each.method.lower(): _operation(each)} for each in OPERATIONS}
    paths |= {path: {"get": operation} for path, operation in _monitoring().items()}
    about = "Amounts in answers are exact: read them as decimals. Send one of over 15 digits as a string."
    return {
        "openapi": "3.1.0",
        "info": {"title": "datapricer", "version": version("datapricer"), "description": about},
        "servers": [{"url": _address(root)}],
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": _schemas(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
