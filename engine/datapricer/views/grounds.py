"""What kept a dataset's price from being another: its limits, its buyers' money, or its policy."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np

from ..events.limits import MAX_AMOUNT_MICROS
from ..events.money import to_decimal
from ..kernel.curve import all_gains, ranked_prices
from ..kernel.offers import Offers
from ..market.scenes import Scene
from ..market.views import Alternative
from .demand import Demand
from .purchases import Roster

_NAMED = 3  # of the buyers who lacked the money


@dataclass(frozen=True)
class Keen:
    """A buyer who valued it at its price or more, and could not buy."""

    buyer: str
    value: Decimal
    available: Decimal


@dataclass(frozen=True)
class Grounds:
    floor: Decimal | None
    cap: Decimal | None
    tick: Decimal
    held_by: Literal["floor", "cap", "tick"] | None
    ruled_out: Alternative | None  # the price that would have earned most but for that
    passed_over: Alternative | None  # an allowed price that would have earned more
    keen: tuple[Keen, ...]  # the keenest few
    keen_count: int


def _best(offers: Offers, *, to_beat_micros: int) -> tuple[int, Alternative] | None:
    for price, gain, buyers in ranked_prices(offers, 1):
        if gain > to_beat_micros:
            return price, Alternative(to_decimal(price), to_decimal(gain), buyers)
    return None


def _limit_against(scene: Scene, price_micros: int) -> Literal["floor", "cap", "tick"] | None:
    offered = scene.offered
    if price_micros < offered.floor_micros:
        return "floor"
    if price_micros > offered.cap_micros:
        return "cap"
    return "tick" if price_micros % offered.tick_micros else None


def _limit_at(scene: Scene, price_micros: int) -> Literal["floor", "cap"] | None:
    """Where values are estimates, no best price is known beyond the limits."""
    offered = scene.offered
    if offered.floor_micros and price_micros <= offered.prices.lowest_micros:
        return "floor"
    has_cap = offered.cap_micros < MAX_AMOUNT_MICROS
    return "cap" if has_cap and price_micros >= offered.prices.highest_micros else None


def _keen(scene: Scene, roster: Roster, price_micros: int) -> tuple[tuple[Keen, ...], int]:
    rows, values, residuals = scene.offered.true_offers or scene.offered.offers
    least_micros = max(price_micros, 1)
    lacks_money = residuals < (least_micros if scene.offered.whole else 1)
    places = np.flatnonzero(lacks_money & (values >= least_micros))
    named = places[np.lexsort((rows[places], -values[places]))[:_NAMED]]
    keen = zip(roster.ids_of(rows[named].tolist()), named.tolist(), strict=True)
    some = tuple(Keen(id, to_decimal(values.item(at)), to_decimal(residuals.item(at))) for id, at in keen)
    return some, len(places)


def grounds_of(scene: Scene, demand: Demand, roster: Roster, price_micros: int) -> Grounds:
    offered = scene.offered
    held_by: Literal["floor", "cap", "tick"] | None = None
    ruled_out = passed_over = None
    if demand.estimated:
        held_by = _limit_at(scene, price_micros)
    else:
        _, gains, _ = all_gains(demand.offers, np.array([price_micros], np.int64))
        gain_micros = gains.item(0)
        passed_over = _best(demand.offers, to_beat_micros=gain_micros)
        if true := offered.true_offers:
            values = np.minimum(true.values, true.residuals) if offered.whole else true.values
            ruled_out = _best(true._replace(values=values), to_beat_micros=gain_micros)
            held_by = ruled_out and _limit_against(scene, ruled_out[0])
    keen, keen_count = _keen(scene, roster, price_micros)
    return Grounds(
        floor=to_decimal(offered.floor_micros) if offered.floor_micros else None,
        cap=to_decimal(offered.cap_micros) if offered.cap_micros < MAX_AMOUNT_MICROS else None,
        tick=to_decimal(offered.tick_micros),
        held_by=held_by,
        ruled_out=ruled_out[1] if ruled_out and held_by else None,
        passed_over=passed_over and passed_over[1],
        keen=keen,
        keen_count=keen_count,
    )
