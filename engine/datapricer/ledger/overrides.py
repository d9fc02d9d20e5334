"""The terms that a dataset or a reprice is priced on, where they are not its market's or its own.

They are stored with it, and a stored dataset is always priced on its stored terms. So the journal explains
every price, earlier releases read it rightly, and the prices that those put above a cap stand.
"""

from collections.abc import Mapping
from typing import TypeVar

from msgspec import structs

from ..events import fields
from ..events.errors import Rejected
from ..events.fields import NO_TERMS, Terms
from ..events.history import History
from ..events.messages import decode, encode
from ..events.money import FINEST_TICK_MICROS, tick_fits
from ..events.types import Dataset, Reprice
from ..market.market import Market

Pricing = TypeVar("Pricing", Dataset, Reprice)


class Overrides:
    """The options that an engine imposes on every market's settings."""

    def __init__(self, settings: Mapping[str, object]) -> None:
        try:
            self.terms = fields.terms(decode(encode(settings)), "settings")
        except Rejected as error:
            raise ValueError(error.message) from None
        self.histories: Mapping[str, History] = {}
        self._imposes = self.terms != NO_TERMS
        self._json = self.terms.to_json()
        self._strangers: dict[str, int] = {}  # markets with no buyer in the history, and their size then

    def forget(self) -> None:
        """The markets have been read back, and may have other buyers."""
        self._strangers = {}

    def all_admitted(self, datasets: list[Dataset], market: Market) -> list[Dataset]:
        """Not for an engine with histories, where a dataset's terms depend on the one before."""
        if not self._imposes and not any([dataset.min_price_micros for dataset in datasets]):  # noqa: C419
            return datasets
        return [self.admitted(dataset, market) for dataset in datasets]

    def admitted(self, event: Pricing, market: Market) -> Pricing:
        """As it is to be priced and stored."""
        if self._imposes:
            event = self._imposed(event, market)
        if event.min_price_micros and isinstance(event, Dataset):  # a reprice's limits are not all its own
            event = _with_a_tick_that_fits(event, market.tick_of(event))
        return event

    def _imposed(self, event: Pricing, market: Market) -> Pricing:
        history = (
            self._new_history_for(market) if self.histories and not _is_of_listing(event, market) else None
        )
        if history is None and event.priced_with is NO_TERMS:
            return _with_terms(event, self.terms, self._json)
        terms = self.terms._replace(history=history).over(event.priced_with)
        return _with_terms(event, terms, terms.to_json())

    def _new_history_for(self, market: Market) -> History | None:
        """A history goes into the journal with the first dataset that it bears on."""
        history = self.histories.get(market.name) or self._only_history_for(market)
        assert self.terms.policy  # which a history implies
        if history and history.digest != market.policies.by_name[self.terms.policy].given:
            return history
        return None

    def _only_history_for(self, market: Market) -> History | None:
        """The only market of an earlier log stands for any that has one of its buyers."""
        if len(self.histories) != 1 or self._strangers.get(market.name) == len(market.buyers):
            return None
        [history] = self.histories.values()
        if market.buyers.rows.keys().isdisjoint(history.names or ()):
            self._strangers[market.name] = len(market.buyers)
            return None
        return history


def _is_of_listing(event: Dataset | Reprice, market: Market) -> bool:
    if isinstance(event, Dataset):
        return event.list_price_micros is not None
    return market.listing_of(event.dataset) is not None


def _with_terms(event: Pricing, terms: Terms, terms_json: bytes) -> Pricing:
    """A copy that has them in its stored form too."""
    unclosed = event.text.rstrip()[:-1]
    text = b'%s,"priced_with":%s}' % (unclosed, terms_json)  # of two equal keys, the later counts
    return structs.replace(event, priced_with=terms, text=text)


def _with_a_tick_that_fits(dataset: Dataset, tick_micros: int) -> Dataset:
    if tick_fits(tick_micros, dataset.min_price_micros, dataset.max_price_micros):
        return dataset
    terms: Terms = dataset.priced_with._replace(tick_micros=FINEST_TICK_MICROS)
    return _with_terms(dataset, terms, terms.to_json())
