"""A dataset and its buyers as they were when it arrived: all that is needed to explain its price."""

from typing import NamedTuple

from ..kernel.compiler import Ints
from ..kernel.curve import affordable, payments_at
from .effects import Offered, Priced


class Scene(NamedTuple):
    """It shares nothing with its market, so any thread may read it."""

    offered: Offered
    policy: str
    reported: bool  # whether its sales were
    available: Ints | None = None  # by row, also for those who made no offer

    @property
    def registered(self) -> int:
        return self.offered.registered


def charges_of(priced: Priced) -> list[tuple[int, int]]:
    """Each payer's row and payment, where sales were assumed. Its market must have kept the offers."""
    if not priced.payers or priced.reported:
        return []
    assert priced.offered
    offers = priced.offered.offers
    able = affordable(offers, priced.price_micros) if priced.offered.whole else offers
    amounts = payments_at(able, priced.price_micros)
    [payers] = amounts.nonzero()
    return list(zip(offers.rows[payers].tolist(), amounts[payers].tolist(), strict=True))
