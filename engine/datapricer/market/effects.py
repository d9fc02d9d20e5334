"""What applying an event did to its market. Answers are written from these, and views and simulations listen.

An effect has only what its event does not say. A `row` is a buyer's place in the order of registration.
"""

from typing import NamedTuple

from msgspec import Struct

from ..events.answers import Reason
from ..events.limits import MAX_AMOUNT_MICROS
from ..kernel.offers import Offers
from ..policies.base import Prices
from ..shop.views import Reasoning


class Offered(NamedTuple):
    """A dataset's offers as its policy saw them, before anyone paid. They are a copy."""

    offers: Offers
    excerpt: bytes  # of the policy's memory, for these offers' rows
    prices: Prices
    tick_micros: int
    whole: bool  # whether nobody pays part of a price
    registered: int  # buyers; those who came later have rows from this one on
    reasoning: Reasoning | None = None  # if a policy chose a listing's price
    floor_micros: int = 0
    cap_micros: int = MAX_AMOUNT_MICROS
    true_offers: Offers | None = None  # before floor, cap, tick and whole sales, if any of those applies


class Effect(Struct, gc=False):
    """On its own, it says that the event was counted and moved no money."""


class Priced(Effect):
    policy: str
    price_micros: int  # 0 for no price
    reason: Reason
    revenue_micros: int
    payers: int
    expected_micros: int
    reported: bool  # whether payments were held and not charged
    estimated: bool  # whether its policy took the values as estimates
    previous_micros: int | None = None  # only from a reprice or a delisting
    offered: Offered | None = None  # only from a market that `keeps_offers`


class Paid(Effect):
    """A purchase, or with a negative amount a refund."""

    row: int
    amount_micros: int
    lapsed: bool = False  # whether it refunds a purchase of an earlier period, and so gives her nothing


class Funded(Effect):
    """A buyer's first budget, or a top-up."""

    row: int
    amount_micros: int


class Updated(Effect):
    """A buyer's fields."""

    row: int


class Renewed(Effect):
    row: int
    budget_micros: int


class PeriodStarted(Effect):
    number: int
