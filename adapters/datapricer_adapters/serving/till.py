"""The revenue of the events that a publisher has sent.

No answer shows what a purchase or refund came to, so that is worked out from the events themselves.
"""

import logging
import sqlite3
import weakref
from decimal import Decimal

from datapricer import Applied, Decision
from datapricer.events import amount_in, decode, from_decimal, to_decimal

from ..text import plural
from .routing import Sending

_log = logging.getLogger("datapricer")


class Till:
    def __init__(self) -> None:
        self._taken_micros = self._refunded_micros = self._unknown = 0
        # Prices, and what is left of purchases. On disk, as a log may be of any length.
        self._amounts = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._amounts.close)
        self._amounts.execute("CREATE TABLE amounts (name TEXT PRIMARY KEY, micros INTEGER) WITHOUT ROWID")

    def _get(self, market: str, kind: str, id: object) -> int | None:
        found = self._amounts.execute("SELECT micros FROM amounts WHERE name = ?", (f"{market} {kind} {id}",))
        return next((micros for (micros,) in found), None)

    def _put(self, market: str, kind: str, id: object, micros: int | None) -> None:
        self._amounts.execute(
            "INSERT OR REPLACE INTO amounts VALUES (?, ?)", (f"{market} {kind} {id}", micros)
        )

    def count(self, sending: Sending) -> None:
        """Each, in the order of the log. A duplicate earns nothing, but later events may name it."""
        answer, market = sending.answer, sending.market
        if isinstance(answer, Decision):
            self._taken_micros += 0 if answer.duplicate else from_decimal(answer.revenue)
            is_reported = answer.expected_revenue is not None and answer.sales != "assumed"
            if answer.price and is_reported and answer.dataset is None:  # after a change, amounts are given
                self._put(market, "dataset", answer.id, from_decimal(answer.price))
        elif isinstance(answer, Applied) and answer.event in ("purchase", "refund"):
            if answer.duplicate and self._get(market, answer.event, answer.id) is not None:
                return
            amount = self._amount_of(sending, answer)
            self._put(market, answer.event, answer.id, amount)
            if answer.duplicate:
                return
            self._unknown += amount is None
            if answer.event == "purchase":
                self._taken_micros += amount or 0
            else:
                self._refunded_micros += amount or 0

    def _amount_of(self, sending: Sending, answer: Applied) -> int | None:
        event, market = decode(sending.data), sending.market
        amount = amount_in(event)
        if answer.event == "purchase":
            return self._get(market, "dataset", event["dataset"]) if amount is None else amount
        if (left := self._get(market, "purchase", event["purchase"])) is not None:
            amount = left if amount is None else amount
            self._put(market, "purchase", event["purchase"], left - amount)
        return amount

    def revenue(self) -> Decimal:
        if self._unknown:
            _log.warning(
                "the revenue leaves out %s whose amount is known only to the engine; `status` has it all",
                plural(self._unknown, "payment"),
            )
        return to_decimal(self._taken_micros - self._refunded_micros)
