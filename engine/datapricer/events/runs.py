"""The six events, checked and in exact money. Two are equal if they have the same content."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..kernel.compiler import Ints
from ..policies.forecast.outlook import History


@dataclass(slots=True)
class Event:
    type: ClassVar[str]

    market: str
    id: str
    meta: dict[str, Any] | None = field(compare=False)
    data: bytes = field(compare=False)  # the JSON that the journal keeps


@dataclass(slots=True, frozen=True)
class Terms:
    """How datasets are priced. None leaves a setting as it is."""

    policy: str | None = None
    tick_micros: int | None = None
    seed: int | None = None
    history: History | None = None

    def over(self, other: "Terms") -> "Terms":
        seed = other.seed if self.seed is None else self.seed
        return Terms(
            self.policy or other.policy,
            self.tick_micros or other.tick_micros,
            seed,
            self.history or other.history,
        )


@dataclass(slots=True, eq=False)
class Values:
    buyers: dict[str, Any]  # only the keys count
    micros: Ints

    def _positive(self) -> dict[str, int]:
        return {buyer: value for buyer, value in zip(self.buyers, self.micros.tolist(), strict=True) if value}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Values) and self._positive() == other._positive()


@dataclass(slots=True)
class Dataset(Event):
    type = "dataset"

    values: Values | None
    records: float | None
    topics: dict[str, float]
    min_price_micros: int
    max_price_micros: int
    priced_with: Terms | None = field(compare=False)


@dataclass(slots=True)
class NewBuyer(Event):
    type = "buyer"

    budget_micros: int
    interests: dict[str, float]


@dataclass(slots=True)
class TopUp(Event):
    type = "top_up"

    buyer: str
    amount_micros: int


@dataclass(slots=True)
class BuyerUpdate(Event):
    type = "buyer_update"

    buyer: str
    budget_micros: int | None
    interests: dict[str, float] | None
    active: bool | None


@dataclass(slots=True)
class Period(Event):
    type = "period"


@dataclass(slots=True)
class Settings(Event):
    type = "settings"

    terms: Terms
