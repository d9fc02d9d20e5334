"""A log's message as single events, each with what a publisher must know to send it and hear its answer."""

from dataclasses import dataclass
from typing import Any

from datapricer import Answer, Engine, Rejected, Rejection
from datapricer.events import is_market, split

from ..brokers.topics import ANSWER_TOPICS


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
    if type(event) is not dict or event.get("type") in tuple(ANSWER_TOPICS):  # an engine answers no answer
        return None
    id = event.get("id")
    market = "default" if event.get("market") is None else event["market"]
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
    if isinstance(answer, Rejection) and not answer.code.startswith("unknown_"):
        sending.answer = answer
    return sending


async def route(data: bytes) -> list[Sending]:
    try:
        events = list(split(data))
    except Rejected:
        return [await _unusual(None, data)]
    sendings = []
    for event in events:
        if isinstance(event, Rejected):
            refusal = Rejection("default", None, event.code, event.message)
            sendings.append(Sending(refusal.market, None, "", b"", refusal))
        else:
            sendings.append(_plain(*event) or await _unusual(*event))
    return sendings
