"""Which purchases a table's refunds belong to, and how much of each is new.

A refund comes as a row of its own, or as an order's status or refunded amount. Those two say how much has
gone back in all, so they add nothing to rows that have said it already.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from datapricer.events import to_decimal

from .bookings import Booking, Sale, event_of, refused
from .dates import DAY_S
from .ids import made_id
from .orders import Line, Order
from .statuses import Status

_TOO_MUCH = "is more than is left to refund of this order"


class _RefundRow(NamedTuple):
    order: Order
    line: Line
    id: str

    def micros_of(self, sale: Sale) -> int | None:
        """With no amount, it is its units' share of what was paid."""
        if self.line.micros is not None or sale.micros is None:
            return self.line.micros
        return round(Fraction(sale.micros * self.line.quantity, sale.quantity))

    def fits(self, sale: Sale) -> bool:
        left_micros = sale.left_micros()
        return left_micros is None or (self.micros_of(sale) or 0) <= left_micros


def _refund(sale: Sale, id: str, line: Line, micros: int | None) -> Booking:
    sale.refunded_micros += micros or 0
    event = event_of("refund", id, sale.market, line.refund_time, micros, purchase=sale.id)
    return Booking(line.number, event, sale, line.moment_s)


def refund_up_to(sale: Sale, line: Line, micros: int | None) -> Iterator[Booking]:
    """What it takes for so much of it to be refunded in all; with None, for all of it."""
    micros = sale.micros if micros is None else micros
    id = made_id(sale.id, "refund")
    if micros is None:
        yield _refund(sale, id, line, None)
    elif micros > sale.refunded_micros:
        if sale.refunded_micros:
            id = made_id(sale.id, "refund", to_decimal(micros))
        yield _refund(sale, id, line, micros - sale.refunded_micros)


def _shares(sales: list[Sale], micros: int) -> list[tuple[Sale, int]] | None:
    """All from one that has just so much left, or else from each in turn. None if they have too little."""
    rooms = [(sale, sale.left_micros() or 0) for sale in sales]
    exact = [(sale, room) for sale, room in rooms if room == micros]
    shares = []
    for sale, room in exact or rooms:
        if share := min(room, micros):
            shares.append((sale, share))
            micros -= share
    return None if micros else shares


def _rows_of(order: Order) -> Iterator[_RefundRow]:
    seen = Counter[tuple[str, str]]()
    for line in order.refunds:
        size = f"{to_decimal(line.quantity)} units" if line.micros is None else str(to_decimal(line.micros))
        seen[line.dataset, size] += 1
        if line.status is not Status.UNPAID and line.micros != 0:
            yield _RefundRow(
                order, line, made_id(order.id, line.dataset, "refund", size, seen[line.dataset, size])
            )


