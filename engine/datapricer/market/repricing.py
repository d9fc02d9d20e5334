"""What a reprice asks for, once its dataset has been looked up. Nothing here changes a market."""

from collections.abc import Collection

from msgspec import Struct, structs

from ..events.answers import Reason
from ..events.errors import NOT_ROUTINE, Rejected, quoted, unknown
from ..events.limits import MAX_AMOUNT_MICROS
from ..events.money import FINEST_TICK_MICROS, tick_fits
from ..events.types import Dataset, Reprice
from .books import Earlier, forgotten_price
from .market import Market
from .offering import listed_values
from .standings import Standing, revised


class Repricing(Struct, gc=False):
    before: Standing
    dataset: Dataset  # with the reprice's fields
    manual_micros: int | None

    def as_offered(self, market: Market) -> Dataset:
        """With the floor, cap and tick that bear on its offers, which for a manual price are none."""
        dataset = self.dataset
        if self.manual_micros:
            dataset = structs.replace(dataset, min_price_micros=0, max_price_micros=MAX_AMOUNT_MICROS)
        elif tick_fits(market.tick_of(dataset), dataset.min_price_micros, dataset.max_price_micros):
            return dataset
        terms = dataset.priced_with._replace(tick_micros=FINEST_TICK_MICROS)
        return structs.replace(dataset, priced_with=terms)

    def owners(self) -> Collection[str]:
        """Those with a purchase of it that is not wholly refunded."""
        paid = self.before.paid
        return {buyer for buyer, micros in paid.items() if micros} if paid else ()

    def outcome(self, chosen_micros: int, reason: Reason) -> tuple[int, Reason]:
        """The price and the reason, given those that a new dataset would get."""
        if self.manual_micros:
            return self.manual_micros, "manual"
        if reason in ("budgets_exhausted", "no_demand") and self.before.price_micros:
            return self.dataset.within_limits(self.before.price_micros), reason
        return chosen_micros, reason


def standing_of(market: Market, dataset: str, earlier: Earlier) -> Standing:
    """Raises `Rejected` unless there is such a dataset, and its sales are reported."""
    listing = market.listing_of(dataset)
    if listing:
        return Standing(listing.dataset(), listing.price_micros, listing.changes)
    books = market.books
    if books and dataset in books.standings.by_dataset:
        return books.standings.by_dataset[dataset]
    forgotten_price(earlier, market.name, dataset)
    if not books:  # a quote takes no lock, so the journal may be ahead of it
        raise unknown("unknown_dataset", "dataset", dataset, market.name)
    return earlier.standing_of(market.name, dataset, market.counters.seq)


def repricing_of(market: Market, reprice: Reprice, earlier: Earlier) -> Repricing:
    """Raises `Rejected` if the reprice cannot be done."""
    before = standing_of(market, reprice.dataset, earlier)
    books = market.books
    assert books
    if reprice.routine:
        listing = market.listing_of(reprice.dataset)
        if not listing or listing.manual:
            cause = "has a manual price" if listing else "is no listing on sale"
            raise Rejected("invalid", f"{NOT_ROUTINE} dataset {quoted(reprice.dataset)} {cause}")

    dataset = revised(before.dataset, reprice)
    if dataset.list_price_micros:
        books.listings.check_room(dataset.id)
        return Repricing(before, dataset, reprice.price_micros)

    if reprice.values and not reprice.values.keys() <= market.buyers.rows.keys():
        listed_values(market, dataset)  # it names the first who is unknown
    if before.paid is None:
        paid = earlier.paid_for(market.name, dataset.id, market.counters.seq)
        before = Standing(before.dataset, before.price_micros, before.changes, paid)
    return Repricing(before, dataset, reprice.price_micros)
