"""A shop's orders as events that are due, and what is worth saying of them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import date

import orjson

from datapricer import Engine, Rejection

from ..logs.currencies import Currencies
from ..logs.dates import NEVER_S, latest_second_of
from ..logs.order_events import OrderEvents
from ..logs.order_lines import ONE
from ..logs.spool import by_column
from ..logs.tables import Table
from ..loop import Loop
from ..replaying.pricers import KnownToEngine
from .stock import Stock
from .timeline import Due, Feed, Rank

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

    def price_micros(self, market: str, dataset: str, when: date | None) -> int | None:
        return self._stock.price_micros(dataset, when)


class Orders:
    def __init__(self, stock: Stock) -> None:
        self.bought: set[tuple[str, str]] = set()  # each a dataset and its buyer
        self.unlisted = Counter[str]()  # the lines for what is not in the catalogue, by its name
        self.unlisted_micros = 0
        self.new = 0
        self.at_other_prices = 0  # of the new ones
        self.dated = 0
        self.first_s, self.last_s = NEVER_S, -NEVER_S
        self.due: Iterable[Due] = ()  # in order of time
        self._stock = stock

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
        for line, event, sale, when in events.bookings():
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
            moment_s = latest_second_of(when)
            if is_purchase:
                self.bought.add((sale.dataset, sale.buyer))
                self._count(sale.dataset, when, sale.micros, sale.quantity, is_new=sale.is_new)
            else:
                moment_s = max(moment_s, sale.moment_s)
            message = orjson.dumps(event)
            number = moment_s * _RANKS + (Rank.PURCHASE if is_purchase else Rank.REFUND)
            yield (number, line, message, sale.buyer), len(message) + _DUE_BYTES

    def _count(
        self, dataset: str, when: date | None, micros: int | None, quantity: int, *, is_new: bool
    ) -> None:
        if when:
            moment_s = latest_second_of(when)
            self.dated += 1
            self.first_s, self.last_s = min(self.first_s, moment_s), max(self.last_s, moment_s)
        if is_new:
            self.new += 1
            price_micros = self._stock.price_micros(dataset, when) or 0
            self.at_other_prices += (micros or 0) * ONE != price_micros * quantity
