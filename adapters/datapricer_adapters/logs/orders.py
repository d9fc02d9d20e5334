"""An order and its lines, and the sums that need no look at its table."""

from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

from .checked_cells import BadRow
from .statuses import Status

ONE = 10**6  # a quantity, in the millionths that amounts are in


@dataclass(slots=True)
class Line:
    number: int
    dataset: str
    micros: int | None  # for all its units, and never negative; None for the dataset's price
    quantity: int
    status: Status
    refunded_micros: int | None
    is_negative: bool
    is_refund: bool
    moment_s: int  # the last second that its time may mean, or NEVER_S if it has none
    time: str  # as it is stored
    refund_time: str
    discount_micros: int
    beside: dict[str, str]  # with no amount, the cells that may say what was paid
    other_micros: int | None = None  # under the other reading, if its column may be a unit's or the line's

    def content(self) -> tuple[str, int, int, str]:
        """Lines are numbered in this order, which no sorting of the rows changes."""
        return self.dataset, self.micros or 0, self.quantity, self.time if self.is_refund else ""


@dataclass(slots=True)
class Order:
    market: str
    id: str
    buyer: str
    sales: list[Line] = field(default_factory=list)
    refunds: list[Line] = field(default_factory=list)
    copies: int = 1  # how often the table has all of it
    refunded_micros: int = 0  # of the order as a whole, beside what its lines have
    total_micros: int | None = None  # with tax and shipping
    is_net: bool = False  # whether its quantities are less the units that went back
    strays: list[int] = field(default_factory=list)  # lines under its id that name another buyer
    doubt: BadRow | None = None  # about its refunded amount, which is then left out


def without_copies(lines: list[Line], copies: int) -> list[Line]:
    alike = by_content(lines)
    if copies == 1 or any(len(own) % copies for own in alike):
        return [line for own in alike for line in own]
    kept = []
    for own in alike:
        own.sort(key=lambda line: (line.status, line.refunded_micros or 0), reverse=True)
        kept += own[: len(own) // copies]
    return kept


def by_content(lines: list[Line]) -> list[list[Line]]:
    alike = defaultdict(list)
    for line in lines:
        alike[line.content()].append(line)
    return [alike[content] for content in sorted(alike)]


def take_off_discounts(lines: list[Line], order_micros: int) -> None:
    """An order's discount includes its lines' own. The rest is shared out by their amounts."""
    for line in lines:
        if line.micros:
            line.micros = max(line.micros - line.discount_micros, 0)
    left_micros = order_micros - sum(line.discount_micros for line in lines)
    sum_micros = sum(line.micros or 0 for line in lines)
    for line in lines:
        if line.micros and left_micros > 0:
            exact = Fraction(left_micros * line.micros, sum_micros)
            share = min(left_micros if line.micros == sum_micros else round(exact, -4), line.micros)
            sum_micros -= line.micros
            left_micros -= int(share)
            line.micros -= int(share)
