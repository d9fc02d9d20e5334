"""Listings are priced from who viewed and who bought at which prices; other datasets as by the greedy.

Its memory follows from the events alone, so a restart changes no price. But its arithmetic is not frozen:
`verify` takes its prices as stored, and leaves its memory out of the snapshots that it compares.
"""

from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec import Struct, msgpack

from ...events.money import to_decimal
from ...shop.listings import Listings, OnSale
from ...shop.views import Missing, Reasoning, ShopBeliefs
from ..base import Arrays, ListingArrival, ListingPolicy
from ..greedy import Greedy
from . import study
from .fit import Fit
from .model import NORMAL_95
from .pricing import Outlook
from .reports import Reports, is_known_to_sell, resting_price
from .spells import Spells
from .study import Pass

_MEMORY = 1  # the version of what it puts into a snapshot; a later one must be made from this

# A pass is due after so many new views, or that share of the last fit's views or list prices, ...
_NEW_VIEWS, _NEW_SHARE = 10, 0.01
# ... and so many events of any kind, and more in a larger shop, to spread its cost.
_EVENTS_A_PASS = 100
EVENTS_A_PORTION = 250
_PORTION_US = 30_000
_SALES_FOR_A_RATE = 10  # with fewer, it cannot say when a purchase is overdue
_CRAWLED = 10  # times the views that a spell's sales would usually take


class _Knowledge(Struct):
    """It is replaced whole with each portion, so that a quote can work out the next one and leave it."""

    fit: Fit | None = None  # the last whole one; until there is one, that of the first pass so far
    is_whole: bool = False
    under_way: Pass | None = None
    pass_seq: int = 0  # at which the last pass began
    portion_seq: int = 0

    @property
    def has_views(self) -> bool:
        return bool(self.fit and self.fit.has_views)


class _Edit(Struct, array_like=True, gc=False):
    """A change of list price that the fit does not know of."""

    seq: int
    earlier_micros: int


class _Memory(Struct):
    knowledge: _Knowledge
    reports: Reports
    spells: dict[str, bytes]
    edits: dict[str, _Edit]
    is_in_charge: bool


