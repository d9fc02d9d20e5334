"""The rows of one order as its lines: who paid what for which dataset, and how much of it went back."""

import logging
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from .cells import MISSING, as_exported, as_text
from .checked_cells import BadRow, CheckedCells
from .dates import NEVER_S, latest_second_of
from .known import Known
from .order_columns import name_of, other_amounts, scope_of_amount, scope_of_refund
from .orders import ONE, Line, Order, by_content, take_off_discounts, without_copies
from .statuses import STATUSES, Status, status_word
from .tables import Kept, Table
from .usual_names import is_stripe

_log = logging.getLogger("datapricer")

_OF_THE_ORDER = ("status", "time")  # which later lines may leave blank, as they may the buyer


class OrderReader:
    def __init__(self, table: Table, checked: CheckedCells, known: Known, *, has_dates: bool) -> None:
        """Unless it `has_dates` that can be told apart, times are passed on as they are written."""
        self._table, self._column, self._checked, self._known = table, table.column, checked, known
        header = table.header
        self._has_dates = has_dates
        self._other_amounts = other_amounts(header)
        self._amount_scope, self._refund_scope = scope_of_amount(header), scope_of_refund(header)
        self._amount_name = name_of(header, "amount")
        self._statuses = STATUSES | ({"processing": Status.UNPAID} if is_stripe(header.cells) else {})
        # WooCommerce's "Quantity (- Refund)".
        self._quantities_are_net = "refund" in name_of(header, "quantity")
        self._calls_guests_zero = name_of(header, "buyer") in ("customerid", "customeruserid")
        self._buyers: dict[str, set[str]] = {}  # by market
        self._warned: set[str] = set()

    def warn(self, line: int, message: str) -> None:
        """Only of the first such line."""
        if message not in self._warned:
            self._warned.add(message)
            _log.warning("%s:%d: %s", self._table.name, line, message)

    def _text(self, cells: Sequence[Any], role: str) -> str:
        cell: str = cells[self._column[role]] if role in self._column else ""
        return "" if cell in MISSING else cell

    def _buyer_in(self, cells: Sequence[Any], market: str) -> str:
        """Of several columns, the first that names a buyer whom the engine has."""
        names: list[str] = [cells[i] for i in self._table.naming["buyer"] if cells[i]]
        if self._table.options.roles.kind:
            names = list(map(as_exported, names))
        if len(names) == 1 and names[0] != "0" and names[0] not in MISSING:
            return names[0]
        if market not in self._buyers:
            self._buyers[market] = set(self._known.buyers(market))
        for name in names:
            if name in self._buyers[market]:
                return name
        if name_of(self._table.header, "buyer") in ("buyer", "buyerid"):
            return names[0] if names else ""
        real = [
            name for name in names if name not in MISSING and not (name == "0" and self._calls_guests_zero)
        ]
        return real[0] if real else ""

    def _dataset_in(self, cells: Sequence[Any], market: str, line: int) -> str:
        """Of several columns, the first that names a dataset which the engine has."""
        names: list[str] = [cells[i] for i in self._table.naming["dataset"] if cells[i]]
        if not names:
            return ""
        self._checked.name(names[0], "dataset", line)
        if len(names) > 1 or self._table.options.roles.kind:
            for name in names:
                if dataset := self._known.dataset(market, name):
                    return dataset
        return names[0]

    def _status(self, cell: str, line: int) -> Status:
        status = self._statuses.get(status_word(cell))
        if status is None:
            cause = f"{cell[:40]!r} is not a known status" if cell else "is empty"
            advice = "write paid, pending, failed, cancelled, refunded or partially refunded in its place"
            raise self._checked.bad(self._column["status"], line, f"{cause}; {advice}")
        return status

    def _time(self, cell: str, role: str, line: int) -> tuple[int, str]:
        if not cell or not self._has_dates:
            return NEVER_S, cell
        try:
            when = self._table.dates.read(cell)
        except ValueError as error:
            if self._table.options.roles.kind:
                raise self._checked.bad(self._column[role], line, error) from None
            return NEVER_S, cell  # a replay does not go by it
        return latest_second_of(when), when.isoformat()

    def _is_for_one_unit(self, line: Line, market: str) -> bool:
        """Whether the amount of a line with several is. If the column's name does not say, the price may."""
        if self._amount_scope:
            return self._amount_scope == "unit"
        assert line.micros is not None
        price_micros = self._known.price_micros(market, line.dataset, line.moment_s)
        if price_micros == line.micros:
            is_for_one = True
        elif price_micros and price_micros * line.quantity == line.micros * ONE:
            is_for_one = False
        else:
            is_for_one = "price" in self._amount_name
        reading = "the price of one unit" if is_for_one else "the total for all units"
        column = self._table.header.cells[self._column["amount"]][:80]
        self.warn(
            line.number, f"taking {column!r} as {reading}; call it 'unit price' or 'line total' to be sure"
        )
        return is_for_one

    def _line(self, number: int, cells: Sequence[Any], market: str, shared: dict[str, str]) -> Line:
        """`shared` has the order's own cells, from the rows that fill them."""
        checked = self._checked
        micros = checked.micros(cells, "amount", market, number)
        quantity = checked.micros(cells, "quantity", market, number)
        quantity = ONE if quantity is None else quantity
        refunded = checked.micros(cells, "refunded", market, number)
        status_cell = self._text(cells, "status") or shared["status"]
        is_negative = (micros or 0) < 0 or quantity < 0
        is_refund = is_negative or "refund" in (
            status_word(status_cell),
            status_word(self._text(cells, "type")),
        )
        status = Status.PAID
        if "status" in self._column and not is_refund:
            status = self._status(status_cell, number)
        elif is_refund and self._statuses.get(status_word(status_cell)) is Status.UNPAID:
            status = Status.UNPAID
        dataset = self._dataset_in(cells, market, number)
        moment_s, time = self._time(self._text(cells, "time") or shared["time"], "time", number)
        beside = {}
        if micros is None:
            texts = {name: as_text(cells[i]) for i, name in self._other_amounts.items()}
            beside = {name: text for name, text in texts.items() if text and text not in MISSING}
        line = Line(
            number=number,
            dataset=dataset,
            micros=None if micros is None else abs(micros),
            quantity=abs(quantity),
            status=status if quantity else Status.CANCELLED,
            refunded_micros=None if refunded is None else abs(refunded),
            is_negative=is_negative,
            is_refund=is_refund,
            moment_s=moment_s,
            time=time,
            refund_time=self._time(self._text(cells, "refund_time"), "refund_time", number)[1] or time,
            discount_micros=abs(checked.micros(cells, "line_discount", market, number) or 0),
            beside=beside,
        )
        if line.micros and line.quantity not in (0, ONE):
            as_written, multiplied = line.micros, round(Fraction(line.micros * line.quantity, ONE))
            is_for_one = self._is_for_one_unit(line, market)
            line.micros = multiplied if is_for_one else as_written
            if not self._amount_scope:
                line.other_micros = as_written if is_for_one else multiplied
        return line

    def _largest(self, rows: list[Kept], role: str, market: str) -> int | None:
        """Of an amount that is the order's, whether one row has it or each."""
        if role not in self._column:
            return None
        found = (self._checked.micros(cells, role, market, line) for line, cells, _ in rows)
        return max((abs(micros) for micros in found if micros is not None), default=None)

    def _buyer_of(self, order: Order, rows: list[Kept]) -> list[Kept]:
        """It sets the order's buyer, and returns the rows that name no other."""
        names = [self._buyer_in(cells, order.market) for _, cells, _ in rows]
        line = rows[0][0]
        name = next(filter(None, names), "")
        if not name:
            self._checked.check_is_no_total(order.id, line)
            if self._table.options.budget:
                self.warn(line, "an order with no buyer is booked to a guest of its own, called guest/ORDER")
                name = f"guest/{order.id}"
        order.buyer = self._checked.buyer(name, order.market, line)
        order.strays = [row[0] for row, own in zip(rows, names, strict=True) if own not in ("", name)]
        return [row for row in rows if row[0] not in order.strays]

    def _repeats_a_total(self, order: Order) -> bool:
        """Whether the amounts of its lines are all alike because they are the order's."""
        amounts = {line.micros for line in order.sales}
        if len(amounts) > 1 or self._amount_name not in ("total", "amount"):
            return False
        costs = [
            (self._known.price_micros(order.market, line.dataset, line.moment_s) or 0) * line.quantity // ONE
            for line in order.sales
        ]
        return amounts != set(costs) if self._amount_name == "total" else amounts == {sum(costs)}

    def _check_amounts_are_lines(self, order: Order) -> None:
        sales = order.sales
        is_lone_total = "total" in self._amount_name and any(line.micros is None for line in sales)
        if self._amount_scope == "order" or is_lone_total or self._repeats_a_total(order):
            cause = "is the order's total, which cannot be split among its lines; name the column with each "
            raise self._checked.bad(
                self._column["amount"], sales[0].number, f"{cause}line's with --column amount=NAME"
            )

    def _gather_refunded(self, order: Order) -> None:
        """Where the refunded amount of several lines is the order's, it takes that from them."""
        lines = order.sales
        amounts = {line.refunded_micros for line in lines}
        if self._refund_scope == "line" or not any(amounts):
            return
        exceeds_line = any(line.micros and (line.refunded_micros or 0) > line.micros for line in lines)
        is_alike = len(amounts - {None}) == 1
        if self._refund_scope == "order" or (is_alike and exceeds_line):
            order.refunded_micros = max(amount or 0 for amount in amounts)
        elif len(amounts) == 1 and any(line.refunded_micros != line.micros for line in lines):
            cause = "may be the order's or each line's; call the column 'order refund' or 'line refund'"
            order.doubt = self._checked.bad(self._column["refunded"], lines[0].number, cause)
        else:
            return
        for line in lines:
            line.refunded_micros = None

    def _forget_netted_refund(self, order: Order) -> None:
        """Where quantities are already less the units that went back."""
        refunded = order.refunded_micros + sum(line.refunded_micros or 0 for line in order.sales)
        kept = sum(line.micros or 0 for line in order.sales if line.quantity)
        if refunded and order.total_micros and kept <= order.total_micros - refunded:
            order.refunded_micros = 0
            for line in order.sales:
                line.refunded_micros = None

    def read(self, rows: list[Kept]) -> Order:
        """Raises `BadRow` if any of its rows is bad, as the others may depend on that one's cells."""
        for number, _, fault in rows:
            if fault:
                raise BadRow(number, fault)
        first_line, first_cells, _ = rows[0]
        market, id = self._table.key(first_cells)
        order = Order(market, self._checked.name(id, "purchase", first_line), buyer="")
        self._checked.propose_currency(market)
        rows = self._buyer_of(order, rows)
        shared = dict.fromkeys(_OF_THE_ORDER, "")
        for _, cells, _ in rows if len(rows) > 1 else ():
            shared = {role: cell or self._text(cells, role) for role, cell in shared.items()}
        for number, cells, _ in rows:
            line = self._line(number, cells, market, shared)
            (order.refunds if line.is_refund else order.sales).append(line)

        if len(rows) > 1:
            self._drop_copies(order)
        if len(order.sales) > 1:
            self._check_amounts_are_lines(order)
            self._gather_refunded(order)
        order.total_micros = self._largest(rows, "total", market)
        if self._amount_name == "lineitemprice":
            take_off_discounts(order.sales, self._discount_micros(order, rows))
        elif self._quantities_are_net:
            order.is_net = True
            self._forget_netted_refund(order)
        elif order.total_micros and order.total_micros < max(
            (line.micros or 0 for line in order.sales), default=0
        ):
            total = self._table.header.cells[self._column["total"]][:80]
            advice = "if that is what was paid for it, name it with --column amount=NAME"
            self.warn(first_line, f"a line is booked at more than its {total!r}; {advice}")
        return order

    def _discount_micros(self, order: Order, rows: list[Kept]) -> int:
        """Shopify's includes free shipping, which its subtotal does not."""
        discount_micros = self._largest(rows, "discount", order.market) or 0
        subtotal_micros = self._largest(rows, "subtotal", order.market)
        if subtotal_micros is None:
            return discount_micros
        return min(discount_micros, sum(line.micros or 0 for line in order.sales) - subtotal_micros)

    def _drop_copies(self, order: Order) -> None:
        """Exports that overlap repeat whole orders. A line that is repeated alone was bought again."""
        alike = by_content(order.sales)
        order.copies = math.gcd(*map(len, alike)) if alike else 1
        for own in alike:
            if len(own) > order.copies:
                self.warn(own[-1].number, "an order has the same line more than once, and each is booked")
        order.sales = without_copies(order.sales, order.copies)
        order.refunds = without_copies(order.refunds, order.copies)
