"""A table of orders as purchases and refunds.

A later export has the same orders again, some of them since paid, cancelled or refunded. So each order is
held against what the engine has booked of it, and only the difference is new.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import orjson
from msgspec import structs

from datapricer import Rejection
from datapricer.events import is_market

from ..text import plural
from .bookings import Booking, Sale, event_of, refused
from .checked_cells import BadRow, CheckedCells, warn_of_ignored
from .currencies import Currencies
from .dates import NEVER_S
from .errors import LogError
from .ids import made_id
from .known import Known
from .order_lines import OrderReader
from .orders import ONE, Line, Order
from .records import Chunk
from .refunds import Refunds, refund_up_to
from .statuses import Status
from .tables import Table

if TYPE_CHECKING:
    from datapricer.sales import Booked

_log = logging.getLogger("datapricer")

_ORDERS_A_LOOK_UP = 1000
_EVENTS_A_CHUNK = 4000


def _long_ids(order: Order) -> list[str]:
    """For each line: its order and its dataset, and a number from the second with that dataset on."""
    ids = []
    seen: dict[str, int] = {}
    for line in order.sales:
        number = seen[line.dataset] = seen.get(line.dataset, 0) + 1
        ids.append(made_id(order.id, line.dataset, number) if number > 1 else made_id(order.id, line.dataset))
    return ids


def _purchase_ids(order: Order, long_ids: list[str], booked: Mapping[str, "Booked"]) -> list[str] | None:
    """An order of one line has its own id. A booked line keeps its id if its order gains or loses one.

    None if the order's id is booked for something that it does not have.
    """
    if len(long_ids) == 1:
        return long_ids if long_ids[0] in booked else [order.id]
    alone = booked.get(order.id)
    if not alone or not long_ids:
        return long_ids
    places = [place for place, line in enumerate(order.sales) if line.dataset == alone.dataset]
    places = [place for place in places if long_ids[place] not in booked]
    if not places:
        return None
    own = min(places, key=lambda place: order.sales[place].micros != alone.amount_micros)
    return [order.id if place == own else id for place, id in enumerate(long_ids)]


def _ids_to_look_up(order: Order, long_ids: list[str]) -> list[str]:
    """A refund's row may come without the row of its purchase, which an earlier export had."""
    return [order.id, *long_ids, *(made_id(order.id, line.dataset) for line in order.refunds)]


def _conflict(order: Order, line: int, cause: str) -> Booking:
    market = order.market if is_market(order.market) else "default"
    return Booking(line, Rejection(market, order.id[:256], "conflict", f"id: this order {cause}"))


def _booked_sale(market: str, id: str, booked: "Booked") -> Sale:
    return Sale(
        market=market,
        id=id,
        buyer=booked.buyer,
        dataset=booked.dataset,
        moment_s=-NEVER_S,
        micros=booked.amount_micros,
        quantity=ONE,
        is_new=False,
        refunded_micros=booked.refunded_micros,
        refunds=booked.refunds,
    )


def _returned_micros(order: Order, line: Line, booked: "Booked") -> int:
    """Where quantities are net, a line that has shrunk since it was booked has had units go back."""
    if not order.is_net or not line.micros or not line.quantity:
        return 0
    return max(booked.amount_micros - line.micros, 0)


