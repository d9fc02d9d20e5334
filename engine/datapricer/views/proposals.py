"""Changes of price that a person sees before they are applied.

Each is applied only if it still is what she saw. That is checked as its event is decided, under its market's
lock, so nothing can come between. The stored event is an ordinary reprice or delisting.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, TypeAlias

from ..events.answers import Reason
from ..events.errors import Rejected, quoted
from ..events.money import to_decimal
from ..events.types import Event, Reprice
from ..market import reads
from ..market.books import Earlier
from ..market.market import Market
from ..market.repricing import standing_of

# To `set` a price by hand, to have the `policy` choose one, to do so in a `review`, or to `delist`.
Action: TypeAlias = Literal["set", "policy", "review", "delist"]


@dataclass(frozen=True)
class Proposal:
    dataset: str
    action: Action
    changes: int  # the reprices and delistings that the dataset had had
    present: Decimal | None
    price: Decimal | None
    reason: Reason

    def fields(self) -> dict[str, object]:
        """Of its event."""
        return fields_of(self.dataset, self.action, self.price)


def fields_of(dataset: str, action: Action, price: Decimal | None) -> dict[str, object]:
    fields: dict[str, object] = {"type": "delist" if action == "delist" else "reprice", "dataset": dataset}
    if action == "set":
        fields["price"] = f"{price:f}"
    elif action == "review":
        fields["routine"] = True
    return fields


def propose(market: Market, supposed: reads.Supposed, action: Action) -> Proposal:
    """For a delisting, any reprice of that dataset is supposed."""
    assert supposed.repricing
    before = supposed.repricing.before
    present = to_decimal(before.price_micros) if before.price_micros else None
    if action == "delist":
        return Proposal(before.dataset.id, action, before.changes, present, None, "delisted")
    quote = reads.quote(market, supposed)
    return Proposal(before.dataset.id, action, before.changes, present, quote.price, quote.reason)


def _in_words(price: Decimal | None) -> str:
    return "no price" if price is None else f"the price {price:,f}"


class AsShown:
    def __init__(self, proposals: Iterable[Proposal]) -> None:
        self._by_dataset = {proposal.dataset: proposal for proposal in proposals}

    def check(self, market: Market, event: Event, earlier: Earlier) -> None:
        shown = self._by_dataset[event.subject()]
        standing = standing_of(market, shown.dataset, earlier)
        name = f"dataset {quoted(shown.dataset)}"
        if standing.changes != shown.changes:
            now = _in_words(to_decimal(standing.price_micros) if standing.price_micros else None)
            raise Rejected("conflict", f"{name} was changed after you saw it, and now has {now}")
        if isinstance(event, Reprice):
            price = reads.quote(market, reads.suppose(market, event, earlier)).price
            if price != shown.price:
                cause = "as its market has moved on since you saw it"
                raise Rejected("conflict", f"{name} would now get {_in_words(price)}, {cause}")
