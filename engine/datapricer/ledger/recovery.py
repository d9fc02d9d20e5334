"""A market as it was at any point in its journal: a snapshot, plus the stored prices since."""

import re
from collections.abc import Iterator, Mapping

from ..events.answers import Decision, read_answer, read_decision
from ..events.errors import Rejected, damaged
from ..events.parsing import parse_stored
from ..events.runs import Dataset
from ..journal import Entry, Journal
from ..kernel.offers import Workspace
from ..market import snapshot
from ..market.market import Market
from ..market.views import Explanation


def entries(journal: Journal, market: str, after: int, last: int) -> Iterator[Entry]:
    """A market's entries from seq `after` + 1 to `last`, with none missing."""
    while after < last:
        page = journal.history(market, after)[: last - after]
        if not page or page[-1].seq != after + len(page):
            raise damaged(journal.name, f"market {market!r} lacks events after {after}")
        yield from page
        after += len(page)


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


def rebuild(journal: Journal, name: str, seq: int, workspace: Workspace) -> Market:
    """The market just after its event `seq`."""
    saved = journal.snapshot(name, seq)
    market = snapshot.load(name, saved.data, workspace) if saved else Market(name, workspace)
    for entry in entries(journal, name, market.counters.seq, seq):
        try:
            agrees = market.restore(parse_stored(entry.event, name), read_answer(entry.answer))
        except Rejected:
            agrees = False
        if not agrees:
            raise damaged(journal.name, f"event {entry.seq} of market {name!r} does not fit those before it")
    return market


def _find_dataset(journal: Journal, market: str, id: str) -> Entry | None:
    name = market, "dataset", id
    # No name was stored with a lone surrogate in it, and SQLite could not even be asked for one.
    return None if re.search("[\ud800-\udfff]", market + id) else journal.find([name]).get(name)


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
    dataset = parse_stored(entry.event, market)
    assert isinstance(dataset, Dataset)
    before = rebuild(journal, market, entry.seq - 1, Workspace())
    return before.explain(dataset, read_decision(entry.answer), payments, runners_up)
