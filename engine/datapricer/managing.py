"""A shop's catalogue as its manager needs it: to search, and to change after a look at each change.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from typing import NamedTuple, TypeVar

from .browsing import Browser
from .engine import writer_of
from .events.answers import Answers
from .events.messages import encode
from .ledger.jobs import Write, as_they_are
from .ledger.readable import Readable
from .market import reads
from .shop.views import Listing
from .views.notes import listings
from .views.notes.listings import Item, Place, Search, Sort, item_of, title_in
from .views.notes.queries import MarketNotes
from .views.previews import ReviewPreview
from .views.proposals import Action, AsShown, Proposal, fields_of, propose
from .views.reviews import PAGE_LISTINGS, id_for

__all__ = ["PAGE_LISTINGS", "Action", "Item", "Manager", "Place", "Proposal", "Search", "Sort", "title_in"]

T = TypeVar("T")


class CataloguePage(NamedTuple):
    items: list[Item]
    next: Place | None
    on_sale: int  # whether they match or not
    off_sale: list[tuple[str, str]]  # a few that match and are no longer listed, each with its title
    covered: float  # the share of the market's events that the search knows of


class Manager:
    """Of one market."""

    def __init__(self, browser: Browser, market: str) -> None:
        self._browser, self._market = browser, market
        self._writer = writer_of(browser.engine)

    async def catalogue(self, search: Search, after: Place | None, most: int) -> CataloguePage:
        """The notes find and sort, but may be behind. So the figures are the market's own."""

        def find(notes: MarketNotes) -> tuple[listings.Found, list[tuple[str, str]]]:
            return listings.find(notes, search, after, most + 1), listings.off_sale(notes, search.text)

        noted, covered = await self._browser.noted(self._market, find)
        found, off_sale = noted or ([], [])

        def read(ledger: Readable) -> CataloguePage:
            market = ledger.market(self._market)
            pairs = ((market.listing_of(item.id), item.title) for item, _ in found[:most])
            return CataloguePage(
                items=[item_of(listing, title) for listing, title in pairs if listing],
                next=found[most - 1][1] if len(found) > most else None,
                on_sale=len(market.books.listings.by_id) if market.books else 0,
                off_sale=off_sale,
                covered=covered,
            )

        return await self._writer.read(self._market, read)

    async def whole_catalogue(self, search: Search, form: Callable[[Iterator[Item]], T]) -> T | None:
        """As of one moment. None while the notes are behind."""
        return await self._browser.noted_slowly(
            self._market, lambda notes: form(listings.find_all(notes, search))
        )

    async def listing(self, id: str) -> Listing | None:
        return await self._writer.read(
            self._market, lambda ledger: reads.listing(ledger.market(self._market), id)
        )

    async def titles(self, ids: list[str]) -> dict[str, str]:
        """Of those that have one, as far as the notes know."""
        if not ids:
            return {}
        found, _ = await self._browser.noted(self._market, partial(listings.titles_of, ids=ids))
        return found or {}

    async def times_s(self, seqs: list[int]) -> tuple[list[float | None], float | None]:
        """Of these prices, and the latest in the market."""

        def read(notes: MarketNotes) -> tuple[list[float | None], float | None]:
            return notes.times_s(seqs), notes.now().time_s

        found, _ = await self._browser.noted(self._market, read)
        return found or ([None] * len(seqs), None)

    async def propose(self, dataset: str, action: Action, price: Decimal | None = None) -> Proposal:
        """Raises `Rejected` as its event would be. Only to `set` one takes a `price`."""
        fields = fields_of(dataset, action, price) | {"type": "reprice", "id": "proposal"}
        return await self._browser.suppose(encode(fields), self._market, partial(propose, action=action))

    async def review(self, after: str) -> ReviewPreview:
        """What the policy would ask for the listings after that id: all, or in a very large shop a page."""
        preview = ReviewPreview(self._market, last=after)
        await self._writer.read(self._market, preview.begin)
        await self._writer.read(self._market, preview.add_page)
        while preview.copy and preview.last is not None:  # others get their turns between the pages
            await self._writer.read(self._market, preview.add_page)
        return preview

    async def apply(self, id: str, proposals: list[Proposal], time: str) -> Answers:
        """One answer for each. It is safe to repeat under the same `id`."""
        prefix = f"console/{id}/"
        events = [each.fields() | {"id": id_for(prefix, each.dataset), "time": time} for each in proposals]
        write = Write(as_they_are, [encode(events)], [self._market], market=self._market)
        write.check = AsShown(proposals).check
        return await self._writer.call(write)
