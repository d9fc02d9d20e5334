"""What has been reported since the last pass began, and whether some kind of report has stopped."""

from msgspec import Struct

from ...shop.listings import OnSale
from ...shop.views import Missing

_TELLING_SALES = 20  # with fewer, expected or reported, a silence may be luck
# A buyer's sales count up to so many, plus that share of everyone else's or so many times another buyer's.
# The rest are a bulk buyer's.
_OWN_SALES, _SHARE_OF_OTHERS, _TIMES_THE_USUAL = 5, 0.15, 3


def is_known_to_sell(listing: OnSale) -> bool:
    """Whether its present price is no higher than its list price, or than one that was paid."""
    price = listing.price_micros
    if price <= listing.list_price_micros:
        return True
    return any(tally.bought and tally.price_micros >= price for tally in listing.tallies)


def resting_price(listing: OnSale) -> int:
    """While reports are missing: its present price, unless that was a rise which may itself be the cause."""
    if is_known_to_sell(listing):
        return listing.price_micros
    return min(tally.price_micros for tally in listing.by_age()[-2:])


class Reports(Struct):
    seq: int = 0  # at which that pass began
    views: int = 0  # every one, also those that a listing does not count
    counted_views: int = 0
    sales: int = 0
    # From the views at prices that are known to sell, at the shop's usual rate.
    expected_sales: float = 0
    purchases: int = 0  # bulk buyers' too
    purchases_by_row: dict[int, int] = {}
    # These run on from one pass to the next.
    expected_since_sale: float = 0
    viewed_lead: int = 0  # the sales that followed their buyer's own view, less those that did not

    def anew(self, seq: int) -> "Reports":
        return Reports(seq=seq, expected_since_sale=self._overdue(), viewed_lead=self.viewed_lead)

    def _overdue(self) -> float:
        """The purchases that the views since the last one should have brought."""
        if self.purchases > self.expected_sales / 2:  # the views have only come after their purchases
            return 0
        # If few came before the silence too, the market has fallen, and long gaps are no surprise.
        expected_before = max(self.expected_sales - self.expected_since_sale, 0)
        return self.expected_since_sale * min((self.purchases + 1) / (expected_before + 1), 1)

    def admits_purchase(self, row: int, *, was_viewed: bool) -> bool:
        """It counts the purchase, and says whether it is a sale to learn from."""
        own = self.purchases_by_row[row] = self.purchases_by_row.get(row, 0) + 1
        self.purchases += 1
        self.expected_since_sale = 0
        others, other_buyers = self.purchases - own, max(len(self.purchases_by_row) - 1, 1)
        if own > _OWN_SALES + max(_SHARE_OF_OTHERS * others, _TIMES_THE_USUAL * others / other_buyers):
            return False
        self.sales += 1
        self.viewed_lead += 1 if was_viewed else -1
        return True

    def missing(self) -> Missing | None:
        if self._overdue() >= _TELLING_SALES:
            return "recent_purchases"
        if self.sales >= _TELLING_SALES and self.views < self.sales / 4:
            return "recent_views"
        return None
