"""A log's message as single events, each with what a publisher must know to send it and hear its answer."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson

from datapricer import Answer, Engine, Rejection

from ..logs.records import is_market


@dataclass(slots=True, eq=False)
class Sending:
    market: str
    type: object
    id: str
    data: bytes
    answer: Answer | None = None
    number: int = 0  # in the order of first sending
    after_seq: int = 0  # how far this run had got in the market when it was first sent


def _plain(event: Any, data: bytes) -> Sending | None:
    if type(event) is not dict or "specversion" in event:
        return None
    id, market = event.get("id"), event.get("market", "default")
    id = str(id) if type(id) is int else id
    if type(id) is str and 0 < len(id) <= 256 and type(market) is str and is_market(market):
        return Sending(market, event.get("type") or "dataset", id, data)
    return None


async def _unusual(event: Any, data: bytes) -> Sending:
    """Let an engine of our own read it. With no sound id or market, no broker could bring its answer."""
    async with Engine() as engine:
        [answer] = await engine.submit_many([data])
    fields = event if type(event) is dict else {}
    sending = Sending(answer.market, fields.get("type") or "dataset", answer.id or "", data)
    if isinstance(answer, Rejection) and answer.code != "unknown_buyer":
        sending.answer = answer
    return sending


async def route(data: bytes) -> list[Sending]:
    with suppress(orjson.JSONDecodeError):
        if sending := _plain(orjson.loads(data), data):
            return [sending]
    try:
        value = json.loads(data.decode("utf-8-sig"))  # unlike orjson, it keeps NaN and long integers
    except (ValueError, RecursionError):
        return [await _unusual(None, data)]
    sendings = []
    for item in value if type(value) is list else [value]:
        inner = item["data"] if type(item) is dict and "specversion" in item and "data" in item else [item]
        for event in inner if type(inner) is list else [inner]:
            # An array within an array is no event, but alone it would pass for a message.
            own = json.dumps(None if type(event) is list else event).encode()
            try:
                sending = _plain(orjson.loads(own), own)
            except orjson.JSONDecodeError:
                sending = None
            sendings.append(sending or await _unusual(event, own))
    return sendings
