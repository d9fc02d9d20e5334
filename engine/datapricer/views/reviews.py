"""A review: one reprice for each listing that is due, under ids that make it safe to repeat.

It is a page of listings at a time, and so other events may come between. Its reprices are `routine`, which
keeps them from undoing a manual price or a delisting that came after their page was read.
"""

import hashlib
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import quote

from ..events.limits import MAX_ID_CHARS
from ..journal import Listable, Selection

if TYPE_CHECKING:
    from ..ledger.readable import Readable

PAGE_LISTINGS = 250  # other markets wait for a page, and a policy may take 100 µs for each price
_DIGEST_CHARS = 32


class Page(NamedTuple):
    reprices: list[dict[str, object]]
    last: str | None  # the id that the next page follows, if there may be one


def _fitted(text: str, most_chars: int) -> str:
    if len(text) < most_chars:
        return text
    digest = hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_CHARS]
    return text[: most_chars - _DIGEST_CHARS] + digest


def id_for(prefix: str, dataset: str) -> str:
    return _fitted(prefix + dataset, MAX_ID_CHARS)


class Review:
    def __init__(self, id: str, market: str) -> None:
        self._market = market
        self._prefix = f"all/{_fitted(quote(id, safe=''), MAX_ID_CHARS // 4)}/"
        self._first_seq: int | None = None

    def _began(self, ledger: "Readable") -> int:
        """The seq of its first reprice, or the next seq if it has made none yet.

        It reprices in the order of the listings' ids, so the first is the one with the lowest id.
        """
        journal = ledger.journal
        earlier = Selection(self._market, ("reprice",), past="", most=1, prefix=self._prefix)
        found = journal.listed(earlier) if isinstance(journal, Listable) else []
        return found[0].seq if found else ledger.market(self._market).counters.seq + 1

    def page(self, after: str, ledger: "Readable") -> Page:
        """A price from after it began is left alone. Its own reprices come again, for their first answers."""
        books = ledger.market(self._market).books
        if not books:
            return Page([], None)
        self._first_seq = self._first_seq or self._began(ledger)
        listings = books.listings.page(after, PAGE_LISTINGS)
        newer = [id_for(self._prefix, listing.id) for listing in listings if listing.seq >= self._first_seq]
        done = {entry.id for entry in ledger.journal.find({(self._market, "reprice"): newer})}

        reprices: list[dict[str, object]] = []
        for listing in listings:
            id = id_for(self._prefix, listing.id)
            if id in done or (listing.seq < self._first_seq and not listing.manual):
                reprices.append({"type": "reprice", "id": id, "dataset": listing.id, "routine": True})
        return Page(reprices, listings[-1].id if len(listings) == PAGE_LISTINGS else None)
