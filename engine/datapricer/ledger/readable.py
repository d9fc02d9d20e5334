"""What a read may ask of its ledger. It sees the writes that came before it, also those of its own batch."""

import math

from ..events.answers import Decision, read_decision
from ..events.types import Dataset
from ..market import reads
from ..market.market import Market
from ..market.views import Buyer, Totals
from ..shop.views import Listing, Uplift
from . import look_ups
from .overrides import Overrides
from .owners import Owner
from .past import Past
from .refusals import Refusals


class Readable:
    def __init__(self, owner: Owner, past: Past, overrides: Overrides) -> None:
        self.journal = owner.journal
        self.overrides = overrides
        self.failed_s = -math.inf  # when the last commit failed, if it did
        self.refusals = Refusals()
        self._owner = owner
        self._past = past

    def market(self, name: str) -> Market:
        """A market that has had no event is an empty one."""
        return self._owner.current(name) or self._owner.markets.blank(name)

    def market_names(self) -> list[str]:
        in_this_batch = {market for (market, _), entries in self._past.known.items() if entries}
        return sorted(in_this_batch.union(self._owner.market_names()))

    def buyer(self, market: str, id: str) -> Buyer:
        return reads.buyer(self.market(market), id)

    def listings(self, market: str, after: str, most: int) -> list[Listing]:
        return reads.listings(self.market(market), after, most)

    def totals(self, market: str) -> Totals:
        return reads.totals(self.market(market))

    def uplift(self, market: str) -> Uplift:
        return reads.uplift(self.market(market)) or Uplift(None, None, None)

    def decision(self, market: str, id: str) -> Decision | None:
        """A dataset's latest."""
        last_change = self._past.last_added_change(market, id)
        if last_change:
            return read_decision(last_change.answer)
        first = self._past.known[market, Dataset.type].get(id)
        return look_ups.decision(self.journal, market, id, first)
