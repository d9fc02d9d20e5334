"""The earlier entries that events name: a retry's first, a purchase's dataset, a refund's purchase.

They are read from the journal when they are needed, so no market has to remember them.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import count, repeat
from typing import NamedTuple, TypeAlias

from ..events.answers import PAYMENTS
from ..events.errors import damaged, quoted
from ..events.messages import decode
from ..events.money import amount_in
from ..events.registry import SUBJECTS
from ..events.runs import Datasets, Order, Reports, Run
from ..events.writing import reported_price
from ..journal import Entries, Entry, Journal, Names, whole, without_event
from ..kernel.selling import PRICE
from ..market.market import Market

Key: TypeAlias = tuple[str, str]  # a market and an id

_KEPT_PRICES = 2**16  # over all markets; they spare most late purchases a read
_MANY_REFUNDS = 8  # from then on a purchase's market keeps its order, and they are not read again


class _Purchase(NamedTuple):
    buyer: str
    seq: int
    amount_micros: int


def _names(kind: str, keys: Iterable[Key]) -> Names:
    names = defaultdict(list)
    for market, id in keys:
        names[market, kind].append(id)
    return names


class Past:
    """It knows a batch's entries before the journal does. If their commit fails, it must be dropped."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.known: defaultdict[tuple[str, str], dict[str, Entries]] = defaultdict(dict)  # as in `Names`
        self._prices: defaultdict[str, dict[str, int | None]] = defaultdict(dict)  # by market and dataset
        self._prices_kept = 0
        self._purchases: dict[Key, _Purchase] = {}
        # By purchase, each one's seq and amount: this batch's, and all those of `_purchases`.
        self._refunds: defaultdict[Key, list[tuple[int, int | None]]] = defaultdict(list)

    def start_batch(self) -> None:
        """Only prices stay, as they never change."""
        self.known, self._purchases, self._refunds = defaultdict(dict), {}, defaultdict(list)
        if self._prices_kept > _KEPT_PRICES:
            self._prices, self._prices_kept = defaultdict(dict), 0

    def look_up(self, names: Names) -> None:
        """Put those that the journal has in `known`."""
        for entry in self._journal.find(names):
            self.known[entry.market, entry.type][entry.id] = Entries.of(entry)

    def add(self, run: Run, market: Market, first_seq: int, answers: list[bytes]) -> Entries:
        """A run has been accepted."""
        subjects = run.subjects if isinstance(run, Reports) and run.type in PAYMENTS else ()
        entries = Entries(run.market, run.type, run.ids, first_seq, run.texts, answers, subjects)
        self.known[run.market, run.type].update(zip(run.ids, repeat(entries)))
        if isinstance(run, Datasets) and market.reporting():
            self._prices[run.market].update(zip(run.ids, run.sales[:, PRICE].tolist(), strict=True))
            self._prices_kept += len(run.ids)
        elif isinstance(run, Reports) and run.type == "refund":
            for purchase, refund in zip(subjects, zip(count(first_seq), run.amounts), strict=True):
                self._refunds[run.market, purchase].append(refund)
        return entries

    def foresee(self, runs: Iterable[tuple[Reports, Market]], coming: Names) -> None:
        """Ask the journal once for all that `inform` will need, except entries that are still `coming`."""
        wanted: dict[str, set[Key]] = {"dataset": set(), "purchase": set()}
        for run, market in runs:
            wanted[SUBJECTS[run.type]].update(self._lacking(run, market))
        for (name, kind), ids in coming.items():
            if wanted.get(kind):
                wanted[kind].difference_update(zip(repeat(name), ids))
        self._read_prices(wanted["dataset"])
        self._read_purchases(wanted["purchase"])

    def inform(self, run: Run, market: Market) -> None:
        """Give a run of reports what its market must be told, as things stand in that market."""
        if not isinstance(run, Reports):
            return
        keys = self._lacking(run, market)
        if run.type == "refund":
            self._give_orders(run, market, keys)
            return
        if keys:
            self._read_prices(keys)
        run.prices = self._prices.get(run.market, {})

    def _give_orders(self, run: Reports, market: Market, lacking: set[Key]) -> None:
        books = market.books
        if not books:  # then it has had no purchase
            return
        run.orders = {id: books.orders[id] for id in run.subjects if id in books.orders}
        self._read_purchases(lacking)
        for key in filter(self._purchases.__contains__, lacking):
            _, id = key
            run.orders[id] = self._order(key, market.counters.seq)
            if len(self._refunds[key]) >= _MANY_REFUNDS:
                books.keep_order(id, run.orders[id])

    def _order(self, key: Key, last: float) -> Order:
        """A purchase as it stood after the seq `last`."""
        purchase = self._purchases[key]
        amounts = [amount for seq, amount in self._refunds[key] if seq <= last]
        left = 0 if None in amounts else purchase.amount_micros - sum(filter(None, amounts))
        return Order(purchase.buyer, purchase.seq, left)

    def _lacking(self, run: Reports, market: Market) -> set[Key]:
        if not (ids := market.forgotten(run)):
            return set()
        kept = () if run.type == "refund" else self._prices.get(run.market, ())
        return {(run.market, id) for id in ids if id not in kept}

    def bought(self, market: str, dataset: str, last: float) -> Counter[str]:
        """What each buyer has paid for a dataset, less refunds, up to the seq `last`."""
        entries = [e for e in self._journal.about({(market, "purchase"): [dataset]}) if e.seq <= last]
        self._keep_purchases(entries)
        paid = Counter[str]()
        for key, purchase in self._purchases.items():
            paid[purchase.buyer] += self._order(key, last).left_micros
        return paid

    def _entries(self, kind: str, keys: Iterable[Key]) -> Iterator[Entry]:
        stored = []
        for market, id in keys:
            if entries := self.known[market, kind].get(id):
                yield entries.entry(id)
            else:
                stored.append((market, id))
        if stored:
            keep = without_event if kind == "dataset" else whole
            yield from self._journal.find(_names(kind, stored), keep)

    def _read_prices(self, keys: Iterable[Key]) -> None:
        prices = self._prices
        for entry in self._entries("dataset", [key for key in keys if key[1] not in prices.get(key[0], ())]):
            prices[entry.market][entry.id] = reported_price(entry.answer)
            self._prices_kept += 1

    def _read_purchases(self, keys: Iterable[Key]) -> None:
        if entries := list(self._entries("purchase", [key for key in keys if key not in self._purchases])):
            self._keep_purchases(entries)

    def _keep_purchases(self, entries: list[Entry]) -> None:
        events = ((entry, decode(entry.event)) for entry in entries)
        sales = [(entry, str(e["buyer"]), str(e["dataset"]), amount_in(e)) for entry, e in events]
        self._read_prices({(entry.market, dataset) for entry, _, dataset, amount in sales if amount is None})
        found: dict[Key, _Purchase] = {}
        for entry, buyer, dataset, amount in sales:
            if (paid := self._prices[entry.market].get(dataset) if amount is None else amount) is None:
                raise damaged(self._journal.name, f"market {entry.market!r} lacks dataset {quoted(dataset)}")
            found[entry.market, entry.id] = _Purchase(buyer, entry.seq, paid)
        for refund in self._journal.about(_names("refund", found)):
            event = decode(refund.event)
            self._refunds[refund.market, str(event["purchase"])].append((refund.seq, amount_in(event)))
        self._purchases |= found
