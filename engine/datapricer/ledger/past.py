"""The earlier entries that events name: a retry's first, a refund's purchase, a dataset and its changes.

They are read from the journal when they are needed, so no market has to remember them.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from ..events.errors import damaged, quoted
from ..events.parsing import Parsed, parse_stored
from ..events.types import CHANGE_TYPES, Dataset, E, Purchase, Refund, Reprice
from ..journal import Entry, Journal, Keep, Names, whole, without_event
from ..market.answering import reported_price, stored_price
from ..market.books import Order
from ..market.market import Market
from ..market.standings import Standing, revised
from .foresight import Key, wanted_by

_Kinds: TypeAlias = tuple[str, ...]  # types of entry that are asked for together
_BySubject: TypeAlias = dict[Key, list[Entry]]

_PURCHASES, _REFUNDS = (Purchase.type,), (Refund.type,)
_KEPT_PRICES = 2**16  # over all markets; they spare most late purchases a read
_MANY_ASKING = 64
_FORESEEN_BYTES = 2**14  # a larger dataset is read only when its turn comes


class _Purchase(NamedTuple):
    buyer: str
    dataset: str
    seq: int
    amount_micros: int
    had_amount: bool


class Booked(NamedTuple):
    """A purchase that was accepted, and its refunds."""

    buyer: str
    dataset: str
    amount_micros: int
    had_amount: bool  # or it left that to the engine
    refunded_micros: int
    refunds: frozenset[str]


def _names(kinds: Iterable[str], keys: Iterable[Key]) -> Names:
    ids = defaultdict(list)
    for market, id in keys:
        ids[market].append(id)
    return {(market, kind): own for kind in kinds for market, own in ids.items()}


def _asks_for_much(coming: Names) -> bool:
    """In memory, only then is it worth asking ahead."""
    asking = [len(ids) for (_, kind), ids in coming.items() if kind in (Reprice.type, Refund.type)]
    return sum(asking) >= _MANY_ASKING


def _if_small(entry: Entry) -> Entry:
    return entry if len(entry.event) <= _FORESEEN_BYTES else without_event(entry)


class Past:
    """It knows a batch's entries before the journal does. If their commit fails, it must `forget_prices`.

    The journal may be ahead of a market that is being read back, so a question says up to which seq it goes.
    """

    def __init__(self, journal: Journal) -> None:
        # As in `Names`: this batch's entries, and those of the journal that its events repeat.
        self.known: defaultdict[tuple[str, str], dict[str, Entry]] = defaultdict(dict)
        self.added: list[Entry] = []  # this batch's, in order
        self._journal = journal
        self._prices: dict[Key, int | None] = {}  # each dataset's first; None if its sales were assumed
        self._datasets: dict[Key, Entry] = {}
        self._purchases: dict[Key, _Purchase] = {}
        self._stored_about: defaultdict[_Kinds, _BySubject] = defaultdict(dict)
        self._added_indexes: defaultdict[_Kinds, _BySubject] = defaultdict(dict)
        # How many of `added` each of those indexes has been through.
        self._indexed: defaultdict[_Kinds, int] = defaultdict(int)

    def end_batch(self) -> None:
        """Only first prices stay, as they never change."""
        self.known.clear()
        self.added = []
        self._datasets.clear()
        self._purchases.clear()
        self._stored_about.clear()
        self._added_indexes.clear()
        self._indexed.clear()
        if len(self._prices) > _KEPT_PRICES:
            self.forget_prices()

    def forget_prices(self) -> None:
        self._prices.clear()

    def look_up(self, names: Names) -> None:
        """Put those that the journal has in `known`."""
        for entry in self._journal.find(names):
            self.known[entry.market, entry.type][entry.id] = entry

    def add_price(self, market: str, dataset: str, price_micros: int) -> None:
        """Of a new one whose sales are reported."""
        self._prices[market, dataset] = price_micros

    def last_added_change(self, market: str, dataset: str) -> Entry | None:
        changes = self._added_about(CHANGE_TYPES).get((market, dataset))
        return changes[-1] if changes else None

    def foresee(self, events: Iterable[Parsed], markets: Mapping[str, Market], coming: Names) -> None:
        """Ask the journal once for all that the markets lack, but for the entries that are still `coming`."""
        if not self._journal.durable and not _asks_for_much(coming):
            return
        wanted = wanted_by(events, markets, coming)
        if wanted.datasets:
            for entry in self._journal.find(_names([Dataset.type], wanted.datasets), _if_small):
                self._prices[entry.market, entry.id] = reported_price(entry.answer)
                if entry.event:
                    self._datasets[entry.market, entry.id] = entry
        self._read_prices(wanted.prices)
        self._read_about(CHANGE_TYPES, wanted.changes)
        self._read_about(_PURCHASES, wanted.purchasers)
        of_purchasers = [self._stored_about[_PURCHASES][key] for key in wanted.purchasers]
        purchases = {(entry.market, entry.id) for entries in of_purchasers for entry in entries}
        self._read_purchases(wanted.purchases)
        self._read_about(_REFUNDS, purchases | wanted.purchases)

    # What a market asks, as `Earlier`.

    def price_of(self, market: str, dataset: str) -> int | None:
        key = market, dataset
        if key not in self._prices:
            self._read_prices([key])
        return self._prices[key]

    def order_of(self, market: str, purchase: str, seq: int) -> Order | None:
        self._read_purchases([(market, purchase)])
        bought = self._purchases.get((market, purchase))
        if not bought:
            return None
        refunds = self._about(market, _REFUNDS, purchase, seq)
        left_micros = self._left(bought.amount_micros, refunds)
        return Order(bought.buyer, bought.dataset, bought.seq, left_micros, refunds=len(refunds))

    def was_changed(self, market: str, dataset: str, seq: int) -> bool:
        return bool(self._about(market, CHANGE_TYPES, dataset, seq))

    def standing_of(self, market: str, dataset: str, seq: int) -> Standing:
        first = self._datasets.get((market, dataset))
        if not first:
            [first] = self._entries(Dataset.type, [(market, dataset)], whole)
        fields = self._parsed(first, Dataset)
        changes = self._about(market, CHANGE_TYPES, dataset, seq)
        for change in changes:
            if change.type == Reprice.type:
                fields = revised(fields, self._parsed(change, Reprice))
        price_micros = stored_price(changes[-1].answer) if changes else self.price_of(market, dataset)
        return Standing(fields, price_micros or 0, changes=len(changes))

    def paid_for(self, market: str, dataset: str, seq: int) -> dict[str, int]:
        entries = self._about(market, _PURCHASES, dataset, seq)
        paid: dict[str, int] = {}
        if entries:
            self.price_of(market, dataset)
            self._read_about(_REFUNDS, [(market, entry.id) for entry in entries])
        for entry in entries:
            purchase = self._parsed(entry, Purchase)
            refunds = self._about(market, _REFUNDS, entry.id, seq)
            left_micros = self._left(self._amount_of(purchase), refunds)
            paid[purchase.buyer] = paid.get(purchase.buyer, 0) + left_micros
        return paid

    def booked(self, market: str, ids: Iterable[str], seq: int) -> dict[str, Booked]:
        """Those of these purchases that there are, with their refunds up to that event."""
        keys = [(market, id) for id in dict.fromkeys(ids)]
        self._read_purchases(keys)
        keys = [key for key in keys if key in self._purchases]
        self._read_about(_REFUNDS, keys)
        found = {}
        for _, id in keys:
            bought, refunds = self._purchases[market, id], self._about(market, _REFUNDS, id, seq)
            found[id] = Booked(
                buyer=bought.buyer,
                dataset=bought.dataset,
                amount_micros=bought.amount_micros,
                had_amount=bought.had_amount,
                refunded_micros=bought.amount_micros - self._left(bought.amount_micros, refunds),
                refunds=frozenset(entry.id for entry in refunds),
            )
        return found

    def _left(self, amount_micros: int, refunds: Sequence[Entry]) -> int:
        for entry in refunds:
            refunded = self._parsed(entry, Refund).amount_micros
            amount_micros = 0 if refunded is None else amount_micros - refunded
        return amount_micros

    # Reading.

    def _entries(self, kind: str, keys: Iterable[Key], keep: Keep) -> Iterator[Entry]:
        stored = []
        for market, id in keys:
            if id in self.known[market, kind]:
                yield self.known[market, kind][id]
            else:
                stored.append((market, id))
        if stored:
            yield from self._journal.find(_names([kind], stored), keep)

    def _read_prices(self, keys: Iterable[Key]) -> None:
        lacking = [key for key in keys if key not in self._prices]
        for entry in self._entries(Dataset.type, lacking, without_event):
            self._prices[entry.market, entry.id] = reported_price(entry.answer)

    def _read_purchases(self, keys: Iterable[Key]) -> None:
        lacking = [key for key in keys if key not in self._purchases]
        entries = list(self._entries(Purchase.type, lacking, whole))
        if not entries:
            return
        purchases = [self._parsed(entry, Purchase) for entry in entries]
        self._read_prices({(each.market, each.dataset) for each in purchases if each.amount_micros is None})
        for entry, purchase in zip(entries, purchases, strict=True):
            amount_micros, had_amount = self._amount_of(purchase), purchase.amount_micros is not None
            bought = _Purchase(purchase.buyer, purchase.dataset, entry.seq, amount_micros, had_amount)
            self._purchases[entry.market, entry.id] = bought

    def _amount_of(self, purchase: Purchase) -> int:
        """One that gave no amount came while its dataset had its first price."""
        amount = purchase.amount_micros
        if amount is None:
            amount = self._prices.get((purchase.market, purchase.dataset))
        if amount is None:
            lack = f"market {purchase.market!r} lacks dataset {quoted(purchase.dataset)}"
            raise damaged(self._journal.name, lack)
        return amount

    def _about(self, market: str, kinds: _Kinds, subject: str, seq: int) -> Sequence[Entry]:
        """In order, up to `seq`."""
        key = market, subject
        if key not in self._stored_about[kinds]:
            self._read_about(kinds, [key])
        entries = [*self._stored_about[kinds][key], *self._added_about(kinds).get(key, ())]
        return [entry for entry in entries if entry.seq <= seq] if entries else ()

    def _read_about(self, kinds: _Kinds, keys: Collection[Key]) -> None:
        stored = self._stored_about[kinds]
        lacking: dict[Key, list[Entry]] = {key: [] for key in keys if key not in stored}
        if not lacking:
            return
        for entry in sorted(self._journal.about(_names(kinds, lacking)), key=attrgetter("seq")):
            lacking[entry.market, str(entry.subject())].append(entry)
        stored |= lacking

    def _added_about(self, kinds: _Kinds) -> Mapping[Key, list[Entry]]:
        """They are indexed only when asked for, since in most batches they never are."""
        index = self._added_indexes[kinds]
        for entry in self.added[self._indexed[kinds] :]:
            if entry.type in kinds:
                index.setdefault((entry.market, str(entry.subject())), []).append(entry)
        self._indexed[kinds] = len(self.added)
        return index

    def _parsed(self, entry: Entry, kind: type[E]) -> E:
        event = parse_stored(entry.event, entry.market)
        if not isinstance(event, kind):
            raise damaged(
                self._journal.name, f"event {entry.seq} of market {entry.market!r} is no {kind.type}"
            )
        return event
