"""The follower of prices. It is a place in the journal, so it has no buffer to overflow.

Whoever drives it says where the journal ends, and how a read is run: `watch.py` for the library's callers,
and `audience.py` for a server's clients.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

from ..events.errors import StateError
from ..events.types import PRICE_TYPES
from ..journal import PAGE_BYTES, PAGE_ENTRIES, Entry, Journal, Listable, Selection, bookmark, still_has

T = TypeVar("T")

_LEAP = 50_000  # events that one read may look through for prices
_BOOKMARKS = 32
_FIRST_BOOKMARKS_BACK = 4096, 256, 16, 0


class LostEvent(StateError):
    """The state no longer has an event that a follower has passed, so later events reuse its seq."""


class Place(NamedTuple):
    """Without a market it is in the order of all markets' commits, and `seq` is a position in the journal."""

    market: str | None
    seq: int
    last: Entry | None = None  # a bookmark of the event with that seq


class Page(NamedTuple, Generic[T]):
    prices: T  # in the form that its reader wants
    size_bytes: int  # of their answers
    reached: Place


def _entries_after(journal: Journal, start: Place, end: int) -> list[Entry]:
    """They may leave out events that are no prices."""
    if start.market is None:
        return journal.after(start.seq)
    if end > start.seq and isinstance(journal, Listable):
        last = min(start.seq + _LEAP, end)
        selection = Selection(start.market, PRICE_TYPES, start.seq, PAGE_ENTRIES, last=last)
        if prices := journal.listed(selection):
            return prices
        if landing := journal.after_seq(start.market, selection.last - 1)[:1]:
            return journal.listed(selection) or landing  # again, as a failover may have come between
    return journal.after_seq(start.market, start.seq)


def read_page(
    journal: Journal, start: Place, end: int, form: Callable[[list[Entry]], T], most_bytes: int = PAGE_BYTES
) -> Page[T]:
    """The next prices, if any. Raises `LostEvent` if the state no longer has the event at `start`."""
    entries = _entries_after(journal, start, end)
    # Checked after the read, so that what was read is known to follow that event.
    if start.last and not still_has(journal, start.last):
        loss = f"market {start.market!r} has lost event {start.seq}"
        raise LostEvent(f"{journal.name}: {loss}, which this stream has passed")

    prices: list[Entry] = []
    size_bytes = passed = 0
    for entry in entries:
        passed += 1
        if entry.type in PRICE_TYPES:
            prices.append(entry)
            size_bytes += len(entry.answer)
        if size_bytes >= most_bytes:
            break

    if not passed:
        reached = start
    elif start.market is None:
        reached = Place(None, start.seq + passed)
    else:
        last = entries[passed - 1]
        reached = Place(start.market, last.seq, bookmark(last))
    return Page(form(prices), size_bytes, reached)


def first_bookmarks(journal: Journal, market: str, seq: int) -> list[Entry]:
    """For a follower that begins after `seq`: of that event and a few earlier ones, where they exist."""
    bookmarks = []
    for back in _FIRST_BOOKMARKS_BACK:
        if seq > back and (page := journal.after_seq(market, seq - back - 1)):
            bookmarks.append(bookmark(page[0]))
    return bookmarks


class Follower:
    """Its place, and some earlier ones to go back to if the state loses events."""

    def __init__(self, market: str | None, seq: int, bookmarks: Sequence[Entry] = ()) -> None:
        self._bookmarks = list(bookmarks)
        last = bookmarks[-1] if bookmarks and bookmarks[-1].seq == seq else None
        self.place = Place(market, seq, last)

    async def pages(
        self, end: int, read: Callable[[Place, int], Awaitable[Page[T]]], *, recheck: bool = False
    ) -> AsyncGenerator[Page[T], None]:
        """Those with prices, up to `end`. With `recheck` it reads even if it is there, to notice a loss."""
        may_be_lost = self.place.last is not None and (end < self.place.seq or recheck)
        must_read = end > self.place.seq or may_be_lost
        while must_read:
            page = await read(self.place, end)
            if page.reached == self.place:
                return
            self._move(page.reached)
            if page.size_bytes:
                yield page
            must_read = end > self.place.seq

    def _move(self, place: Place) -> None:
        self.place = place
        if place.last:
            self._bookmarks.append(place.last)
        if len(self._bookmarks) > _BOOKMARKS:
            del self._bookmarks[1 : _BOOKMARKS // 2 : 2]  # the older they are, the further apart

    def last_kept(self, journal: Journal) -> int:
        """The seq of the latest of its bookmarks that the state still has, or 0."""
        return max((each.seq for each in self._bookmarks if still_has(journal, each)), default=0)
