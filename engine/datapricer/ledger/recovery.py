"""A market as it was at any point in its journal: a snapshot, plus the stored prices since."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain, islice

from ..events.answers import Decision, Rejection, read_decision
from ..events.errors import Rejected, damaged
from ..events.parsing import lone, parse_stored
from ..events.runs import Datasets, Run
from ..journal import Entry, Journal
from ..kernel.offers import Workspace
from ..market import reads, snapshot
from ..market.market import Market
from ..market.views import Explanation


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


def runs(
    journal: Journal, market: str, after: int, last: int
) -> Iterator[tuple[Run | Rejection, list[Entry]]]:
    """The same entries, parsed."""
    for page in _pages(journal, market, after, last):
        left = iter(page)
        for run in parse_stored([entry.event for entry in page], market):
            yield run, list(islice(left, 1 if isinstance(run, Rejection) else len(run.ids)))


def all_entries(journal: Journal, seqs: Mapping[str, int]) -> Iterator[Entry]:
    """The markets' entries up to these seqs, in the order of their commit, with none missing."""
    position, reached, left = 0, dict.fromkeys(seqs, 0), sum(seqs.values())
    while left:
        if not (page := journal.after(position)):
            raise damaged(journal.name, "some of its events are missing")
        position += len(page)
        for entry in page:
            if entry.seq <= seqs.get(entry.market, 0):
                if entry.seq != reached[entry.market] + 1:
                    raise damaged(journal.name, f"market {entry.market!r} lacks events before {entry.seq}")
                reached[entry.market], left = entry.seq, left - 1
                yield entry


def _restore(market: Market, run: Run | Rejection, stored: list[Entry]) -> Entry | None:
    """Returns the first entry that does not fit."""
    if isinstance(run, Rejection):
        return stored[0]
    try:
        fits = market.restore(run, [entry.answer for entry in stored])
    except Rejected:
        if len(stored) == 1:
            return stored[0]
        (first, second), middle = run.halves(), len(stored) // 2
        return _restore(market, first, stored[:middle]) or _restore(market, second, stored[middle:])
    return None if all(fits) else stored[fits.index(False)]


def rebuild(journal: Journal, name: str, seq: int, workspace: Workspace) -> Market:
    """The market just after its event `seq`."""
    saved = journal.snapshot(name, seq)
    market = snapshot.load(name, saved.data, workspace) if saved else Market(name, workspace)
    for run, stored in runs(journal, name, market.counters.seq, seq):
        if entry := _restore(market, run, stored):
            raise damaged(journal.name, f"event {entry.seq} of market {name!r} does not fit those before it")
    return market


def _find_dataset(journal: Journal, market: str, id: str) -> Entry | None:
    # No name was stored with a lone surrogate in it, and SQLite could not even be asked for one.
    found = [] if re.search("[\ud800-\udfff]", market + id) else journal.find({(market, "dataset"): [id]})
    return found[0] if found else None


def decision(journal: Journal, market: str, id: str) -> Decision | None:
    entry = _find_dataset(journal, market, id)
    return read_decision(entry.answer) if entry else None


def explain(
    journal: Journal, market: str, id: str, payments: int | None, runners_up: int
) -> Explanation | None:
    if runners_up < 0 or (payments or 0) < 0:
        raise ValueError("payments and runners_up must not be negative")
    entry = _find_dataset(journal, market, id)
    if entry is None:
        return None
    dataset = lone(parse_stored([entry.event], market))
    assert isinstance(dataset, Datasets)
    before = rebuild(journal, market, entry.seq - 1, Workspace())
    return reads.explain(before, dataset, read_decision(entry.answer), payments, runners_up)
