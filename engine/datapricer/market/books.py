"""The books of a market whose sales are reported: its accounts, holds and listings, and what a refund needs.

Their state has nothing of a closed dataset or of a purchase, so it does not grow with history. They ask the
journal for those. Only a few that are slow to look up are kept at hand.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ..events import limits
from ..events.checks import SalesMode
from ..events.errors import Rejected, quoted, unknown
from ..events.types import Refund
from ..shop.holdout import Holdout
from ..shop.listings import Listings
from .buyers import Buyers
from .holds import Holds
from .standings import Standing, Standings

REMEDY = 'the setting "sales": "reported" counts for the datasets that follow it'

_KEPT_ORDERS = 4096
_MANY_REFUNDS = 8  # from then on a purchase's order is kept, and they are not read again


class Order(NamedTuple):
    """A purchase that was accepted, and what has not been refunded of it."""

    buyer: str
    dataset: str
    seq: int
    left_micros: int
    refunds: int


class Earlier(Protocol):
    """What markets have forgotten, and their journal still knows."""

    def price_of(self, market: str, dataset: str) -> int | None:
        """None if its sales were assumed. Raises KeyError if there is no such dataset."""

    def order_of(self, market: str, purchase: str, seq: int) -> Order | None:
        """As it stood after the market's event `seq`."""

    def standing_of(self, market: str, dataset: str, seq: int) -> Standing:
        """After that event, and without its `paid`. It must be a dataset whose sales are reported."""

    def paid_for(self, market: str, dataset: str, seq: int) -> dict[str, int]:
        """By buyer, up to that event and less refunds."""

    def was_changed(self, market: str, dataset: str, seq: int) -> bool:
        """Whether it had been repriced or delisted by then."""


@dataclass(slots=True)
class Accounts:
    """The books' settings and totals."""

    sales: SalesMode = "assumed"
    window: int = limits.DEFAULT_WINDOW
    period_seq: int = 0  # no purchase of this period is older, and none of an earlier one is newer
    expected_micros: int = 0
    purchases: int = 0
    purchased_micros: int = 0
    refunds: int = 0
    refunded_micros: int = 0
    unfunded_micros: int = 0  # the revenue that did not come out of residuals
    # A snapshot has these only where they are not the defaults, so that those from before them still verify.
    whole: bool = False
    unlimited_buyers: int = 0
    changes: int = 0  # reprices and delistings
    max_change_micros: int = limits.DEFAULT_MAX_CHANGE_MICROS
    holdout_micros: int = 0


LATER_ACCOUNTS = "whole", "unlimited_buyers", "changes", "max_change_micros", "holdout_micros"


class Books:
    """A method raises `Rejected` before any change, or not at all."""

    def __init__(self, buyers: Buyers) -> None:
        self.accounts = Accounts()
        self.holds = Holds(buyers)
        self.listings = Listings()
        self.holdout: Holdout | None = None  # from the first price that is set with one
        self.renewals: dict[int, int] = {}  # by row: her own `period_seq`, if she was renewed in this period
        # In no snapshot. Every event passes through the market, whoever took it, so they cannot go stale.
        self.standings = Standings()
        self.orders: dict[str, Order] = {}  # by purchase, the one that was used last at the end
        self._buyers = buyers

    def start_period(self, seq: int) -> None:
        self.accounts.period_seq = seq
        self.renewals = {}
        self.holds = Holds(self._buyers)

    def has_lapsed(self, order: Order) -> bool:
        """Whether the budget that paid for it is gone, and so gets nothing back."""
        return order.seq <= self.renewals.get(self._buyers.rows[order.buyer], self.accounts.period_seq)

    def refund(self, refund: Refund, order: Order, room_micros: int) -> tuple[int, int]:
        """Returns the amount, and the change in her residual, which may be `room_micros` at most."""
        self._keep(refund.purchase, order)
        amount = order.left_micros if refund.amount_micros is None else refund.amount_micros
        if amount > order.left_micros:
            raise Rejected("invalid", f"amount: is more than is left to refund of {quoted(refund.purchase)}")
        row = self._buyers.rows[order.buyer]
        change = 0
        if self.has_lapsed(order):
            self._buyers.add_spent(row, -amount)
        elif self._buyers.rise(row, amount) > room_micros:
            raise Rejected("too_large", f"amount: {limits.BUDGETS_RULE}")
        else:
            change = self._buyers.pay(row, -amount)
        left_micros = order.left_micros - amount
        self._keep(refund.purchase, order._replace(left_micros=left_micros, refunds=order.refunds + 1))
        self.standings.count_payment(order.dataset, order.buyer, -amount)
        if self.holdout:
            self.holdout.count_refund(order.dataset, amount, order.seq)
        self.accounts.refunds += 1
        self.accounts.refunded_micros += amount
        return amount, change

    def _keep(self, purchase: str, order: Order) -> None:
        if order.refunds < _MANY_REFUNDS:
            return
        self.orders.pop(purchase, None)
        self.orders[purchase] = order
        if len(self.orders) > _KEPT_ORDERS:
            del self.orders[next(iter(self.orders))]


def forgotten_price(earlier: Earlier, market: str, dataset: str) -> int:
    """The first price of a dataset that the books do not know. It is 0 if it got none."""
    try:
        price = earlier.price_of(market, dataset)
    except KeyError:
        raise unknown("unknown_dataset", "dataset", dataset, market) from None
    if price is None:
        raise Rejected("invalid", f"dataset: {quoted(dataset)} was priced with its sales assumed; {REMEDY}")
    return price
