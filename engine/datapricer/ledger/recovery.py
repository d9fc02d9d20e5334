"""A market as it was at any point in its journal: a snapshot, plus the stored prices since."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, nullcontext
from itertools import chain

from ..events.answers import Answer, Decision, Rejection, read_answer
from ..events.errors import Rejected, damaged
from ..events.parsing import Parsed, parse_stored
from ..events.types import Dataset, Event
from ..journal import Entry, Journal, LockingJournal
from ..kernel.offers import Workspace
from ..market import handlers, snapshot
from ..market.answering import stored_price, write_answer
from ..market.effects import Effect
from ..market.market import Market
from .past import Past


def _pages(journal: Journal, market: str, after: int, last: int) -> Iterator[list[Entry]]:
    while after < last:
        page = journal.after_seq(market, after)[: last - after]
        if not page or page[-1].seq != after + len(page):
            raise damaged(journal.name, f"market {market!r} lacks events after {after}")
        yield page
        after += len(page)


def entries(journal: Journal, market: str, after: int, last: int) -> Iterator[Entry]:
    """A market's entries from seq `after` + 1 to `last`, with none missing."""
    return chain.from_iterable(_pages(journal, market, after, last))


def stored_events(journal: Journal, market: Market, last: int) -> Iterator[tuple[Entry, Parsed, Past]]:
    """The market's next entries up to `last`, each parsed, and with the means to look up its subject."""
    for page in _pages(journal, market.name, market.counters.seq, last):
        events = list(map(_parsed, page))
        past = Past(journal)
        coming = {(market.name, Dataset.type): [entry.id for entry in page if entry.type == Dataset.type]}
        past.foresee(events, {market.name: market}, coming)
        for entry, event in zip(page, events, strict=True):
            yield entry, event, past


def _parsed(entry: Entry) -> Parsed:
    try:
        return parse_stored(entry.event, entry.market)
    except Rejected as error:
        return Rejection(entry.market, entry.id, error.code, error.message)


def all_entries(journal: Journal, seqs: Mapping[str, int]) -> Iterator[Entry]:
    """The markets' entries up to these seqs, in the order of their commit, with none missing."""
    position, reached, left = 0, dict.fromkeys(seqs, 0), sum(seqs.values())
    # Where commits may land out of order, a position means something only to the handle that got there.
    with closing(journal.reader()) if isinstance(journal, LockingJournal) else nullcontext(journal) as own:
        while left:
            if not (page := own.after(position)):
                raise damaged(own.name, "some of its events are missing")
            position += len(page)
            for entry in page:
                if entry.seq <= seqs.get(entry.market, 0):
                    if entry.seq != reached[entry.market] + 1:
                        raise damaged(own.name, f"market {entry.market!r} lacks events before {entry.seq}")
                    reached[entry.market], left = entry.seq, left - 1
                    yield entry


def _redo(market: Market, event: Event, answer: bytes, past: Past) -> Effect | None:
    """None if the market does not agree with the stored answer."""
    if event.sets_price:
        price = stored_price(answer)
        if price is None:
            return None
        effect = handlers.redo(market, event, past, price)
    else:
        effect = handlers.apply(market, event, past)
    own = write_answer(market, event, effect)
    return effect if own == answer or _claim(read_answer(own)) == _claim(read_answer(answer)) else None


def _claim(answer: Answer) -> object:
    """Of a price, only what charging it leads to: its reason is the policy's, which is not asked again."""
    if isinstance(answer, Decision):
        return answer.seq, answer.buyers, answer.total_revenue, answer.expected_revenue, answer.previous
    return answer


def replay(
    journal: Journal, market: Market, last: int, before: Callable[[Event], None] | None = None
) -> Iterator[tuple[Entry, Event, Effect]]:
    """Take a market through its stored events up to the seq `last`, and yield after each.

    `before` is called with each event while the market has yet to take it.
    """
    for entry, event, past in stored_events(journal, market, last):
        if before and not isinstance(event, Rejection):
            before(event)
        try:
            effect = None if isinstance(event, Rejection) else _redo(market, event, entry.answer, past)
        except Rejected:
            effect = None
        if effect is None or isinstance(event, Rejection):
            where = f"event {entry.seq} of market {market.name!r}"
            raise damaged(journal.name, f"{where} does not fit those before it")
        yield entry, event, effect


def rebuild(
    journal: Journal, name: str, seq: int, workspace: Workspace, held: Market | None = None
) -> Market:
    """The market just after its event `seq`. It is the `held` one, unless a snapshot is nearer."""
    held = held if held and held.counters.seq <= seq else None
    saved = journal.snapshot(name, seq, held.counters.seq if held else 0)
    market = snapshot.load(name, saved.data, workspace) if saved else held or Market(name, workspace)
    for _ in replay(journal, market, seq):
        pass
    return market
