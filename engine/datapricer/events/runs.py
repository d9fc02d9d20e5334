"""Events, checked and in exact money. A run is consecutive events of one type and market, by column."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import orjson

from ..kernel.compiler import Ints
from ..kernel.selling import CAP, FLOOR
from .errors import Rejected
from .history import History
from .money import to_text
from .registry import SalesMode

Fields: TypeAlias = dict[str, Any]
Factors: TypeAlias = dict[str, float]
Head: TypeAlias = tuple[str, str, list[str], list[Fields | None], list[bytes], str | None]


class Terms(NamedTuple):
    """How datasets are priced. None leaves a setting as it is."""

    policy: str | None = None
    tick_micros: int | None = None
    seed: int | None = None
    history: History | None = None

    def over(self, other: "Terms") -> "Terms":
        return Terms._make(theirs if own is None else own for own, theirs in zip(self, other, strict=True))

    def to_json(self) -> bytes:
        """As a dataset's `priced_with`."""
        fields = {
            "policy": self.policy,
            "tick": to_text(self.tick_micros) if self.tick_micros else None,
            "seed": self.seed,
            "history": orjson.Fragment(self.history.json) if self.history else None,
        }
        return orjson.dumps({name: value for name, value in fields.items() if value is not None})


class Settings(NamedTuple):
    terms: Terms
    sales: SalesMode | None
    window: int | None
    uncertainty: float | None


class TopUp(NamedTuple):
    buyer: str
    amount_micros: int


class BuyerUpdate(NamedTuple):
    buyer: str
    budget_micros: int | None
    interests: Factors | None
    active: bool | None


NO_TERMS = Terms()


@dataclass(slots=True, eq=False)
class Run:
    type: str
    market: str
    ids: list[str]
    metas: list[Fields | None]
    texts: list[bytes]  # the JSON that the journal keeps
    refusal: str | None  # why a run of one is invalid, unless it is a retry

    def _head(self, start: int, stop: int) -> Head:
        own = slice(start, stop)
        return self.type, self.market, self.ids[own], self.metas[own], self.texts[own], self.refusal

    def check_as_new(self) -> None:
        """Parsing cannot reject what an earlier release accepted, as a retry must get its first answer."""
        if self.refusal:
            raise Rejected("invalid", self.refusal)

    def part(self, start: int, stop: int) -> "Run":
        raise NotImplementedError

    def halves(self) -> tuple["Run", "Run"]:
        return self.part(0, len(self.ids) // 2), self.part(len(self.ids) // 2, len(self.ids))

    def content(self) -> object:
        """Of a run of one: what a retry must repeat, however it is spelled."""
        raise NotImplementedError


@dataclass(slots=True, eq=False)
class Datasets(Run):
    listings: list[Fields]  # the values that each lists; only the keys count
    starts: list[int]  # where each one's values begin in `micros`, and where the last one's end
    micros: Ints
    records: list[float | None]
    topics: list[Factors | None]  # None where the values are listed
    sales: Ints  # as in `kernel.selling`; a market fills in the rest
    widest: int  # no size in `sales` is larger
    priced_with: Terms = NO_TERMS
    stored: bool = False  # read from the journal, so its terms are settled

    def part(self, start: int, stop: int) -> "Datasets":
        own = slice(start, stop)
        listed = *self._head(start, stop), self.listings[own], self.starts[start : stop + 1], self.micros
        records, topics, sales = self.records[own], self.topics[own], self.sales[own]
        return Datasets(*listed, records, topics, sales, self.widest, self.priced_with, self.stored)

    def with_terms(self, terms: Terms) -> "Datasets":
        """A copy that has them in its stored form too, so that the journal explains its prices."""
        run = self.part(0, len(self.ids))
        run.priced_with = terms
        ending = b',"priced_with":%s}' % terms.to_json()  # of two equal keys, the later counts
        run.texts = [text.rstrip()[:-1] + ending for text in self.texts]
        return run

    def limits(self, index: int) -> tuple[int, int]:
        """The floor and the cap."""
        return self.sales.item(index, FLOOR), self.sales.item(index, CAP)

    def values(self, index: int) -> Ints:
        return self.micros[self.starts[index] : self.starts[index + 1]]

    def content(self) -> object:
        listed = zip(self.listings[0], self.values(0).tolist(), strict=True)
        positive = {buyer: value for buyer, value in listed if value}
        return positive, self.records, self.topics, self.limits(0)


@dataclass(slots=True, eq=False)
class NewBuyers(Run):
    budgets: list[int]
    interests: list[Factors]

    def part(self, start: int, stop: int) -> "NewBuyers":
        return NewBuyers(*self._head(start, stop), self.budgets[start:stop], self.interests[start:stop])

    def content(self) -> object:
        return self.budgets, self.interests


@dataclass(slots=True, eq=False)
class Changes(Run):
    """The types that a market takes one at a time. None is a new period."""

    changes: list[TopUp | BuyerUpdate | Settings | None]

    def part(self, start: int, stop: int) -> "Changes":
        return Changes(*self._head(start, stop), self.changes[start:stop])

    def content(self) -> object:
        return self.changes


class Order(NamedTuple):
    """A purchase that was accepted, and what has not been refunded of it."""

    buyer: str
    seq: int
    left_micros: int


@dataclass(slots=True, eq=False)
class Reports(Run):
    """Purchases, refunds or closings. A market forgets their subjects, so it is told of them with the run."""

    subjects: list[str]
    buyers: list[str]  # of purchases
    amounts: list[int | None]
    prices: Mapping[str, int | None] = field(default_factory=dict)  # by dataset; None if sales were assumed
    orders: dict[str, Order] = field(default_factory=dict)  # by purchase; the market keeps them current

    def part(self, start: int, stop: int) -> "Reports":
        own = slice(start, stop)
        return Reports(*self._head(start, stop), self.subjects[own], self.buyers[own], self.amounts[own])

    def content(self) -> object:
        return self.subjects, self.buyers, self.amounts
