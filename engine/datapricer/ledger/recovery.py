"""A market as it was at any point in its journal: a snapshot, plus the stored prices since."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from itertools import chain, islice

from ..events.answers import Decision, Rejection, read_decision
from ..events.errors import Rejected, damaged
from ..events.parsing import lone, parse_stored
from ..events.runs import Datasets, Reports, Run
from ..journal import Entry, Journal, LockingJournal, bookmark
from ..kernel.offers import Workspace
from ..market import reads, snapshot
from ..market.market import Market
from ..market.scenes import Sale, Scene
from ..market.views import Explanation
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


def runs(journal: Journal, market: Market, last: int) -> Iterator[tuple[Run | Rejection, list[Entry], Past]]:
    """The market's next entries up to `last`, parsed, and with the means to inform it of their subjects."""
    for page in _pages(journal, market.name, market.counters.seq, last):
        left, parsed, past = iter(page), parse_stored([e.event for e in page], market.name), Past(journal)
        coming = {(market.name, "dataset"): [entry.id for entry in page if entry.type == "dataset"]}
        past.foresee([(run, market) for run in parsed if isinstance(run, Reports)], coming)
        for run in parsed:
            yield run, list(islice(left, 1 if isinstance(run, Rejection) else len(run.ids))), past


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


def _restore(market: Market, run: Run | Rejection, stored: list[Entry], past: Past) -> Entry | None:
    """Returns the first entry that does not fit."""
    if isinstance(run, Rejection):
        return stored[0]
    past.inform(run, market)
    try:
        fits = market.restore(run, [entry.answer for entry in stored])
    except Rejected:
        if len(stored) == 1:
            return stored[0]
        (first, second), middle = run.halves(), len(stored) // 2
        misfit = _restore(market, first, stored[:middle], past)
        return misfit or _restore(market, second, stored[middle:], past)
    return None if all(fits) else stored[fits.index(False)]


def advance(journal: Journal, market: Market, seq: int) -> Entry | None:
    """Take a market through its stored events up to `seq`. Returns a bookmark of the last."""
    stored: list[Entry] = []
    for run, stored, past in runs(journal, market, seq):
        if entry := _restore(market, run, stored, past):
            where = f"event {entry.seq} of market {market.name!r}"
            raise damaged(journal.name, f"{where} does not fit those before it")
    return bookmark(stored[-1]) if stored else None


def rebuild(
    journal: Journal, name: str, seq: int, workspace: Workspace, held: Market | None = None
) -> Market:
    """The market just after its event `seq`. It is the `held` one, unless a snapshot is nearer."""
    held = held if held and held.counters.seq <= seq else None
    saved = journal.snapshot(name, seq, held.counters.seq if held else 0)
    market = snapshot.load(name, saved.data, workspace) if saved else held or Market(name, workspace)
    advance(journal, market, seq)
    return market


def _find_dataset(journal: Journal, market: str, id: str) -> Entry | None:
    # No name was stored with a lone surrogate in it, and SQLite could not even be asked for one.
    found = [] if re.search("[\ud800-\udfff]", market + id) else journal.find({(market, "dataset"): [id]})
    return found[0] if found else None


def decision(journal: Journal, market: str, id: str) -> Decision | None:
    entry = _find_dataset(journal, market, id)
    return read_decision(entry.answer) if entry else None


def sale(
    journal: Journal,
    market: str,
    id: str,
    last: float = math.inf,
    noted: Scene | None = None,
) -> Sale | None:
    """With the purchases and refunds up to the seq `last`. A `noted` scene spares it the rebuilding."""
    if not (entry := _find_dataset(journal, market, id)):
        return None
    bought = Past(journal).bought(market, id, last)
    if not (scene := noted):
        dataset = lone(parse_stored([entry.event], market))
        assert isinstance(dataset, Datasets)
        scene = reads.scene(rebuild(journal, market, entry.seq - 1, Workspace()), dataset, bought)
    return Sale(read_decision(entry.answer), scene, bought)


def explain(
    journal: Journal, market: str, id: str, payments: int | None, runners_up: int, last: float = math.inf
) -> Explanation | None:
    if runners_up < 0 or (payments or 0) < 0:
        raise ValueError("payments and runners_up must not be negative")
    found = sale(journal, market, id, last)
    return found.explanation(payments, runners_up) if found else None