class Demand(Greedy, ListingPolicy):
    def __init__(self) -> None:
        self._knowledge = _Knowledge()
        self._reports = Reports()
        self._spells = Spells()
        self._edits: dict[str, _Edit] = {}  # by listing
        # No part of its memory: what has been worked out for the event with that seq, which is yet to come.
        self._ahead: tuple[int, _Knowledge] | None = None

    # Learning

    def study(self, listings: Listings, seq: int) -> int:
        knowledge = self._knowledge_at(listings, seq)
        self._ahead = None
        self.is_in_use = self.is_in_charge = True
        if knowledge is self._knowledge:
            return 0
        self._reports = self._reports_in(knowledge)
        self._knowledge = knowledge
        assert knowledge.fit
        if not knowledge.under_way:
            self._edits = {id: edit for id, edit in self._edits.items() if edit.seq >= knowledge.fit.seq}
        return min(1000 + 25 * len(listings.by_id), _PORTION_US)

    def _reports_in(self, knowledge: _Knowledge) -> Reports:
        """They start anew with each pass."""
        if knowledge.pass_seq == self._reports.seq:
            return self._reports
        return self._reports.anew(knowledge.pass_seq)

    def _knowledge_at(self, listings: Listings, seq: int) -> _Knowledge:
        """With the portion that is due, if one is."""
        if self._ahead and self._ahead[0] == seq:
            return self._ahead[1]
        now = self._knowledge
        if seq == now.portion_seq:  # an event has at most one
            return now
        if now.under_way and seq >= now.portion_seq + EVENTS_A_PORTION:
            under_way, pass_seq = now.under_way, now.pass_seq
        elif not now.under_way and self._pass_is_due(listings, seq):
            under_way, pass_seq = study.new_pass(listings, now.fit, self._reports, seq), seq
        else:
            return now
        under_way, is_done = study.next_portion(under_way, listings, self._spells, now.fit)
        is_whole = now.is_whole and now.has_views  # one without views is not worth keeping
        knowledge = _Knowledge(
            fit=now.fit if is_whole and not is_done else under_way.fit,
            is_whole=is_whole or is_done,
            under_way=None if is_done else under_way,
            pass_seq=pass_seq,
            portion_seq=seq,
        )
        self._ahead = seq, knowledge
        return knowledge

    def _pass_is_due(self, listings: Listings, seq: int) -> bool:
        fit, reports = self._knowledge.fit, self._reports
        if not fit:
            return True
        if not fit.has_views:
            return reports.views > 0
        has_new_views = reports.counted_views >= max(_NEW_VIEWS, _NEW_SHARE * fit.views)
        has_new_list_prices = len(self._edits) > _NEW_SHARE * fit.listings
        if reports.missing() or not (has_new_views or has_new_list_prices):
            return False
        return seq - reports.seq >= max(_EVENTS_A_PASS, len(listings.by_id) // 2, fit.spells // 3)

    def expect_news(self, listing: OnSale) -> None:
        self._spells.take_over(listing)

    def hear_view(self, listing: OnSale, *, named: bool, counts: bool) -> None:
        reports, fit = self._reports, self._knowledge.fit
        assert fit
        reports.views += 1
        if not counts:
            return
        reports.counted_views += 1
        views_a_sale = self._spells.add_view(listing, reports.seq, named=named)
        # A crawler, or a price that may just be too high, is no sign that purchases have stopped.
        is_crawler = views_a_sale * fit.rate > _CRAWLED or (fit.named_only and not named)
        if fit.sales >= _SALES_FOR_A_RATE and not is_crawler and is_known_to_sell(listing):
            reports.expected_sales += fit.rate
            reports.expected_since_sale += fit.rate

    def hear_sale(self, listing: OnSale, row: int, price_micros: int, *, was_viewed: bool) -> None:
        if self._reports.admits_purchase(row, was_viewed=was_viewed):
            self._spells.add_sale(listing, self._reports.seq, price_micros, was_viewed=was_viewed)

    def hear_list_price(self, listing: OnSale, seq: int) -> None:
        assert self._knowledge.fit
        self._edits[listing.id] = _Edit(seq, self._fitted_list_price(listing, self._knowledge.fit))

    def _fitted_list_price(self, listing: OnSale, fit: Fit) -> int:
        edit = self._edits.get(listing.id)
        return edit.earlier_micros if edit and edit.seq >= fit.seq else listing.list_price_micros

    def forget(self, id: str) -> None:
        self._edits.pop(id, None)
        self._spells.forget(id)

    # Pricing

    def missing(self) -> Missing | None:
        if not self.is_in_charge:
            return None
        if self._knowledge.has_views:
            return self._reports.missing()
        return None if self._reports.views else "views"

    def lacks_views(self, arrival: ListingArrival) -> bool:
        return not self._knowledge_at(arrival.listings, arrival.seq).has_views

    def _outlook(self, arrival: ListingArrival) -> Outlook | Missing:
        knowledge = self._knowledge_at(arrival.listings, arrival.seq)
        fit = knowledge.fit
        if not fit or not fit.has_views:
            return "views"
        missing = self._reports_in(knowledge).missing()
        if missing:
            return missing
        listing = arrival.listing
        if not listing:
            return Outlook(fit, array("q"), arrival, arrival.list_price_micros)
        return Outlook(fit, self._spells.of(listing), arrival, self._fitted_list_price(listing, fit))

    def choose_for(self, arrival: ListingArrival) -> int:
        outlook = self._outlook(arrival)
        if isinstance(outlook, Outlook):
            return outlook.choose()
        listing, fit = arrival.listing, self._knowledge_at(arrival.listings, arrival.seq).fit
        assert fit
        # A new list price is the one way to move prices while it does not trust the reports.
        if (
            outlook == "views"
            or not listing
            or self._fitted_list_price(listing, fit) != arrival.list_price_micros
        ):
            return arrival.allowed.nearest(arrival.list_price_micros)
        return arrival.allowed.nearest(resting_price(listing))

    def reasoning(self, arrival: ListingArrival, price_micros: int) -> Reasoning:
        interest = arrival.listing.interest() if arrival.listing else ()
        outlook = self._outlook(arrival)
        if not isinstance(outlook, Outlook):
            return Reasoning(interest, missing=outlook)
        return Reasoning(
            interest,
            prospects=outlook.prospects(price_micros),
            trial=price_micros != outlook.best_micros,
            best_price=to_decimal(outlook.best_micros),
            limit=outlook.limit_at(price_micros) or outlook.limit_at(outlook.best_micros),
        )

    def shop_beliefs(self) -> ShopBeliefs:
        fit = self._knowledge.fit
        if not fit or not fit.has_views:
            return ShopBeliefs(listings=0, views=0, sales=0, missing=self.missing())
        level, margin = fit.parameters.level, NORMAL_95 * fit.level_variance**0.5
        change, low, high = np.expm1([level, level - margin, level + margin]).round(4).tolist()
        return ShopBeliefs(
            listings=fit.listings,
            views=round(fit.views),
            sales=round(fit.sales),
            change=change,
            low=low,
            high=high,
            spread=round(fit.parameters.level_spread, 4),
            missing=self.missing(),
        )

    # Storing

    def size_bytes(self) -> int:
        fit = self._knowledge.fit
        return self._spells.size_bytes() + (2000 + 80 * len(fit.tags) if fit else 0)

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        if self.is_in_use:
            memory = _Memory(
                self._knowledge, self._reports, self._spells.dump(), self._edits, self.is_in_charge
            )
            head["shop_learner"] = _MEMORY
            arrays["shop_memory"] = np.frombuffer(msgpack.encode(memory), np.uint8)

    def load(self, head: dict[str, Any], arrays: Arrays, rows: Mapping[str, int]) -> None:
        if head.get("shop_learner") == _MEMORY:
            memory = msgpack.decode(arrays["shop_memory"].data, type=_Memory)
            self._knowledge, self._reports = memory.knowledge, memory.reports
            self._spells = Spells(memory.spells)
            self._edits, self.is_in_charge = memory.edits, memory.is_in_charge
            self.is_in_use = True


POLICY = Demand
