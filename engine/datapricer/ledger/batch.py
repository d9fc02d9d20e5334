"""Deciding a batch's events, one at a time and in order. What they change is stored by one commit."""

import time
from bisect import bisect_left
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple, TypeAlias

from ..events import limits
from ..events.answers import PAYMENTS, Answers, Rejection
from ..events.errors import Rejected, quoted
from ..events.parsing import parse_stored
from ..events.types import Dataset, Event
from ..journal import Commit, Entry
from ..market.answering import write_answer
from ..market.books import Earlier
from ..market.effects import Effect, Priced
from ..market.market import Market
from .jobs import Write
from .overrides import Overrides
from .owners import Owner
from .past import Past
from .receipts import Receipts

MAX_REFUSALS = 1000

Apply: TypeAlias = Callable[[Market, Event, Earlier], Effect]  # `Market.apply`, or a simulation's


class Refusal(NamedTuple):
    """A rejection, for people to look back on. It is in no journal."""

    time_s: float
    market: str
    id: str | None
    message: str


class Batch:
    def __init__(self, owner: Owner, past: Past, overrides: Overrides, apply: Apply) -> None:
        self.changes = Commit()
        self.receipts = Receipts(self.changes)
        self.refusals: list[Refusal] = []
        self.touched: dict[str, Market] = {}  # the markets that may have changed
        self._owner = owner
        self._past = past
        self._overrides = overrides
        self._apply = apply
        self._room_for_markets: int | None = None
        self._revenues_before: dict[str, int] = {}  # of the markets that the current write has come to

    def decide(self, write: Write[object]) -> Answers:
        """For only its first events, if it is strict or its turn ends."""
        answers = Answers(counts=write.counts)
        entries_before = len(self.changes.entries)
        self._revenues_before = {}
        turn, strict = write.turn, write.strict
        for place, event in enumerate(write.events):
            if turn and place and turn.is_over():
                break
            if isinstance(event, Rejection):
                text, outcome = self._refuse(event)
            else:
                try:
                    text, outcome = self._answer(event, write, place)
                except Rejected as error:
                    rejection = Rejection(event.market, event.id, error.code, error.message, event.meta)
                    exists = event.market in self._owner.markets.by_name
                    self.receipts.keep(write, place, rejection, market_exists=exists)
                    text, outcome = self._refuse(rejection)
            answers.texts.append(text)
            answers.outcomes.append(outcome)
            answers.markets.append(event.market)
            if strict and outcome == "rejected":
                answers.counts = _counts_up_to(write.counts, place)
                break
        if len(self.changes.entries) > entries_before:
            self.receipts.lapse_unless(write.source)
        for name, before_micros in self._revenues_before.items():
            market = self.touched[name]
            answers.takings[name] = market.takings()
            answers.revenue_micros += market.counters.revenue_micros - before_micros
        return answers

    def _answer(self, event: Event, write: Write[object], place: int) -> tuple[bytes, str]:
        """The answer and its outcome. This is the hot loop's body."""
        if self.receipts.known:
            rejection = self.receipts.first_answer(write, place)
            if rejection:
                return rejection, "rejected"
        name = event.market, event.type, event.id
        first = self._past.known.get(name)
        if first:
            return _repeated(first, event), "duplicate"
        if event.market in self._revenues_before:
            market = self.touched[event.market]
        else:
            market = self._come_to(event.market)
        if event.refusal:
            raise Rejected("invalid", event.refusal)
        if isinstance(event, Dataset):
            event = self._overrides.admitted(event, market)
        effect = self._apply(market, event, self._past)
        seq = market.counters.seq
        if seq == 1:
            self._found(market)
        text = write_answer(market, event, effect)
        entry = Entry(event.market, event.type, event.id, seq, event.text, text)
        self.changes.entries.append(entry)
        self._past.add(name, entry, event, effect)
        if type(effect) is Priced:
            return text, effect.reason
        return text, event.type if event.type in PAYMENTS else "applied"

    def _come_to(self, name: str) -> Market:
        market = self._owner.markets.by_name.get(name)
        if market:
            self.touched[name] = market
            self._revenues_before[name] = market.counters.revenue_micros
            return market
        if self._room_for_markets is None:
            self._room_for_markets = limits.MAX_MARKETS - self._owner.market_count()
        if self._room_for_markets <= 0:
            raise Rejected("too_large", f"market: there may be at most {limits.MAX_MARKETS:,} markets")
        return self._owner.markets.blank(name)

    def _found(self, market: Market) -> None:
        """It has accepted its first event."""
        assert self._room_for_markets
        self._room_for_markets -= 1
        self._owner.markets.adopt(market, [])
        self.touched[market.name] = market
        self._revenues_before[market.name] = 0

    def _refuse(self, answer: Rejection) -> tuple[bytes, str]:
        if len(self.refusals) < MAX_REFUSALS:
            self.refusals.append(Refusal(time.time(), answer.market, answer.id, answer.message))
        return answer.to_json(), "rejected"


def _repeated(first: Entry, event: Event) -> bytes:
    if first.event == event.text or parse_stored(first.event, first.market).content() == event.content():
        return first.answer[:-1] + b',"duplicate":true}'
    raise Rejected("conflict", f"id: {event.type} {quoted(first.id)} was accepted before with other content")


def _counts_up_to(counts: list[int], last_place: int) -> list[int]:
    """The messages' numbers of events, with all those after one left out."""
    starts = [0, *accumulate(counts)]
    last_message = bisect_left(starts, last_place + 1) - 1
    return [*counts[:last_message], last_place + 1 - starts[last_message]]
