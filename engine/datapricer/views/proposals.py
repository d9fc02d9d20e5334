"""Changes of price that a person sees before they are applied.

Each is applied as she saw it, or not at all. That is settled as its event is decided, under its market's
lock, so nothing can come between. The stored event is an ordinary reprice or delisting.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, TypeAlias

from ..events.answers import Reason
from ..events.errors import Rejected, quoted
from ..events.money import from_decimal, to_decimal
from ..events.types import Event, Reprice
from ..market import handlers, reads
from ..market.books import Earlier
from ..market.effects import Effect
from ..market.listing import asking_of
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


def _policy_may_post(market: Market, supposed: reads.Supposed, price_micros: int) -> bool:
    """A listing's policy learns from every view, and may prefer another price a moment later.

    The price that it chose still holds while it is allowed, which is also all that `verify` asks of it.
    """
    if not supposed.dataset.list_price_micros:
        return False
    asking = asking_of(market, supposed.dataset, supposed.repricing)
    if not asking or asking.held_out:
        return False
    return price_micros in asking.arrival.allowed.prices_micros


class AsShown:
    def __init__(self, proposals: Iterable[Proposal]) -> None:
        self._by_dataset = {proposal.dataset: proposal for proposal in proposals}

    def apply(self, market: Market, event: Event, earlier: Earlier) -> Effect:
        shown = self._by_dataset[event.subject()]
        standing = standing_of(market, shown.dataset, earlier)
        name = f"dataset {quoted(shown.dataset)}"
        if standing.changes != shown.changes:
            now = _in_words(to_decimal(standing.price_micros) if standing.price_micros else None)
            raise Rejected("conflict", f"{name} was changed after you saw it, and now has {now}")
        if not isinstance(event, Reprice):
            return handlers.apply(market, event, earlier)

        supposed = reads.suppose(market, event, earlier)
        shown_micros = from_decimal(shown.price) if shown.price else 0
        if _policy_may_post(market, supposed, shown_micros):
            return handlers.redo(market, event, earlier, shown_micros)
        price = reads.quote(market, supposed).price
        if price != shown.price:
            cause = "as its market has moved on since you saw it"
            raise Rejected("conflict", f"{name} would now get {_in_words(price)}, {cause}")
        return handlers.apply(market, event, earlier)
