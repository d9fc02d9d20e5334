"""The listings' views and sales over time.

A *spell* is what came of one price of one listing between two fits. A listing's tallies have the same facts,
but do not say when, and so cannot tell a change of price from a change in the market. Its past from before
the policy was first used is read from its tallies, as spells with the seq 0.
"""

from array import array
from typing import NamedTuple

import numpy as np

from ...kernel.compiler import Floats, Ints
from ...shop.listings import OnSale, little_endian
from .model import WIDEST_LOG_PRICE

KEPT_SPELLS = 32  # for each listing
# A listing may change on its own, so its oldest spell goes once so many later ones have so many sales.
_ENOUGH_SPELLS, _ENOUGH_SALES = 8, 400
# Views count only up to so many times those that their sales would usually take. The rest are a crawler's.
MOST_VIEWS_FACTOR = 30

# A listing's spells lie one after another in an array, the oldest first.
WIDTH = 5
SEQ, PRICE, NAMED, ANONYMOUS, SALES = range(WIDTH)


class Columns(NamedTuple):
    """Some listings' spells."""

    listings: Ints  # each spell's, numbered from 0
    firsts: Ints  # each listing's first spell
    seqs: Ints  # of the fit that came before it
    log_prices: Floats  # over the list price
    views: Floats
    sales: Floats


def _from_tallies(listing: OnSale) -> "array[int]":
    spells = array("q")
    for tally in listing.by_age():
        if tally.views():
            spells.extend(
                (0, tally.price_micros, tally.declined + tally.bought, tally.anonymous, tally.bought)
            )
    return spells


def _latest_at(spells: "array[int]", price_micros: int) -> int | None:
    """Where it starts."""
    for start in range(len(spells) - WIDTH, -1, -WIDTH):
        if spells[start + PRICE] == price_micros:
            return start
    return None


def _make_room(spells: "array[int]") -> None:
    """For one more."""
    count, later_sales = count_of(spells), sum(spells[WIDTH + SALES :: WIDTH])
    if count >= _ENOUGH_SPELLS and later_sales >= _ENOUGH_SALES:
        del spells[:WIDTH]
    if count_of(spells) >= KEPT_SPELLS and not _join_two(spells):
        del spells[:WIDTH]


def _join_two(spells: "array[int]") -> bool:
    """The oldest two that have the same price, if there are any."""
    earlier_by_price: dict[int, int] = {}
    for start in range(0, len(spells), WIDTH):
        earlier = earlier_by_price.setdefault(spells[start + PRICE], start)
        if earlier != start:
            for count in (NAMED, ANONYMOUS, SALES):
                spells[earlier + count] += spells[start + count]
            del spells[start : start + WIDTH]
            return True
    return False


class Spells:
    def __init__(self, saved: dict[str, bytes] | None = None) -> None:
        self._by_id = {id: little_endian(array("q", data)) for id, data in (saved or {}).items()}
        self._numbers = sum(map(len, self._by_id.values()))

    def dump(self) -> dict[str, bytes]:
        return {id: little_endian(spells).tobytes() for id, spells in self._by_id.items()}

    def size_bytes(self) -> int:
        return 20 * len(self._by_id) + 8 * self._numbers

    def of(self, listing: OnSale) -> "array[int]":
        spells = self._by_id.get(listing.id)
        return _from_tallies(listing) if spells is None else spells

    def take_over(self, listing: OnSale) -> None:
        """Before its tallies change. From then on, its spells hold only what they are told."""
        if listing.id not in self._by_id:
            spells = self._by_id[listing.id] = _from_tallies(listing)
            self._numbers += len(spells)

    def forget(self, id: str) -> None:
        self._numbers -= len(self._by_id.pop(id, ()))

    def add_view(self, listing: OnSale, seq: int, *, named: bool) -> float:
        """At its present price. Returns that spell's views for each sale, as if it had one sale more."""
        spells = self._by_id[listing.id]
        start = _latest_at(spells, listing.price_micros)
        if start is None or spells[start + SEQ] != seq:
            start = self._add_spell(spells, seq, listing.price_micros)
        views = start + (NAMED if named else ANONYMOUS)
        spells[views] += 1
        return spells[views] / (spells[start + SALES] + 1)

    def add_sale(self, listing: OnSale, seq: int, price_micros: int, *, was_viewed: bool) -> None:
        """To the latest spell at that price, since it may be reported after the next fit."""
        spells = self._by_id[listing.id]
        start = _latest_at(spells, price_micros)
        if start is None:
            start = self._add_spell(spells, seq, price_micros)
        spells[start + SALES] += 1
        spells[start + NAMED] += not was_viewed

    def _add_spell(self, spells: "array[int]", seq: int, price_micros: int) -> int:
        """Returns where it starts."""
        self._numbers -= len(spells)
        _make_room(spells)
        spells.extend((seq, price_micros, 0, 0, 0))
        self._numbers += len(spells)
        return len(spells) - WIDTH


def count_of(spells: "array[int]") -> int:
    return len(spells) // WIDTH


def columns_of(spells: "list[array[int]]", list_prices_micros: list[int], *, named_only: bool) -> Columns:
    """Every listing must have a spell."""
    table = np.frombuffer(b"".join(spells), np.int64).reshape(-1, WIDTH)
    counts = np.array([count_of(own) for own in spells])
    listings = np.arange(len(spells)).repeat(counts)
    log_prices = np.log(table[:, PRICE] / np.array(list_prices_micros, float)[listings])
    sales = table[:, SALES].astype(float)
    views = table[:, NAMED] if named_only else table[:, NAMED] + table[:, ANONYMOUS]
    return Columns(
        listings=listings,
        firsts=counts.cumsum() - counts,
        seqs=table[:, SEQ],
        log_prices=np.minimum(np.maximum(log_prices, -WIDEST_LOG_PRICE), WIDEST_LOG_PRICE),
        views=np.maximum(views, sales),
        sales=sales,
    )


def believable_views(spells: Columns, rate: float) -> Floats:
    """`rate` is the shop's usual sales for each view."""
    return np.minimum(spells.views, (spells.sales + 1) * (MOST_VIEWS_FACTOR / rate))


def usual_rate(sales: float, views: float) -> float:
    """Never 0."""
    return (sales + 0.5) / (views + 1)
