"""A shop's orders as events that are due, and what is worth saying of them."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator

from msgspec.json import encode

from datapricer import Engine, Rejection

from ..logs.bookings import Sale
from ..logs.currencies import Currencies
from ..logs.dates import DAY_S, NEVER_S
from ..logs.order_events import OrderEvents
from ..logs.orders import ONE
from ..logs.spool import by_column
from ..logs.tables import Table
from ..loop import Loop
from ..replaying.pricers import KnownToEngine
from ..text import plural
from .stock import Stock
from .timeline import Due, Feed, Rank

_log = logging.getLogger("datapricer")

_MANY_AT_OTHER_PRICES = 0.25  # a share of the new purchases that discounts seldom explain
_DUE_BYTES = 300  # what holding one takes, besides its message
_RANKS = len(Rank)


class KnownToShop(KnownToEngine):
    """Orders are read before the catalogue or the views have come to the engine. All are in one market."""

    def __init__(self, engine: Engine, loop: Loop, stock: Stock, viewers: Iterable[str]) -> None:
        super().__init__(engine, loop, stock.catalogue.market)
        self._stock, self._viewers = stock, viewers

    def buyers(self, market: str) -> Iterable[str]:
        return [*super().buyers(market), *self._viewers]

    def dataset(self, market: str, name: str) -> str | None:
        return self._stock.id_of(name)

    def price_micros(self, market: str, dataset: str, moment_s: int) -> int | None:
        return self._stock.price_micros(dataset, moment_s)


class Orders:
    def __init__(self, stock: Stock) -> None:
        self.bought: set[tuple[str, str]] = set()  # each a dataset and its buyer
        self.unlisted = Counter[str]()  # the lines for what is not in the catalogue, by its name
        self.unlisted_micros = 0
        self.first_s, self.last_s = NEVER_S, -NEVER_S
        self.due: Iterable[Due] = ()  # in order of time
        self._stock = stock
        self._dated = self._new = 0
        self._at_other_prices = 0  # of the new ones

    def read(self, table: Table, currencies: Currencies, known: KnownToShop, feed: Feed) -> None:
        rows = self._rows(OrderEvents(table, currencies, known), table.name, feed)
        parts = table.spool.sort(table.name, by_column(rows))
        self.due = (
            Due(number // _RANKS, number % _RANKS, line, message, buyer)
            for columns in parts
            for number, line, message, buyer in zip(*columns, strict=True)
        )

    def _rows(
        self, events: OrderEvents, name: str, feed: Feed
    ) -> Iterator[tuple[tuple[int, int, bytes, str], int]]:
        stock, markets = self._stock, ("default", self._stock.catalogue.market)
        last_event = None
        for line, event, sale, moment_s in events.bookings():
            if isinstance(event, Rejection):
                feed.reject(name, line, event)
                continue
            assert sale
            if event is last_event:  # the table has its order twice
                continue
            last_event = event
            is_purchase = event["type"] == "purchase"
            if sale.market not in markets or (sale.dataset and stock.id_of(sale.dataset) != sale.dataset):
                self.unlisted[sale.dataset] += is_purchase
                self.unlisted_micros += (sale.micros or 0) * is_purchase
                continue
            if is_purchase:
                self._count(sale)
            else:
                moment_s = max(moment_s, sale.moment_s)
            message = encode(event)
            number = moment_s * _RANKS + (Rank.PURCHASE if is_purchase else Rank.REFUND)
            yield (number, line, message, sale.buyer), len(message) + _DUE_BYTES

    def _count(self, sale: Sale) -> None:
        self.bought.add((sale.dataset, sale.buyer))
        if sale.moment_s != NEVER_S:
            self._dated += 1
            self.first_s = min(self.first_s, sale.moment_s)
            self.last_s = max(self.last_s, sale.moment_s)
        if sale.is_new:
            self._new += 1
            price_micros = self._stock.price_micros(sale.dataset, sale.moment_s) or 0
            self._at_other_prices += (sale.micros or 0) * ONE != price_micros * sale.quantity

    def purchases_a_day(self) -> float | None:
        days = max((self.last_s - self.first_s) / DAY_S, 1)
        return self._dated / days if self._dated else None

    def warn(self, *, has_state: bool) -> None:
        if self._at_other_prices > _MANY_AT_OTHER_PRICES * self._new:
            _log.warning(
                "%s of %s paid another price than the catalogue has%s. Unless those are discounts, the views "
                "count at wrong prices; give the catalogue a dated row for each change of price",
                f"{self._at_other_prices:,}",
                plural(self._new, "new purchase" if has_state else "purchase"),
                ", or that was last posted" if has_state else " for that time",
            )
        if has_state and any("@" in buyer for _, buyer in self.bought):
            _log.warning(
                "the buyers are e-mail addresses, and a state never forgets one; prefer customer ids"
            )
