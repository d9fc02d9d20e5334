"""Registering buyers as they are met.

It goes by the logs alone, never by the state, so that a run that is repeated sends the same events. If the
engine has her already, her registration is a duplicate or a conflict, and changes nothing.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson

from datapricer import Rejected
from datapricer.events import split

from ..logs.records import Chunk, is_market


def _named(event: dict[str, Any]) -> list[str]:
    kind, values = event.get("type") or "dataset", event.get("values")
    if kind == "dataset":
        return list(values) if isinstance(values, dict) else []
    buyer = event.get("id") if kind == "buyer" else event.get("buyer")
    known = kind in ("buyer", "purchase", "top_up", "buyer_update")
    return [str(buyer)] if known and type(buyer) in (str, int) else []


class Registrar:
    def __init__(self, budget: str | None) -> None:
        self._budget = budget
        self._met: dict[str, set[str]] = {}  # by market

    def _registrations(self, message: bytes, chunk: Chunk) -> Iterator[bytes]:
        with suppress(Rejected):  # the engine will say why
            for part in split(message):
                if isinstance(part, Rejected) or not isinstance(event := part[0], dict):
                    continue
                market = "default" if event.get("market") is None else event["market"]
                if not (isinstance(market, str) and is_market(market)):
                    continue
                met, place = (
                    self._met.setdefault(market, set()),
                    {} if market == "default" else {"market": market},
                )
                for buyer in (buyer for buyer in _named(event) if buyer not in met and 0 < len(buyer) <= 256):
                    if event.get("type") == "buyer":
                        met.add(buyer)
                    elif budget := chunk.budgets.get((market, buyer), self._budget):
                        met.add(buyer)
                        yield orjson.dumps({"type": "buyer", "id": buyer, "budget": budget} | place)

    def complete(self, chunk: Chunk, *, apart: bool) -> Iterator[Chunk]:
        """With registrations ahead of the events that need them; if `apart`, in chunks of their own."""
        whole = Chunk()
        for index, (line, event) in enumerate(zip(chunk.lines, chunk.events, strict=True)):
            if isinstance(event, bytes):
                if (new := list(self._registrations(event, chunk))) and apart:
                    yield from (whole, Chunk([line] * len(new), [*new], implied=set(range(len(new)))))
                    whole, new = Chunk(), []
                for registration in new:
                    whole.implied.add(len(whole.events))
                    whole.add(line, registration)
            elif event.id and chunk.of_buyers:  # a faulty budget is to be mended, not replaced
                self._met.setdefault(event.market, set()).add(event.id)
            if index in chunk.buyer_lines:
                whole.buyer_lines[len(whole.events)] = chunk.buyer_lines[index]
            whole.add(line, event)
        yield whole
