"""What an order's lines come to: purchases and refunds for the engine, or rejections."""

from typing import Any, NamedTuple

from msgspec import Struct

from datapricer import Rejection
from datapricer.events import to_decimal

from .checked_cells import BadRow
from .dates import NEVER_S
from .orders import Order


class Sale(Struct):
    """An order's line as a purchase."""

    market: str
    id: str
    buyer: str
    dataset: str
    moment_s: int
    micros: int | None  # None if it is left to the engine, and not known here
    quantity: int
    is_new: bool = True
    refunded_micros: int = 0  # so far
    refunds: frozenset[str] = frozenset()  # the ids of those that the engine has

    def left_micros(self) -> int | None:
        return None if self.micros is None else self.micros - self.refunded_micros


class Booking(NamedTuple):
    line: int
    event: dict[str, Any] | Rejection
    sale: Sale | None = None  # that the event books or refunds
    moment_s: int = NEVER_S


def event_of(kind: str, id: str, market: str, time: str, micros: int | None, **fields: str) -> dict[str, Any]:
    event: dict[str, Any] = {"type": kind, "id": id, **fields}
    if market != "default":
        event["market"] = market
    if time:
        event["time"] = time
    if micros is not None:
        event["amount"] = f"{to_decimal(micros):f}"
    return event


def refused(order: Order, line: int, message: str) -> Booking:
    return Booking(line, BadRow(line, message).rejection(order.market, order.id))
