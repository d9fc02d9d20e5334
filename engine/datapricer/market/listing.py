"""A listing's price: its list price, unless its policy prices listings. Nothing here changes a market."""

from typing import NamedTuple

from ..events.answers import Reason
from ..events.types import Dataset
from ..policies.base import ListingArrival, ListingPolicy
from ..shop.allowed import allowed_prices
from ..shop.holdout import is_held_out
from ..shop.views import Reasoning
from .market import Market
from .repricing import Repricing


class Asking(NamedTuple):
    """A listing whose price is for its policy to choose, unless it is held out."""

    policy: ListingPolicy
    arrival: ListingArrival
    held_out: bool


def asking_of(market: Market, listing: Dataset, repricing: Repricing | None) -> Asking | None:
    """None if it gets a manual price, or its policy posts list prices."""
    policy = market.policies.for_listings.get(market.policy_of(listing))
    if not policy or (repricing and repricing.manual_micros):
        return None
    books, buyers = market.books, market.buyers
    assert books
    assert listing.list_price_micros
    accounts, on_sale, seed = books.accounts, market.listing_of(listing.id), market.seed_of(listing)
    allowed = allowed_prices(
        listing,
        on_sale,
        tick_micros=market.tick_of(repricing.as_offered(market) if repricing else listing),
        max_change_micros=accounts.max_change_micros,
    )
    arrival = ListingArrival(
        market=market.name,
        id=listing.id,
        seq=market.counters.seq + 1,
        seed=seed,
        changes=repricing.before.changes + 1 if repricing else 0,
        list_price_micros=listing.list_price_micros,
        tags=listing.tags or (),
        allowed=allowed,
        listing=on_sale,
        listings=books.listings,
        whole=accounts.whole,
        means=(buyers.available, buyers.held, buyers.short, buyers.active),
    )
    share = accounts.holdout_micros
    held_out = share > 0 and is_held_out(market.name, listing.id, share_micros=share, seed=seed)
    return Asking(policy, arrival, held_out)


def price_of_listing(
    listing: Dataset, repricing: Repricing | None, asking: Asking | None, stored_micros: int | None = None
) -> tuple[int, Reason]:
    """No policy chooses if it has a stored price."""
    assert listing.list_price_micros
    listed_micros = listing.within_limits(listing.list_price_micros)
    if repricing and repricing.manual_micros:
        return repricing.manual_micros, "manual"
    if not asking or asking.held_out:
        return stored_micros or listed_micros, "holdout" if asking else "listed"
    price_micros = stored_micros or asking.policy.choose_for(asking.arrival)
    is_listed = price_micros == listed_micros and asking.policy.lacks_views(asking.arrival)
    return price_micros, "listed" if is_listed else "priced"


def reasoning_of(asking: Asking | None, price_micros: int) -> Reasoning | None:
    if not asking or asking.held_out:
        return None
    return asking.policy.reasoning(asking.arrival, price_micros)
