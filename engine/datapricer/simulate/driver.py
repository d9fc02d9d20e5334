"""The one way in which a log is run for a trial, a history or a recording.

A simulation stands between a ledger and its markets, and applies the events to them in its own way. Real
purchases answer the prices that were posted, so it accepts them and leaves them out, as it does refunds,
closings, views, reprices, delistings and the settings for them. It leaves out listings, which have no values.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from msgspec import structs

from ..events.answers import Answer, Answers
from ..events.messages import RawEvent
from ..events.types import Dataset, Event, Settings
from ..journal.memory import MemoryJournal
from ..ledger.jobs import Write
from ..ledger.ledger import Ledger
from ..ledger.overrides import Overrides
from ..ledger.owners import Alone
from ..market import handlers
from ..market.books import Earlier
from ..market.effects import Effect, Priced
from ..market.market import Market
from ..market.offering import ListedValues, listed_values, offers_for

# Other values for a dataset, given its id and its own.
Revalue: TypeAlias = Callable[[Market, str, ListedValues], ListedValues]
# Hears of each event that is not left out, once its market has taken it. It may reject an unpriced dataset.
Listener: TypeAlias = Callable[[Market, Event, Effect], None]


def unchanged(_market: Market, _id: str, own: ListedValues) -> ListedValues:
    return own


def active_values(market: Market, dataset: Dataset, listed: ListedValues | None) -> ListedValues:
    """The positive values of active buyers, listed or by topic, before any floor, cap or tick."""
    offers = offers_for(market, dataset, listed)
    positive = offers.values > 0
    return ListedValues(offers.rows[positive], offers.values[positive])


def revalued(revalue: Revalue, market: Market, dataset: Dataset) -> ListedValues:
    return revalue(market, dataset.id, active_values(market, dataset, listed_values(market, dataset)))


class Simulation:
    """Policies are `told` other values than the datasets have, if that is given.

    Sales are assumed, unless there are `shoppers`: the values that buyers act on. Then each dataset's
    purchases are reported, and it is closed, before the next arrives. Without `prices`, datasets are only
    counted, and may list buyers who are not registered.
    """

    def __init__(
        self,
        *,
        told: Revalue | None = None,
        shoppers: Revalue | None = None,
        prices: bool = True,
        listener: Listener = lambda market, event, effect: None,
    ) -> None:
        self._told = told
        self._shoppers = shoppers
        self._prices = prices
        self._listener = listener

    def ledger(self, overrides: Overrides | None = None) -> Ledger:
        return Ledger(Alone(MemoryJournal(spill=True)), overrides, self.apply)

    def apply(self, market: Market, event: Event, earlier: Earlier) -> Effect:
        if event.about or (isinstance(event, Dataset) and event.list_price_micros):
            market.count(event)
            return Effect()
        if isinstance(event, Dataset):
            priced = self._sell(market, event)
            self._listener(market, event, priced)
            market.count(event)
            return priced
        if isinstance(event, Settings):
            event = structs.replace(event, sales=None, window=None)
        effect = handlers.apply(market, event, earlier)
        self._listener(market, event, effect)
        return effect

    def _sell(self, market: Market, dataset: Dataset) -> Priced:
        if not self._prices:
            return Priced(market.policy_of(dataset), 0, "priced", 0, 0, 0, reported=False, estimated=False)
        told = revalued(self._told, market, dataset) if self._told else None
        if not self._shoppers:
            return handlers.sell(market, dataset, told=told)
        true = revalued(self._shoppers, market, dataset)
        market.open_books().accounts.sales = "reported"
        priced = handlers.sell(market, dataset, told=told)
        _shop(market, dataset, true, priced)
        return priced


def _shop(market: Market, dataset: Dataset, true: ListedValues, priced: Priced) -> None:
    """Whoever values it at its price pays that, or if she may, what she has. The effect gets it all."""
    place = market.place_of(dataset.id)
    assert market.books
    assert place is not None
    least_micros = priced.price_micros if market.books.accounts.whole else 0
    willing = true.rows[(true.micros >= priced.price_micros) & market.buyers.active[true.rows]]
    amounts = np.minimum(market.buyers.residuals(willing), priced.price_micros)
    for row, amount in zip(willing.tolist(), amounts.tolist(), strict=True):
        if amount and amount >= least_micros:
            handlers.book_purchase(market, row, place, amount)
            priced.revenue_micros += amount
            priced.payers += 1
    market.close_place(place)


def answers_of(ledger: Ledger, messages: Iterable[RawEvent]) -> list[list[Answer]]:
    """For each message. It blocks."""
    write = Write(Answers.groups, list(messages))
    ledger.run([write])
    return write.result()
