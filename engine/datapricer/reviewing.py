"""A market's listings before a review: the prices that they have had, and those that it would give them.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from .engine import Engine, writer_of
from .events.answers import Decision, Reason, read_decision
from .events.limits import MAX_LISTINGS
from .events.parsing import parse_stored
from .events.types import CHANGE_TYPES, Reprice
from .ledger.past import Past
from .ledger.readable import Readable
from .market import handlers, reads, snapshot
from .market.effects import Priced
from .market.market import Market
from .market.views import Totals
from .shop.views import Listing

__all__ = ["Outcome", "Rehearsal", "Unsent", "changes_of", "rehearse"]


class Unsent(NamedTuple):
    """Views of a listing at one price, which count as if they had been events.

    A `named` one is by a buyer with no limit who has not bought it, and no two are by the same.
    """

    dataset: str
    price_micros: int
    named: int
    anonymous: int


class Outcome(NamedTuple):
    price_micros: int
    reason: Reason


class Rehearsal(NamedTuple):
    listings: list[Listing]  # before the events
    outcomes: dict[str, Outcome]  # by the listings that they reprice
    totals: Totals  # after them


async def changes_of(engine: Engine, market: str, datasets: list[str]) -> dict[str, list[Decision]]:
    """The answers to each one's reprices and delistings, in order."""

    def read(ledger: Readable) -> dict[str, list[Decision]]:
        entries = ledger.journal.about({(market, kind): datasets for kind in CHANGE_TYPES})
        changes = defaultdict(list)
        for entry in sorted(entries, key=lambda entry: entry.seq):
            decision = read_decision(entry.answer)
            changes[str(decision.dataset)].append(decision)
        return dict(changes)

    return await writer_of(engine).read(market, read)


def _count(market: Market, views: Unsent) -> None:
    listing = market.listing_of(views.dataset)
    slot = listing.slot_of(views.price_micros) if listing else None
    if listing and slot is not None:  # or the price has been forgotten
        listing.tallies[slot].declined += views.named
        listing.tallies[slot].anonymous += views.anonymous


async def rehearse(
    engine: Engine, market: str, events: list[bytes], unsent: Iterable[Unsent] = ()
) -> Rehearsal:
    """What new events would do to a copy of the market. It raises `Rejected` if one would be."""

    def read(ledger: Readable) -> Rehearsal:
        copy = snapshot.copy_of(ledger.market(market))
        for views in unsent:
            _count(copy, views)
        listings = reads.listings(copy, "", MAX_LISTINGS)
        past, outcomes = Past(ledger.journal), {}
        for text in events:
            event = parse_stored(text, market)
            effect = handlers.apply(copy, event, past)
            if isinstance(event, Reprice) and isinstance(effect, Priced):
                outcomes[event.dataset] = Outcome(effect.price_micros, effect.reason)
        return Rehearsal(listings, outcomes, reads.totals(copy))

    return await writer_of(engine).read(market, read)
