"""Pages of a market's entries.

The journal lists by id from an index. By seq it must look through every event on the way, which is slow
where datasets lie far apart among purchases. Then the notes say where they are.
"""

from typing import NamedTuple

from ..journal import PAGE_BYTES, Entry, Journal, Listable, Selection, without_event
from .notes.errors import WrongNotes
from .notes.queries import MarketNotes

_NEAR_EVENTS = 4096
_NEAR_EVENTS_AN_ITEM = 8


class Page(NamedTuple):
    entries: list[Entry]  # without their events
    more: bool


def _listed(journal: Journal, selection: Selection) -> Page:
    assert isinstance(journal, Listable)
    entries = journal.listed(selection._replace(most=selection.most + 1))
    more = len(entries) > selection.most or sum(len(entry.event) for entry in entries) >= PAGE_BYTES
    return Page(list(map(without_event, entries[: selection.most])), more)


def _between(selection: Selection, first: int, last: int) -> Selection:
    if selection.backwards:
        return selection._replace(past=last + 1, first=first)
    return selection._replace(past=first - 1, last=last)


def near_page(journal: Journal, selection: Selection) -> tuple[Page | None, int]:
    """The page if the journal can give it quickly, and the market's last seq."""
    assert isinstance(journal, Listable)
    end = journal.last_seq(selection.market)
    if isinstance(selection.past, str):
        return _listed(journal, selection), end
    first, last = selection.seq_range()
    last = min(last, end)
    near = _NEAR_EVENTS + _NEAR_EVENTS_AN_ITEM * selection.most
    if last - first < near:
        return _listed(journal, _between(selection, first, last)), end
    span = (last - near, last) if selection.backwards else (first, first + near)
    page = _listed(journal, _between(selection, *span))
    return (page if page.more else None), end


def far_page(journal: Journal, notes: MarketNotes | None, selection: Selection) -> Page:
    """Of datasets or prices by seq: from the notes as far as they go, and from the journal beyond."""
    if not notes:
        return _listed(journal, selection)
    first, last = selection.seq_range()
    noted = _between(selection, first, min(last, notes.seq))
    beyond = _between(selection, max(first, notes.seq + 1), last)
    if selection.backwards:
        head = _listed(journal, beyond)
        if head.more:
            return head
        tail = _noted(journal, notes, noted._replace(most=selection.most - len(head.entries)))
    else:
        head = _noted(journal, notes, noted)
        if head.more:
            return head
        tail = _listed(journal, beyond._replace(most=selection.most - len(head.entries)))
    return Page(head.entries + tail.entries, tail.more)


def _noted(journal: Journal, notes: MarketNotes, selection: Selection) -> Page:
    datasets = notes.datasets(selection, selection.most + 1)
    ids: dict[tuple[str, str], list[str]] = {}  # by market and type
    size_bytes = taken = 0
    for dataset in datasets[: selection.most]:
        ids.setdefault((selection.market, dataset.type), []).append(dataset.id)
        taken += 1
        size_bytes += dataset.size_bytes
        if size_bytes >= PAGE_BYTES:
            break
    entries = journal.find(ids, without_event)
    entries.sort(key=lambda entry: entry.seq, reverse=selection.backwards)
    if [entry.seq for entry in entries] != [dataset.seq for dataset in datasets[:taken]]:
        raise WrongNotes(f"market {selection.market!r} has other datasets than were noted")
    return Page(entries, more=len(datasets) > taken)
