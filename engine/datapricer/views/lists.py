"""Pages of a market's entries.

The journal lists by id from an index. By seq it must look through every event on the way, which is slow
where datasets lie far apart among purchases. Then the notes say where they are.
"""

from typing import NamedTuple

from ..journal import PAGE_BYTES, Entry, Journal, Listable, Listing, without_event
from .notes.errors import WrongNotes
from .notes.queries import MarketNotes

_NEAR_EVENTS = 4096
_NEAR_EVENTS_AN_ITEM = 8


class Page(NamedTuple):
    entries: list[Entry]  # without their events
    more: bool


def _listed(journal: Journal, listing: Listing) -> Page:
    assert isinstance(journal, Listable)
    entries = journal.listed(listing._replace(most=listing.most + 1))
    more = len(entries) > listing.most or sum(len(entry.event) for entry in entries) >= PAGE_BYTES
    return Page(list(map(without_event, entries[: listing.most])), more)


def _between(listing: Listing, first: int, last: int) -> Listing:
    if listing.backwards:
        return listing._replace(past=last + 1, first=first)
    return listing._replace(past=first - 1, last=last)


def near_page(journal: Journal, listing: Listing) -> tuple[Page | None, int]:
    """The page if the journal can give it quickly, and the market's last seq."""
    assert isinstance(journal, Listable)
    end = journal.last_seq(listing.market)
    if isinstance(listing.past, str):
        return _listed(journal, listing), end
    first, last = listing.seq_range()
    last = min(last, end)
    near = _NEAR_EVENTS + _NEAR_EVENTS_AN_ITEM * listing.most
    if last - first < near:
        return _listed(journal, _between(listing, first, last)), end
    span = (last - near, last) if listing.backwards else (first, first + near)
    page = _listed(journal, _between(listing, *span))
    return (page if page.more else None), end


def far_page(journal: Journal, notes: MarketNotes | None, listing: Listing) -> Page:
    """Of datasets by seq: from the notes as far as they go, and from the journal beyond."""
    if not notes:
        return _listed(journal, listing)
    first, last = listing.seq_range()
    noted = _between(listing, first, min(last, notes.seq))
    beyond = _between(listing, max(first, notes.seq + 1), last)
    if listing.backwards:
        head = _listed(journal, beyond)
        if head.more:
            return head
        tail = _noted(journal, notes, noted._replace(most=listing.most - len(head.entries)))
    else:
        head = _noted(journal, notes, noted)
        if head.more:
            return head
        tail = _listed(journal, beyond._replace(most=listing.most - len(head.entries)))
    return Page(head.entries + tail.entries, tail.more)


def _noted(journal: Journal, notes: MarketNotes, listing: Listing) -> Page:
    datasets = notes.datasets(*listing.seq_range(), listing.most + 1, backwards=listing.backwards)
    ids, size_bytes = [], 0
    for dataset in datasets[: listing.most]:
        ids.append(dataset.id)
        size_bytes += dataset.size_bytes
        if size_bytes >= PAGE_BYTES:
            break
    entries = journal.find({(listing.market, "dataset"): ids}, without_event)
    entries.sort(key=lambda entry: entry.seq, reverse=listing.backwards)
    if [entry.seq for entry in entries] != [dataset.seq for dataset in datasets[: len(ids)]]:
        raise WrongNotes(f"market {listing.market!r} has other datasets than were noted")
    return Page(entries, more=len(datasets) > len(ids))
