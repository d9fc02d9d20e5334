"""What has been reported since the last pass began, and whether some kind of report has stopped."""

from msgspec import Struct

from ...shop.listings import OnSale
from ...shop.views import Missing

_TELLING_SALES = 20  # with fewer, expected or reported, a silence may be luck
# A buyer's sales count up to so many, and this share of everyone else's. The rest are a bulk buyer's.
_OWN_SALES, _SHARE_OF_OTHERS = 5, 0.15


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
        silence = self.expected_since_sale if self._purchases_lag() else 0
        return Reports(seq=seq, expected_since_sale=silence, viewed_lead=self.viewed_lead)

    def _purchases_lag(self) -> bool:
        """If not, a silence only means that the views came after their purchases."""
        return self.purchases <= self.expected_sales / 2

    def admits_purchase(self, row: int, *, was_viewed: bool) -> bool:
        """It counts the purchase, and says whether it is a sale to learn from."""
        own = self.purchases_by_row[row] = self.purchases_by_row.get(row, 0) + 1
        self.purchases += 1
        self.expected_since_sale = 0
        if own > _OWN_SALES + _SHARE_OF_OTHERS * (self.purchases - own):
            return False
        self.sales += 1
        self.viewed_lead += 1 if was_viewed else -1
        return True

    def missing(self) -> Missing | None:
        if self.expected_since_sale >= _TELLING_SALES and self._purchases_lag():
            return "recent_purchases"
        if self.sales >= _TELLING_SALES and self.views < self.sales / 4:
            return "recent_views"
        return None
