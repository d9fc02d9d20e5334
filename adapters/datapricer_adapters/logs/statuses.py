"""What shops call the state of an order."""

import re
from enum import IntEnum
from functools import lru_cache

from .cells import fold


class Status(IntEnum):
    """Where exports that were joined disagree about a line, the higher is taken as the later."""

    UNPAID = 0
    PAID = 1
    PARTLY_REFUNDED = 2
    CANCELLED = 3
    REFUNDED = 4


_WORDS = {
    Status.UNPAID: (
        "unpaid, not paid, pending, pending payment, awaiting payment, on hold, authorized, authorised, "
        "uncaptured, requires capture, requires action, requires payment method, incomplete, draft, "
        "checkout draft, failed, payment failed, declined, blocked, expired, abandoned"
    ),
    Status.PAID: (
        "paid, completed, complete, processing, succeeded, success, successful, captured, settled, "
        "fulfilled, shipped, delivered"
    ),
    Status.PARTLY_REFUNDED: "partially refunded, partly refunded, partial refund",
    Status.CANCELLED: "cancelled, canceled, voided, void, trash",
    Status.REFUNDED: "refunded, fully refunded",
}
STATUSES = {word: status for status, words in _WORDS.items() for word in words.split(", ")}


@lru_cache(256)
def status_word(cell: str) -> str:
    return re.sub(r"[\W_]+", " ", fold(cell).removeprefix("wc-")).strip()
