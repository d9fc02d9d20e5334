"""Registering buyers as they are met.

It goes by the logs alone, never by the state, so that a run that is repeated sends the same events. If the
engine has her already, her registration is a duplicate or a conflict, and changes nothing.
"""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson

from datapricer import Rejected
from datapricer.events import has_field, is_market, split

from ..logs.cells import fold
from ..logs.known import Known
from ..logs.records import Chunk

_log = logging.getLogger("datapricer")

_MOST_WARNINGS = 10


def _outline(buyer: str) -> str:
    """What is left of a name, whoever typed it."""
    return re.sub(r"[\s_-]", "", fold(buyer)).strip(".,;:'\"")


def _named(event: dict[str, Any]) -> list[str]:
    kind, values = event.get("type") or "dataset", event.get("values")
    if has_field(kind, "values"):
        return list(values) if isinstance(values, dict) else []
    buyer = event.get("id") if kind == "buyer" else event.get("buyer")
    known = kind == "buyer" or has_field(kind, "buyer")
    return [str(buyer)] if known and type(buyer) in (str, int) else []


class Registrar:
    def __init__(self, budget: str | None, known: Known) -> None:
        self._budget, self._known = budget, known
        self._met: dict[str, set[str]] = {}  # by market
        self._outlines: dict[str, dict[str, str]] = {}  # by market, the first buyer who had each
        self._warnings = 0

    def _check_spelling(self, market: str, buyer: str, name: str) -> None:
        """It only warns, as ids that differ in case alone may be two buyers'."""
        if market not in self._outlines:
            known = (*self._known.buyers(market), *sorted(self._met[market]))
            self._outlines[market] = {_outline(id): id for id in reversed(known)}
        other = self._outlines[market].setdefault(_outline(buyer), buyer)
        if other != buyer and self._warnings < _MOST_WARNINGS:
            self._warnings += 1
            more = "; no more such names are listed" * (self._warnings == _MOST_WARNINGS)
            _log.warning(
                "%s: %r and %r are taken as two buyers, each with a budget%s", name, other, buyer, more
            )

    def _registrations(self, message: bytes, chunk: Chunk, name: str) -> Iterator[bytes]:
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
                        self._check_spelling(market, buyer, name)
                        met.add(buyer)
                        yield orjson.dumps({"type": "buyer", "id": buyer, "budget": budget} | place)

    def _has_met_all(self, chunk: Chunk, index: int) -> bool:
        """Whether it can tell, without parsing the event, that it names nobody new."""
        return chunk.has_all_buyer_lines and chunk.buyer_lines[index].keys() <= self._met.get(
            "default", set()
        )

    def complete(self, name: str, chunk: Chunk, *, apart: bool) -> Iterator[Chunk]:
        """With registrations ahead of the events that need them; if `apart`, in chunks of their own."""
        whole = Chunk()
        for index, (line, event) in enumerate(zip(chunk.lines, chunk.events, strict=True)):
            if isinstance(event, bytes) and not self._has_met_all(chunk, index):
                if (new := list(self._registrations(event, chunk, name))) and apart:
                    yield from (whole, Chunk([line] * len(new), [*new], implied=set(range(len(new)))))
                    whole, new = Chunk(), []
                for registration in new:
                    whole.implied.add(len(whole.events))
                    whole.add(line, registration)
            elif chunk.of_buyers and not isinstance(event, bytes) and event.id:
                # A faulty budget is to be mended, not replaced.
                self._met.setdefault(event.market, set()).add(event.id)
            if index in chunk.buyer_lines:
                whole.buyer_lines[len(whole.events)] = chunk.buyer_lines[index]
            whole.add(line, event)
        yield whole