class OrderEvents:
    def __init__(self, table: Table, currencies: Currencies, known: Known) -> None:
        self._table, self._known = table, known
        checked = CheckedCells(table, currencies, known)
        self._reader = OrderReader(table, checked, known, has_dates=self._settle_dates())
        self._refunds = Refunds(self._reader.warn)
        self._unpaid = 0
        self._sales: list[Sale] = []  # that are yet to be put aside

    def _settle_dates(self) -> bool:
        table = self._table
        try:
            table.dates.settle(table.options.dates)
        except LogError as error:
            if table.options.roles.kind:
                raise
            _log.warning("%s. Without that, the dates are stored as they are written", error)
            return False
        return True

    def _orders(self) -> Iterator[Order | Booking]:
        for rows in self._table.groups():
            try:
                yield self._reader.read(rows)
            except BadRow as bad:
                _, cells, _ = rows[0]
                yield Booking(bad.line, bad.rejection(*self._table.key(cells)))

    def chunks(self) -> Iterator[Chunk]:
        bookings = self.bookings()
        while some := list(islice(bookings, _EVENTS_A_CHUNK)):
            chunk = Chunk()
            for line, event, _, _ in some:
                chunk.add(line, event if isinstance(event, Rejection) else orjson.dumps(event))
            yield chunk

    def bookings(self) -> Iterator[Booking]:
        """In the order of the table, but each refund after its purchase."""
        table = self._table
        warn_of_ignored(table.name, table.header.cells, table.header.roles)
        put_aside: list[Iterator[tuple[Any, ...]]] = []
        orders = self._orders()
        while some := list(islice(orders, _ORDERS_A_LOOK_UP)):
            yield from self._book_all(some)
            put_aside.append(table.spool.keep(table.name, [list(map(structs.astuple, self._sales))]))
            self._sales = []
        yield from self._refunds.of_credit_notes(Sale(*fields) for fields in chain.from_iterable(put_aside))
        if self._unpaid:
            _log.warning(
                "%s: leaving out %s: unpaid, cancelled or with no units",
                table.name,
                plural(self._unpaid, "line"),
            )

    def _book_all(self, orders: list[Order | Booking]) -> Iterator[Booking]:
        long_ids = [_long_ids(order) if isinstance(order, Order) else [] for order in orders]
        wanted: defaultdict[str, list[str]] = defaultdict(list)
        for order, ids in zip(orders, long_ids, strict=True):
            if isinstance(order, Order) and is_market(order.market):
                wanted[order.market] += _ids_to_look_up(order, ids)
        booked = {market: self._known.purchases(market, ids) for market, ids in wanted.items()}
        for order, ids in zip(orders, long_ids, strict=True):
            if isinstance(order, Order):
                yield from self._book(order, ids, booked.get(order.market, {}))
            else:
                yield order

    def _sale(self, order: Order, line: Line, id: str, booked: "Booked | None") -> Sale:
        if booked:
            sale = _booked_sale(order.market, id, booked)
            return structs.replace(sale, moment_s=line.moment_s, quantity=line.quantity or ONE)
        micros = line.micros
        if micros is None and (price := self._known.price_micros(order.market, line.dataset, line.moment_s)):
            micros = round(Fraction(price * line.quantity, ONE))
        return Sale(order.market, id, order.buyer, line.dataset, line.moment_s, micros, line.quantity)

    def _purchase(self, order: Order, line: Line, sale: Sale, booked: "Booked | None") -> Booking:
        micros = line.micros
        if micros is None and not line.beside:
            # A shop's prices change, and the engine then wants to be told which one was paid.
            needs_amount = line.quantity != ONE or bool(self._table.options.roles.kind)
            if booked.had_amount if booked else needs_amount:
                micros = sale.micros
            if micros is None and line.quantity != ONE:
                return refused(order, line.number, "it has a quantity but no amount, and no price is known")
        event = event_of(
            "purchase", sale.id, order.market, line.time, micros, buyer=order.buyer, dataset=line.dataset
        )
        # The engine knows which of the names beside mean what was paid, and then will not book the price.
        return Booking(line.number, line.beside | event, sale, line.moment_s)

    def _read_as_before(self, order: Order, line: Line, booked: "Booked") -> None:
        """The price or the title that a booked line was read by may have changed since."""
        if booked.amount_micros == line.other_micros:
            line.micros = line.other_micros
        if self._table.options.roles.kind and not self._known.dataset(order.market, line.dataset):
            line.dataset = booked.dataset

    def _book(self, order: Order, long_ids: list[str], booked: Mapping[str, "Booked"]) -> Iterator[Booking]:
        ids = _purchase_ids(order, long_ids, booked)
        if ids is None:
            yield _conflict(order, order.sales[0].number, "was booked before, for another dataset")
            return
        paid: list[tuple[Line, Sale]] = []
        for line, id in zip(order.sales, ids, strict=True):
            earlier = booked.get(id)
            if earlier:
                self._read_as_before(order, line, earlier)
            sale = self._sale(order, line, id, earlier)
            is_own = (sale.buyer, sale.dataset) == (order.buyer, line.dataset)  # or its id is another's
            if earlier and is_own and (returned_micros := _returned_micros(order, line, earlier)):
                yield from refund_up_to(sale, line, returned_micros)
                paid.append((line, sale))
            elif line.status not in (Status.UNPAID, Status.CANCELLED):
                yield from [self._purchase(order, line, sale, earlier)] * order.copies
                paid += [(line, sale)] if is_own else []
            elif not earlier or not is_own:
                self._unpaid += 1
            elif line.status is Status.CANCELLED:
                yield from refund_up_to(sale, line, None)
            else:
                cause = "was booked as paid, and now is not; if the money went back, call it refunded"
                yield _conflict(order, line.number, cause)
        for number in order.strays:
            yield _conflict(order, number, "has another buyer in an earlier row")

        sales = [sale for _, sale in paid]
        self._sales += sales
        if order.refunds and not order.sales:
            found = {id: booked[id] for id in _ids_to_look_up(order, []) if id in booked}
            sales = [
                _booked_sale(order.market, id, own) for id, own in found.items() if own.buyer == order.buyer
            ]
        if order.refunds:
            yield from self._refunds.of_rows(order, sales)
        if paid:
            yield from self._refunds.of_cells(order, paid)
