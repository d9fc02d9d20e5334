"""The earlier entries that events name: a retry's first, a purchase's dataset, a refund's purchase.

They are read from the journal when they are needed, so no market has to remember them.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

from ..events.answers import Rejection
from ..events.errors import damaged, quoted
from ..events.parsing import Parsed, parse_stored
from ..events.types import Dataset, E, Purchase, Refund
from ..journal import Entry, Journal, Names, whole, without_event
from ..market.answering import reported_price
from ..market.books import Order
from ..market.market import Market

Key: TypeAlias = tuple[str, str]  # a market and an id

_KEPT_PRICES = 2**16  # over all markets; they spare most late purchases a read


class _Purchase(NamedTuple):
    buyer: str
    seq: int
    amount_micros: int


class _Refund(NamedTuple):
    seq: int
    amount_micros: int | None  # None for all that was left


def _names(kind: str, keys: Iterable[Key]) -> Names:
    names = defaultdict(list)
    for market, id in keys:
        names[market, kind].append(id)
    return names


class Past:
    """It knows a batch's entries before the journal does. If their commit fails, it must `forget_prices`."""

    def __init__(self, journal: Journal) -> None:
        # As in `Names`: this batch's entries, and those of the journal that its events repeat.
        self.known: defaultdict[tuple[str, str], dict[str, Entry]] = defaultdict(dict)
        self._journal = journal
        self._prices: dict[Key, int | None] = {}  # by dataset; None if its sales were assumed
        self._purchases: dict[Key, _Purchase] = {}
        # By purchase: this batch's, and all those of `_purchases`.
        self._refunds: defaultdict[Key, list[_Refund]] = defaultdict(list)

    def end_batch(self) -> None:
        """Only prices stay, as they never change."""
        self.known.clear()
        self._purchases.clear()
        self._refunds.clear()
        if len(self._prices) > _KEPT_PRICES:
            self.forget_prices()

    def forget_prices(self) -> None:
        self._prices.clear()

    def look_up(self, names: Names) -> None:
        """Put those that the journal has in `known`."""
        for entry in self._journal.find(names):
            self.known[entry.market, entry.type][entry.id] = entry

    def add_price(self, market: str, dataset: str, price_micros: int) -> None:
        """Of one whose sales are reported."""
        self._prices[market, dataset] = price_micros

    def add_refund(self, refund: Refund, seq: int) -> None:
        self._refunds[refund.market, refund.purchase].append(_Refund(seq, refund.amount_micros))

    def foresee(self, events: Iterable[Parsed], markets: Mapping[str, Market], coming: Names) -> None:
        """Ask a database once for all the subjects that the markets lack, but for those still `coming`."""
        if not self._journal.durable:
            return
        wanted: dict[str, set[Key]] = {Dataset.type: set(), Purchase.type: set()}
        for event in events:
            if isinstance(event, Rejection) or event.about not in wanted:
                continue
            market = markets.get(event.market)
            if market and market.books:
                at_hand = market.books.orders if event.about == Purchase.type else market.books.holds.places
                if event.subject() not in at_hand:
                    wanted[event.about].add((event.market, event.subject()))
        for (name, kind), ids in coming.items():
            if wanted.get(kind):
                wanted[kind].difference_update((name, id) for id in ids)
        self._read_prices(wanted[Dataset.type])
        self._read_purchases(wanted[Purchase.type])

    def price_of(self, market: str, dataset: str) -> int | None:
        key = market, dataset
        if key not in self._prices:
            self._read_prices([key])
        return self._prices[key]

    def order_of(self, market: str, purchase: str, seq: float) -> Order | None:
        key = market, purchase
        self._read_purchases([key])
        if key not in self._purchases:
            return None
        bought = self._purchases[key]
        amounts = [refund.amount_micros for refund in self._refunds[key] if refund.seq <= seq]
        left = 0 if None in amounts else bought.amount_micros - sum(filter(None, amounts))
        return Order(bought.buyer, bought.seq, left, refunds=len(amounts))

    def _entries(self, kind: str, keys: Iterable[Key]) -> Iterator[Entry]:
        stored = []
        for market, id in keys:
            if id in self.known[market, kind]:
                yield self.known[market, kind][id]
            else:
                stored.append((market, id))
        if stored:
            keep = without_event if kind == Dataset.type else whole
            yield from self._journal.find(_names(kind, stored), keep)

    def _read_prices(self, keys: Iterable[Key]) -> None:
        lacking = [key for key in keys if key not in self._prices]
        for entry in self._entries(Dataset.type, lacking):
            self._prices[entry.market, entry.id] = reported_price(entry.answer)

    def _read_purchases(self, keys: Iterable[Key]) -> None:
        lacking = [key for key in keys if key not in self._purchases]
        entries = list(self._entries(Purchase.type, lacking))
        if entries:
            self._keep_purchases(entries)

    def _keep_purchases(self, entries: list[Entry]) -> None:
        purchases = [self._parsed(entry, Purchase) for entry in entries]
        self._read_prices({(each.market, each.dataset) for each in purchases if each.amount_micros is None})
        found: dict[Key, _Purchase] = {}
        for entry, purchase in zip(entries, purchases, strict=True):
            paid = purchase.amount_micros
            if paid is None:
                paid = self._prices.get((entry.market, purchase.dataset))
            if paid is None:
                lack = f"market {entry.market!r} lacks dataset {quoted(purchase.dataset)}"
                raise damaged(self._journal.name, lack)
            found[entry.market, entry.id] = _Purchase(purchase.buyer, entry.seq, paid)
        for entry in self._journal.about(_names(Refund.type, found)):
            refund = self._parsed(entry, Refund)
            self._refunds[entry.market, refund.purchase].append(_Refund(entry.seq, refund.amount_micros))
        self._purchases |= found

    def _parsed(self, entry: Entry, kind: type[E]) -> E:
        event = parse_stored(entry.event, entry.market)
        if not isinstance(event, kind):
            raise damaged(
                self._journal.name, f"event {entry.seq} of market {entry.market!r} is no {kind.type}"
            )
        return event
