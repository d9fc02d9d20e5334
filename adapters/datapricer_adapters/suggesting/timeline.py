"""A shop's events in order of time, and on their way to the engine."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

from msgspec.json import encode

from datapricer import Engine, Rejection, Totals, read_answer
from datapricer.engine import exchange
from datapricer.events import UNLIMITED, Answers

from ..loop import Loop
from ..replaying.summary import Problem, Summary, count

_MESSAGES_A_COMMIT = 8000


class Rank(IntEnum):
    """The order of events that have the same time."""

    LISTING = 0
    VIEW = 1
    PURCHASE = 2
    REFUND = 3


class Due(NamedTuple):
    moment_s: int
    rank: int
    line: int
    message: bytes
    buyer: str  # whom it names, if anyone


class Feed:
    """The way to one market. It counts the answers, and tells of each rejection with its place."""

    def __init__(
        self,
        engine: Engine,
        loop: Loop,
        market: str,
        *,
        place: Callable[[str, int], tuple[str, int]],
        tell: Callable[[Problem], None],
    ) -> None:
        self.summary = Summary()
        self.engine, self.loop, self.market = engine, loop, market
        self._place, self._tell = place, tell

    def totals(self) -> Totals:
        return self.loop.run(self.engine.totals(market=self.market))

    def buyers(self) -> set[str]:
        return set(self.loop.run(self.engine.buyer_ids(market=self.market)))

    def reject(self, name: str, line: int, rejection: Rejection) -> None:
        problem = Problem(*self._place(name, line), rejection)
        count(self.summary, Answers(), [problem])
        self._tell(problem)

    def send(self, messages: list[bytes], places: list[tuple[str, int]]) -> Answers:
        answers = self.loop.run(exchange(self.engine, messages, [self.market] * len(messages)))
        count(self.summary, answers, [])
        if "rejected" in answers.outcomes:
            for place, span in zip(places, answers.spans(), strict=True):
                refused = [answers.texts[at] for at in range(*span) if answers.outcomes[at] == "rejected"]
                for rejection in map(read_answer, refused[:1]):
                    assert isinstance(rejection, Rejection)
                    self.reject(*place, rejection)
        return answers

    def send_in_order(self, streams: Iterable[Iterable[Due]], names: Mapping[int, str]) -> Iterator[int]:
        """Each stream is in order. `names` are the files', by rank. It yields how many it has sent."""
        registered = self.buyers() | {""}
        in_order = heapq.merge(*streams, key=lambda due: (due.moment_s, due.rank))
        while some := list(islice(in_order, _MESSAGES_A_COMMIT)):
            messages, places = [], []
            for _, rank, line, message, buyer in some:
                if buyer not in registered:
                    registered.add(buyer)
                    messages.append(encode({"type": "buyer", "id": buyer, "budget": UNLIMITED}))
                    places.append((names[rank], line))
                messages.append(message)
                places.append((names[rank], line))
            self.send(messages, places)
            yield len(some)
