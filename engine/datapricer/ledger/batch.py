"""Deciding a batch's events in order. What they change is stored by one commit."""

import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, count, repeat
from typing import TypeAlias, cast

from ..events import limits
from ..events.answers import Rejection, with_meta
from ..events.errors import Rejected, quoted
from ..events.parsing import Parsed, parse_stored
from ..events.types import Dataset, Event
from ..journal import SUBJECT_FIELDS, Commit, Entry
from ..market.answering import write_answer
from ..market.books import Earlier
from ..market.effects import Effect, Priced
from ..market.market import Market
from ..market.stretches import TYPES_WITH_SHORT_CUTS, apply_stretch
from .jobs import Write
from .overrides import Overrides
from .owners import Owner
from .past import Past
from .receipts import Receipts
from .refusals import Refusal, Refusals

_PRICED_ON_TERMS = frozenset({"dataset", "reprice"})
_SHORTEST_STRETCH = 24  # for fewer events, a short cut costs more than it saves
_LONGEST_STRETCH = 512  # its calls into C keep other threads waiting

Apply: TypeAlias = Callable[[Market, Event, Earlier], Effect]  # `handlers.apply`, or a simulation's


class Batch:
    """A place is an event's among those of its write."""

    def __init__(
        self, owner: Owner, past: Past, overrides: Overrides, apply: Apply, *, short_cuts: bool
    ) -> None:
        self.changes = Commit(past.added)
        self.receipts = Receipts(self.changes)
        self.refusals = Refusals()
        self.touched: dict[str, Market] = {}  # the markets that may have changed
        self._owner = owner
        self._past = past
        self._overrides = overrides
        self._apply = apply
        self._short_cuts = short_cuts
        self._room_for_markets: int | None = None
        # The markets that the current write has come to, each with its revenue at that moment.
        self._met: dict[str, int] = {}

    def decide(self, write: Write[object]) -> None:
        """Add to its answers: for only its first events, if it is strict or its turn ends."""
        answers = write.answers
        if write.has_stopped():
            return
        entries_before, answers_before = len(self.changes.entries), len(answers.texts)
        self._met = {}
        decided = 0
        if self._short_cuts and len(write.events) >= _SHORTEST_STRETCH and not write.turn:
            for stretch in _stretches(write.events):
                self._decide_singly(write, range(decided, stretch.start))
                decided = stretch.start + self._take_short_cut(write, stretch)
        self._decide_singly(write, range(decided, len(write.events)))

        answered = len(answers.texts) - answers_before
        answers.markets += [event.market for event in write.events[:answered]]
        answers.counts += _counts_up_to(write.counts, answered) if write.has_stopped() else write.counts
        for name, before_micros in self._met.items():
            market = self.touched[name]
            answers.takings[name] = market.takings()
            answers.revenue_micros += market.counters.revenue_micros - before_micros
        if len(self.changes.entries) > entries_before:
            self.receipts.lapse_unless(write.source)

    def _decide_singly(self, write: Write[object], places: range) -> None:
        events, texts, outcomes = write.events, write.answers.texts, write.answers.outcomes
        may_end_early = write.strict or write.turn
        for place in places:
            if may_end_early and place and write.must_end():
                return
            event = events[place]
            if type(event) is Rejection:
                text, outcome = self._refuse(event)
            else:
                try:
                    text, outcome = self._answer(event, write, place)
                except Rejected as error:
                    rejection = Rejection(event.market, event.id, error.code, error.message, event.meta)
                    exists = event.market in self._owner.markets.by_name
                    self.receipts.keep(write, place, rejection, market_exists=exists)
                    text, outcome = self._refuse(rejection)
            texts.append(text)
            outcomes.append(outcome)

    def _answer(self, event: Event, write: Write[object], place: int) -> tuple[bytes, str]:
        """The answer and its outcome. This is the hot path."""
        if self.receipts.known:
            rejection = self.receipts.first_answer(write, place)
            if rejection:
                return rejection, "rejected"
        market_name, kind, id = event.market, event.type, event.id
        known = self._past.known[market_name, kind]
        if id in known:
            return _repeated(known[id], event), "duplicate"
        market = self.touched[market_name] if market_name in self._met else self._come_to(market_name)
        if event.refusal:
            raise Rejected("invalid", event.refusal)
        if kind in _PRICED_ON_TERMS:  # `isinstance` is slow on a struct
            event = self._overrides.admitted(event, market)  # type: ignore[type-var]
        if write.check:
            write.check(market, event, self._past)
        effect = self._apply(market, event, self._past)
        seq = market.counters.seq
        if seq == 1:
            self._found(market)
        text = write_answer(market, event, effect)
        subject = getattr(event, SUBJECT_FIELDS[kind]) if kind in SUBJECT_FIELDS else None
        entry = known[id] = Entry(market_name, kind, id, seq, event.text, text, subject)
        self.changes.entries.append(entry)
        if kind != "dataset" or type(effect) is not Priced:
            return text, kind
        if effect.reported:
            self._past.add_price(market_name, id, effect.price_micros)
        return text, effect.reason

    def _take_short_cut(self, write: Write[object], stretch: range) -> int:
        """Returns how many of the stretch's events it has decided, which is none if any is unusual."""
        events = cast(list[Event], write.events[stretch.start : stretch.stop])
        market_name, kind = events[0].market, events[0].type
        if write.has_stopped() or self.receipts.known or market_name not in self._owner.markets.by_name:
            return 0
        ids = [event.id for event in events]
        known = self._past.known[market_name, kind]
        has_retry = len(set(ids)) < len(ids) or not known.keys().isdisjoint(ids)
        if has_retry or any([event.refusal for event in events]):  # noqa: C419
            return 0
        market = self._come_to(market_name)
        if kind == Dataset.type:
            events = list(self._overrides.all_admitted(cast(list[Dataset], events), market))
        first_seq = market.counters.seq + 1
        answered = apply_stretch(market, events)
        if not answered:
            return 0
        texts = answered.answers
        if any([event.meta is not None for event in events]):  # noqa: C419
            texts = [with_meta(text, event.meta) for text, event in zip(texts, events, strict=False)]
        stored = [event.text for event in events]
        entries = list(map(Entry, repeat(market_name), repeat(kind), ids, count(first_seq), stored, texts))
        self.changes.entries += entries
        known.update(zip(ids, entries, strict=False))
        write.answers.texts += texts
        write.answers.outcomes += answered.outcomes
        return len(texts)

    def _come_to(self, name: str) -> Market:
        market = self._owner.markets.by_name.get(name)
        if market:
            self.touched[name] = market
            self._met.setdefault(name, market.counters.revenue_micros)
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
        self._met[market.name] = 0

    def _refuse(self, answer: Rejection) -> tuple[bytes, str]:
        self.refusals.add(Refusal(time.time(), answer.market, answer.id, answer.message))
        return answer.to_json(), "rejected"


def _stretches(events: Sequence[Parsed]) -> Iterator[range]:
    """Those that may have a short cut. It looks for them in long steps, and so may miss one's beginning."""
    start = 0
    while start < len(events):
        end = min(start + _LONGEST_STRETCH, len(events))
        market, kind = events[start].market, events[start].type
        stop = start
        if kind in TYPES_WITH_SHORT_CUTS:
            while stop < end and events[stop].market == market and events[stop].type == kind:
                stop += 1
        if stop - start >= _SHORTEST_STRETCH:
            yield range(start, stop)
        start = max(stop, start + _SHORTEST_STRETCH)


def _repeated(first: Entry, event: Event) -> bytes:
    if first.event == event.text or parse_stored(first.event, first.market).content() == event.content():
        return first.answer[:-1] + b',"duplicate":true}'
    raise Rejected("conflict", f"id: {event.type} {quoted(first.id)} was accepted before with other content")


def _counts_up_to(counts: list[int], events: int) -> list[int]:
    """The messages' numbers of events, if there were only so many in all."""
    starts = [0, *accumulate(counts)]
    last_message = bisect_left(starts, events) - 1
    return [*counts[:last_message], events - starts[last_message]]
