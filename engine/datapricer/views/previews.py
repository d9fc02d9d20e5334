"""What a review would do, worked out a page of listings at a time.

A review's own reprices can complete a fit, and its later listings are then priced from that. So it is tried
on a copy of the market, unless that is too large to copy; then each listing is quoted as if it came first.
"""

from dataclasses import dataclass, field

from ..events.messages import encode
from ..events.money import from_decimal
from ..events.parsing import parse_stored
from ..events.types import Reprice
from ..ledger.past import Past
from ..ledger.readable import Readable
from ..market import handlers, reads, snapshot
from ..market.market import Market
from ..shop.listings import OnSale
from .proposals import Proposal, fields_of, propose
from .reviews import PAGE_LISTINGS

MOST_COPIED_LISTINGS = 10_000  # whose review takes a few seconds


@dataclass(frozen=True)
class Reviewed:
    proposal: Proposal
    views: int
    sales: int
    is_unseen: bool  # whether it has a new price that nobody has viewed yet


@dataclass
class ReviewPreview:
    """Of the listings that follow `last`, in the order of their ids."""

    market: str
    last: str | None  # None once there are no more
    reviewed: list[Reviewed] = field(default_factory=list)
    by_hand: int = 0  # the listings that it leaves out for that
    copy: Market | None = None

    def begin(self, ledger: Readable) -> None:
        real = ledger.market(self.market)
        if real.books and len(real.books.listings.by_id) <= MOST_COPIED_LISTINGS:
            self.copy = snapshot.copy_of(real)

    def add_page(self, ledger: Readable) -> None:
        if self.last is None:  # a read is run again if its batch fails
            return
        market = self.copy or ledger.market(self.market)
        page = market.books.listings.page(self.last, PAGE_LISTINGS) if market.books else []
        self.last = page[-1].id if len(page) == PAGE_LISTINGS else None
        past = Past(ledger.journal)
        for listing in page:
            if listing.manual:
                self.by_hand += 1
                continue
            event = ledger.overrides.admitted(self._reprice_of(listing), market)
            proposal = propose(market, reads.suppose(market, event, past), "review")
            self.reviewed.append(_reviewed(listing, proposal))
            if self.copy:
                assert proposal.price
                handlers.redo(self.copy, event, past, from_decimal(proposal.price))

    def _reprice_of(self, listing: OnSale) -> Reprice:
        fields = fields_of(listing.id, "review", None) | {"id": "proposal"}
        event = parse_stored(encode(fields), self.market)
        assert isinstance(event, Reprice)
        return event


def _reviewed(listing: OnSale, proposal: Proposal) -> Reviewed:
    return Reviewed(
        proposal=proposal,
        views=listing.views(),
        sales=listing.sales(),
        is_unseen=listing.changes > 0 and not listing.tallies[listing.slot].views(),
    )
