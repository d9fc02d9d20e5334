"""What the engine's reads return. Unlike answers, some show values and budgets."""

from dataclasses import dataclass
from decimal import Decimal

from ..events.answers import Decision, Reason


@dataclass(frozen=True, slots=True)
class Quote:
    """What a dataset would be priced at, and would earn, if it arrived now."""

    market: str
    price: Decimal | None
    revenue: Decimal
    buyers: int
    reason: Reason
    policy: str


@dataclass(frozen=True, slots=True)
class Buyer:
    """`budget` is what her residual returns to when the next period starts. `spent` is over all periods."""

    market: str
    id: str
    budget: Decimal
    residual: Decimal
    active: bool
    spent: Decimal


@dataclass(frozen=True, slots=True)
class Totals:
    """A market over all its periods. `funds` is all that buyers had to spend: budgets and top-ups."""

    market: str
    events: int
    datasets: int
    revenue: Decimal
    funds: Decimal
    residual: Decimal
    buyers: int
    buyers_out_of_budget: int
    period: int
    policy: str
    tick: Decimal
    seed: int


@dataclass(frozen=True, slots=True)
class Payment:
    """`value` is after the cap and the tick. She bought the fraction `paid / price`."""

    buyer: str
    paid: Decimal
    value: Decimal
    residual_before: Decimal


@dataclass(frozen=True, slots=True)
class Alternative:
    """A price that was not posted, and what it would have earned."""

    price: Decimal
    revenue: Decimal
    buyers: int


@dataclass(frozen=True, slots=True)
class Explanation:
    """Why a dataset got its price. Payments come largest first, runners-up best first."""

    decision: Decision
    tick: Decimal
    payments: tuple[Payment, ...]
    runners_up: tuple[Alternative, ...]