class Refunds:
    def __init__(self, warn: Callable[[int, str], None]) -> None:
        self._warn = warn
        self._credit_notes: list[_RefundRow] = []  # rows with an order number of their own

    def _shared_out(self, line: Line, sales: list[Sale], micros: int) -> list[tuple[Sale, int]] | None:
        shares = _shares(sales, micros)
        if (
            shares
            and len(sales) > 1
            and any(sale.left_micros() for sale in sales if sale is not shares[0][0])
        ):
            self._warn(
                line.number, "a refund that does not say which line it is for is put down to those it fits"
            )
        return shares

    def _of_row(self, row: _RefundRow, sales: list[Sale]) -> Iterator[Booking]:
        order, line, id = row
        if any(id in sale.refunds for sale in sales):
            return
        if line.beside:
            yield refused(order, line.number, "this refund has no amount, but another column may hold one")
        elif len(sales) == 1 and row.fits(sales[0]):
            yield _refund(sales[0], id, line, row.micros_of(sales[0]))
        elif shares := self._shared_out(line, sales, row.micros_of(sales[0]) or 0):
            for number, (sale, micros) in enumerate(shares, 1):
                yield _refund(sale, made_id(id, number) if number > 1 else id, line, micros)
        else:
            yield refused(order, line.number, f"this refund {_TOO_MUCH}")

    def of_rows(self, order: Order, sales: list[Sale]) -> Iterator[Booking]:
        """`sales` are the order's."""
        for row in _rows_of(order):
            line = row.line
            if own := [sale for sale in sales if line.dataset in ("", sale.dataset)]:
                yield from self._of_row(row, own)
            elif line.is_negative and line.dataset and not order.sales and not sales:
                self._credit_notes.append(row)
            else:
                cause = "matches no paid line of its order; send it as a refund event, with its purchase's id"
                yield refused(order, line.number, f"this refund {cause}")

    def of_credit_notes(self, all_sales: Iterable[Sale]) -> Iterator[Booking]:
        """Once all orders are booked. Each goes to its buyer's latest earlier purchase that it fits.

        One that fits none is shared out among them.
        """
        if not self._credit_notes:
            return
        wanted = {(order.market, order.buyer, line.dataset) for order, line, _ in self._credit_notes}
        candidates = defaultdict(list)
        for sale in all_sales:
            if (key := (sale.market, sale.buyer, sale.dataset)) in wanted:
                candidates[key].append(sale)
        self._credit_notes.sort(key=lambda row: (row.line.moment_s, row.id))
        for row in self._credit_notes:
            order, line, id = row
            sales = candidates[order.market, order.buyer, line.dataset]
            if any(id in sale.refunds for sale in sales):
                continue
            day = line.moment_s // DAY_S
            earlier = [sale for sale in sales if sale.moment_s // DAY_S <= day]
            earlier.sort(key=lambda sale: (sale.moment_s, sale.id), reverse=True)
            if not earlier:
                cause = (
                    "matches no order, nor an earlier purchase of that dataset by that buyer in this table"
                )
                yield refused(order, line.number, f"this refund {cause}")
                continue
            self._warn(
                line.number, "a refund that names no order is put down to its buyer's latest such purchase"
            )
            yield from self._of_row(row, list(filter(row.fits, earlier))[:1] or earlier)

    def of_cells(self, order: Order, paid: list[tuple[Line, Sale]]) -> Iterator[Booking]:
        """From the order's status and refunded amount."""
        if order.doubt:
            yield refused(order, order.doubt.line, order.doubt.message)
            return
        if order.refunded_micros:
            yield from self._of_whole_order(order, paid)
            return
        for line, sale in paid:
            micros = line.refunded_micros
            if not micros:
                yield from refund_up_to(sale, line, None) if line.status is Status.REFUNDED else ()
            elif sale.micros is None or micros <= sale.micros:
                yield from refund_up_to(sale, line, micros)
            elif micros <= (order.total_micros or 0):  # the rest is tax or shipping
                yield from refund_up_to(sale, line, None)
            else:
                yield refused(order, line.number, f"the refunded amount {_TOO_MUCH}")
        partly = [line for line, _ in paid if line.status is Status.PARTLY_REFUNDED]
        if partly and not any(line.refunded_micros or sale.refunded_micros for line, sale in paid):
            cause = "is booked in full, as the table does not say how much of it was refunded"
            yield refused(order, partly[0].number, f"this order {cause}")

    def _of_whole_order(self, order: Order, paid: list[tuple[Line, Sale]]) -> Iterator[Booking]:
        line, sales = paid[0][0], [sale for _, sale in paid]
        micros = order.refunded_micros
        if micros <= (order.total_micros or 0):  # with tax or shipping, it may be more than the lines
            micros = min(micros, sum(sale.micros or 0 for sale in sales))
        new_micros = micros - sum(sale.refunded_micros for sale in sales)
        shares = self._shared_out(line, sales, new_micros) if new_micros > 0 else []
        if shares is None:
            yield refused(order, line.number, f"the refunded amount {_TOO_MUCH}")
        for sale, share in shares or ():
            yield from refund_up_to(sale, line, sale.refunded_micros + share)
