"""The books of a market whose sales are reported: purchases, refunds and closings.

Their state has nothing of a closed dataset or of a purchase, so it does not grow with history. What an event
needs to know of those comes with its run. Only a few purchases that are slow to look up are kept at hand.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..events import limits
from ..events.errors import Rejected, quoted, unknown
from ..events.registry import DEFAULT_WINDOW, SalesMode
from ..events.runs import Order, Reports
from ..policies.base import Lesson
from .buyers import Buyers
from .holds import Holds

_KEPT_ORDERS = 4096


@dataclass(slots=True)
class Accounts:
    """The books' settings and totals."""

    sales: SalesMode = "assumed"
    window: int = DEFAULT_WINDOW
    period_seq: int = 0  # no purchase of this period is older, and none of an earlier one is newer
    expected_micros: int = 0
    purchases: int = 0
    purchased_micros: int = 0
    refunds: int = 0
    refunded_micros: int = 0
    unfunded_micros: int = 0  # the revenue that did not come out of residuals


class Books:
    """A report raises `Rejected` before any change, or returns the change in revenue and in residuals."""

    def __init__(self, buyers: Buyers) -> None:
        self.accounts = Accounts()
        self.holds = Holds(buyers)
        # In no snapshot. Every refund passes through here, whoever took it, so they cannot go stale.
        self.orders: dict[str, Order] = {}  # by purchase, the one that was used last at the end
        self._buyers = buyers

    def keep_order(self, purchase: str, order: Order) -> None:
        self.orders.pop(purchase, None)
        self.orders[purchase] = order
        if len(self.orders) > _KEPT_ORDERS:
            del self.orders[next(iter(self.orders))]

    def start_period(self, seq: int) -> None:
        self.accounts.period_seq, self.holds = seq, Holds(self._buyers)

    def purchase(self, run: Reports, rows: list[int]) -> tuple[int, int]:
        places, prices = list(map(self.holds.places.get, run.subjects)), self.holds.prices
        amounts = []
        for dataset, place, amount in zip(run.subjects, places, run.amounts, strict=True):
            price = _price(run, dataset) if place is None else prices[place]
            if amount is None and not price:
                raise Rejected("invalid", f"amount: is missing, and dataset {quoted(dataset)} has no price")
            amounts.append(price if amount is None else amount)
        change, paid = self._buyers.pay(rows, amounts, self.holds.end(places, rows)), sum(amounts)
        self.accounts.purchases += len(rows)
        self.accounts.purchased_micros += paid
        return paid, change

    def refund(self, run: Reports, room_micros: int) -> tuple[int, int]:
        """The residuals may rise by `room_micros` at most."""
        accounts, buyers, taken = self.accounts, self._buyers, dict.fromkeys(run.subjects, 0)
        recent: dict[int, int] = {}  # by row, for purchases of this period
        late = []
        for purchase, amount in zip(run.subjects, run.amounts, strict=True):
            if not (order := run.orders.get(purchase)):
                raise unknown("unknown_purchase", "purchase", purchase, run.market)
            left = order.left_micros - taken[purchase]
            if amount is None:
                amount = left
            elif amount > left:
                raise Rejected("invalid", f"amount: is more than is left to refund of {quoted(purchase)}")
            taken[purchase] += amount
            row = buyers.rows[order.buyer]
            if order.seq > accounts.period_seq:
                recent[row] = recent.get(row, 0) + amount
            else:
                late.append((row, amount))
        if sum([buyers.rise(*credit) for credit in recent.items()]) > room_micros:
            raise Rejected("too_large", f"amount: {limits.BUDGETS_RULE}")
        for row, amount in late:  # singly, or a snapshot's bytes would depend on the runs
            buyers.add_spent(row, -amount)
        for purchase, amount in taken.items():
            self._reduce_order(run, purchase, amount)
        accounts.refunds += len(run.ids)
        accounts.refunded_micros += (refunded := sum(taken.values()))
        return -refunded, buyers.pay(list(recent), [-amount for amount in recent.values()], [0] * len(recent))

    def _reduce_order(self, run: Reports, purchase: str, refunded_micros: int) -> None:
        order = run.orders[purchase]
        run.orders[purchase] = Order(order.buyer, order.seq, order.left_micros - refunded_micros)
        if purchase in self.orders:
            self.keep_order(purchase, run.orders[purchase])

    def close(self, run: Reports, teach: Callable[[Iterator[Lesson]], None]) -> tuple[int, int]:
        for dataset in run.subjects:
            if dataset not in self.holds.places:
                _price(run, dataset)
        teach(self.holds.lessons(map(self.holds.places.get, run.subjects)))
        self.holds.close(run.subjects)
        return 0, 0


def _price(run: Reports, dataset: str) -> int:
    """Of a dataset that the holds do not know."""
    if dataset not in run.prices:
        raise unknown("unknown_dataset", "dataset", dataset, run.market)
    if (price := run.prices[dataset]) is None:
        remedy = 'the setting "sales": "reported" counts for the datasets that follow it'
        raise Rejected("invalid", f"dataset: {quoted(dataset)} was priced with its sales assumed; {remedy}")
    return price
