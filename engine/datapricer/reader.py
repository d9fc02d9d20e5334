"""Reads of a state that need no engine, and that a running engine does not notice."""

import os
from collections.abc import Iterator
from contextlib import closing, nullcontext
from typing import Self

from .events.answers import Decision, Rejection, read_answer
from .events.errors import Rejected, StateError, quoted
from .events.limits import DEFAULT_MARKET
from .events.messages import decode, encode
from .events.money import to_text
from .events.types import Dataset, Event, Reprice
from .journal import Journal, SharedJournal
from .journal.stores import opened
from .kernel.offers import Workspace
from .ledger import copying, look_ups, recovery
from .market import handlers, reads, snapshot
from .market.answering import stored_price, write_answer
from .market.books import Earlier
from .market.effects import Effect
from .market.listing import asking_of
from .market.market import Market
from .market.views import Explanation, Totals
from .views.explaining import Question, explain


class StateReader:
    """A state file or a PostgreSQL URL, as it stood when it was opened here. Every method blocks."""

    def __init__(self, state: str | os.PathLike[str] | SharedJournal) -> None:
        self._journal = state if isinstance(state, SharedJournal) else opened(state, write=False)
        try:
            # The journal only grows, so remembering its end is as good as a long transaction,
            # which would keep the writer from emptying its log.
            self._markets = self._journal.markets()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._journal.close()

    def markets(self) -> dict[str, int]:
        """The number of events that each market has accepted, in name order."""
        return dict(self._markets)

    def decision(self, id: str | int, *, market: str = DEFAULT_MARKET) -> Decision | None:
        """As `Engine.decision`."""
        return look_ups.decision(self._journal, market, str(id))

    def totals(self) -> list[Totals]:
        """Every market's, in name order."""
        workspace = Workspace()
        return [
            reads.totals(recovery.rebuild(self._journal, *market, workspace))
            for market in self._markets.items()
        ]

    def explain(
        self, id: str | int, *, market: str = DEFAULT_MARKET, payments: int | None = None, runners_up: int = 5
    ) -> Explanation | None:
        """As `Engine.explain`."""
        question = Question(market, str(id), payments, runners_up, last=self._markets.get(market, 0))
        return explain(self._journal, question)

    def events(self) -> Iterator[bytes]:
        """The accepted events in the order of their commit, each as one line of JSON."""
        for entry in recovery.all_entries(self._journal, self._markets):
            yield encode({"type": entry.type, "market": entry.market} | _present(decode(entry.event)))

    def answers(self) -> Iterator[bytes]:
        """The answers to `events`, as they were first given."""
        return (entry.answer for entry in recovery.all_entries(self._journal, self._markets))

    def copy_to(self, state: str | os.PathLike[str] | SharedJournal) -> int:
        """Add to another state, made if missing, the events and answers that it lacks. Returns how many.

        Raises `StateError`, with nothing written, if a market there has gone another way.
        """
        with (
            nullcontext(state)
            if isinstance(state, SharedJournal)
            else closing(opened(state, write=True)) as target
        ):
            return copying.copy(self._journal, self._markets, target)

    def verify(self) -> Iterator[str]:
        """Price every market afresh, and yield what differs from the file: nothing, if all is well.

        A market is given up at its first difference, as all that follows depends on it.
        """
        try:
            self._journal.check(whole=True)
            workspace = Workspace()
            for name, last in self._markets.items():
                if problem := self._first_difference(Market(name, workspace), last):
                    yield f"market {name!r}, {problem}"
        except StateError as error:
            yield str(error)

    def _first_difference(self, market: Market, last: int) -> str | None:
        snapshots = set(self._journal.snapshot_seqs(market.name))
        for entry, event, past in recovery.stored_events(self._journal, market, last):
            place = f"event {entry.seq} ({entry.type} {quoted(entry.id)})"
            try:
                if isinstance(event, Rejection):
                    raise Rejected(event.code, event.message)
                answer = write_answer(market, event, _afresh(market, event, past, entry.answer))
            except Rejected as error:
                return f"{place}: would now be rejected as {error}"
            if (event.type, event.id) != (entry.type, entry.id):
                return f"{place}: holds {event.type} {quoted(event.id)}"
            if answer != entry.answer and read_answer(answer) != read_answer(entry.answer):
                return f"{place}: stored {entry.answer.decode()}, but afresh {answer.decode()}"
            # A writer may have dropped the snapshot meanwhile, and then an earlier one comes back.
            saved = self._journal.snapshot(market.name, entry.seq) if entry.seq in snapshots else None
            if saved and saved.seq == entry.seq and not snapshot.agrees(saved.data, market):
                return f"{place}: the snapshot taken here differs from the market"
        return None


def journal_of(reader: StateReader) -> Journal:
    """For the package's other faces."""
    return reader._journal


def _afresh(market: Market, event: Event, past: Earlier, stored: bytes) -> Effect:
    """A policy's price for a listing is taken as stored, if it is allowed: its arithmetic is not frozen."""
    if not isinstance(event, Dataset | Reprice):
        return handlers.apply(market, event, past)
    if (event.priced_with.policy or market.counters.policy) not in market.policies.for_listings:
        return handlers.apply(market, event, past)
    listing, _, repricing = reads.suppose(market, event, past)
    asking = asking_of(market, listing, repricing) if listing.list_price_micros else None
    if not asking or asking.held_out:
        return handlers.apply(market, event, past)
    price = stored_price(stored) or 0
    if price not in asking.arrival.allowed.prices_micros:
        raise Rejected("invalid", f"price: {to_text(price)} is outside the limits of its listing")
    return handlers.redo(market, event, past, price)


def _present(fields: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value is not None}
