"""The markets and their journal, kept equal: decide a batch, commit it once, and only then answer.

Markets run ahead of the journal only inside `run`. If the commit fails, those that changed are
dropped and read back from the journal, so there is no undo code to get wrong.
"""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, TypeAlias

from ..events import limits
from ..events.answers import Answer, Decision, Rejection, read_answer, read_decision
from ..events.errors import Rejected, StateError, quoted
from ..events.messages import Message, unpack
from ..events.parsing import impose, parse, parse_stored, rejection
from ..events.runs import Dataset, Event, Terms
from ..journal import Commit, Entry, Journal, Name, Receipt
from ..kernel.offers import Workspace
from ..market.market import Market
from ..market.views import Quote
from . import recovery
from .checkpoints import Checkpoints
from .jobs import Job, Write
from .overrides import Overrides
from .receipts import Receipts

_MAX_WARNINGS = 1000
_FEW_BUYERS = 10_000
_WINDOW_BYTES = 2**14  # few enough events to still be in the CPU's cache when they are decided

_log = logging.getLogger("datapricer")

Parsed: TypeAlias = tuple[Message, list[Event | Rejection]]


def _receipt(message: Message, event: Event, index: int) -> Receipt:
    return event.market, f"{message.receipt}#{index}"


class Ledger:
    """Not thread-safe: it is the single writer's."""

    def __init__(
        self,
        journal: Journal,
        overrides: Overrides | None = None,
        new_market: Callable[[str, Workspace], Market] = Market,
    ) -> None:
        self.journal = journal
        self.position = 0  # entries committed
        self.slow = bool(overrides and overrides.histories)  # whether even a small event may take long
        self._overrides = overrides if overrides and overrides.terms != Terms() else None
        self._new_market = new_market
        self._markets: dict[str, Market] = {}
        self._checkpoints: dict[str, Checkpoints] = {}
        self._warned: set[str] = set()
        self._source: str | None = None  # of the stored rejections
        self._recover()
        self._start_batch()

    def _start_batch(self) -> None:
        self._changes = Commit()
        self._known: dict[Name, Entry] = {}
        self._receipts = Receipts(self.journal, self._changes, self._source)
        self._touched: dict[str, Market] = {}

    def _recover(self) -> None:
        self._workspace = Workspace()
        if self._overrides:
            self._overrides.forget()
        self._read_back()
        self._stale = False

    def _read_back(self) -> None:
        self._rebuild(self.journal.markets())
        self._source = self.journal.rejection_source()
        self.position = self.journal.position()

    def _rebuild(self, seqs: Mapping[str, int]) -> None:
        for name, seq in seqs.items():
            if seq and name not in self._markets:
                market = recovery.rebuild(self.journal, name, seq, self._workspace)
                self._adopt(market, self.journal.snapshot_seqs(name))

    def _adopt(self, market: Market, snapshot_seqs: list[int]) -> None:
        self._markets[market.name] = market
        self._checkpoints[market.name] = Checkpoints(market, snapshot_seqs, durable=self.journal.durable)
        self._note_size(market)

    def _note_size(self, market: Market) -> None:
        self.slow = self.slow or len(market.buyers) > _FEW_BUYERS or market.outlook.size_bytes > 0

    def run(self, jobs: Sequence[Job]) -> list[Any]:
        """Do the jobs in order under one commit. Returns each one's result, or its exception."""
        try:
            return self._run(jobs)
        except Exception as error:
            for name in self._touched:
                self._markets.pop(name, None)
            self._stale, failure = True, error
        finally:
            self._start_batch()
        # The reads may have seen writes that are now undone.
        reads = [job for job in jobs if not isinstance(job, Write)]
        again = iter(self.run(reads) if 0 < len(reads) < len(jobs) else [failure] * len(reads))
        return [failure if isinstance(job, Write) else next(again) for job in jobs]

    def _run(self, jobs: Sequence[Job]) -> list[Any]:
        if self._stale:
            self._recover()
            self._start_batch()
        parsed = self._parsed(jobs)
        results: list[Any] = []
        for job in jobs:
            if isinstance(job, Write):
                results.append(self._decide(job, parsed))
                continue
            try:
                results.append(job(self))
            except Exception as error:
                results.append(error)
        self._commit()
        return results

    def _commit(self) -> None:
        changes = self._changes
        for name, market in self._touched.items():
            if name in self._markets:
                self._checkpoints[name].add_if_due(changes)
                self._note_size(market)
        if changes.entries or changes.rejections:
            self.journal.commit(changes)
            self.position += len(changes.entries)
            self._source = changes.source

    def _parsed(self, jobs: Sequence[Job]) -> Iterator[Parsed]:
        """Each message's events, parsed a window ahead so that the journal is asked once for many."""
        window: list[Parsed] = []
        names: list[Name] = []
        size_bytes, ignore = 0, self._ignore
        for write in jobs:
            if not isinstance(write, Write):
                continue
            for message in write.messages:
                market = message.market
                events: list[Event | Rejection] = []
                try:
                    items = unpack(message.data)
                    if write.single and len(items) != 1:
                        raise Rejected("malformed", "expected one event; submit_many takes several")
                except Rejected as error:
                    items, events = [], [rejection(error, None, market)]
                for fields, own_data in items:
                    try:
                        event = parse(fields, own_data, market, ignore)
                    except Rejected as error:
                        events.append(rejection(error, fields, market))
                    else:
                        events.append(event)
                        names.append((event.market, event.type, event.id))
                        size_bytes += len(event.data)
                window.append((message, events))
                if size_bytes >= _WINDOW_BYTES:
                    self._look_up(names, window)
                    yield from window
                    window, names, size_bytes = [], [], 0
        self._look_up(names, window)
        yield from window

    def _look_up(self, names: list[Name], window: list[Parsed]) -> None:
        if names:
            self._known.update(self.journal.find(names))
            self._receipts.look_up(
                _receipt(message, event, index)
                for message, events in window
                if message.receipt is not None and message.redelivered
                for index, event in enumerate(events)
                if not isinstance(event, Rejection)
            )

    def _ignore(self, name: str, event: Event) -> None:
        shown = quoted(name)
        if shown not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(shown)
            _log.warning(
                "ignoring unknown field %s, first seen in %s %s", shown, event.type, quoted(event.id)
            )

    def _decide(self, write: Write, parsed: Iterator[Parsed]) -> list[list[Answer]]:
        source, receipts = write.source, self._receipts
        results: list[list[Answer]] = []
        messages = islice(parsed, len(write.messages))
        for message, events in messages:
            answers: list[Answer] = []
            results.append(answers)
            for event in events:
                answer: Answer | None = None
                if isinstance(event, Rejection):
                    answer = event
                elif receipts.known and message.receipt is not None:
                    answer = receipts.first_answer(source, _receipt(message, event, len(answers)))
                if answer is None:
                    assert not isinstance(event, Rejection)
                    try:
                        answers.append(self._answer(event, source))
                        continue
                    except Rejected as error:
                        answer = Rejection(event.market, event.id, error.code, error.message, event.meta)
                    # These two stay true by themselves: a name stays taken, and no market ever goes.
                    lasts = answer.code == "conflict" or (
                        answer.code == "too_large" and event.market not in self._markets
                    )
                    if source is not None and message.receipt is not None and not lasts:
                        receipts.add(source, _receipt(message, event, len(answers)), answer)
                answers.append(answer)
                if write.strict:
                    deque(messages, 0)  # the next job's events come after these
                    return results
        return results

    def _answer(self, event: Event, source: str | None) -> Answer:
        name = event.market, event.type, event.id
        if first := self._known.get(name):
            if first.event == event.data or parse_stored(first.event, event.market) == event:
                return read_answer(first.answer[:-1] + b',"duplicate":true}')
            raise Rejected(
                "conflict", f"id: {event.type} {quoted(event.id)} was accepted before with other content"
            )
        market = self._markets.get(event.market)
        if market is None:
            if self._market_count() >= limits.MAX_MARKETS:
                raise Rejected("too_large", f"market: there may be at most {limits.MAX_MARKETS:,} markets")
            market = self._new_market(event.market, self._workspace)
        if self._overrides and type(event) is Dataset:
            impose(self._overrides.terms_for(market), event)
        self._touched[event.market] = market
        answer = market.apply(event)
        if answer.seq == 1:
            self._adopt(market, [])
        if self._changes.source is not None:
            self._receipts.lapse_unless(source)
        self._known[name] = entry = Entry(
            event.market, event.type, event.id, answer.seq, event.data, answer.to_json()
        )
        self._changes.entries.append(entry)
        return answer

    def _market_count(self) -> int:
        return len(self._markets)

    def market(self, name: str) -> Market:
        """To read from. A market that has had no event is an empty one."""
        return self._markets.get(name) or Market(name, self._workspace)

    def market_names(self) -> list[str]:
        return sorted(self._markets)

    def quote(self, fields: Mapping[str, object]) -> Quote:
        [(value, data)] = unpack(fields)
        dataset = parse(value, data, None)
        assert isinstance(dataset, Dataset)
        market = self.market(dataset.market)
        dataset.priced_with = self._overrides.terms_for(market) if self._overrides else None
        return market.quote(dataset)

    def decision(self, market: str, id: str) -> Decision | None:
        entry = self._known.get((market, "dataset", id))  # it may be in this very batch
        return read_decision(entry.answer) if entry else recovery.decision(self.journal, market, id)

    def close(self) -> None:
        try:
            changes = Commit()
            if self.journal.durable and not self._stale:
                for name in self._markets:
                    self._checkpoints[name].add_if_due(changes, closing=True)
            if changes.snapshots:
                with suppress(StateError):  # they only make the next start quicker
                    self.journal.commit(changes)
        finally:
            self.journal.close()
