"""What the engine's reads return. Unlike answers, some show values and budgets."""

from dataclasses import dataclass
from decimal import Decimal

from ..events.answers import Decision, Reason
from ..events.registry import DEFAULT_WINDOW, SalesMode


@dataclass(frozen=True, slots=True)
class Quote:
    """What a dataset would be priced at, and would earn, if it arrived now. The fields are a `Decision`'s."""

    market: str
    price: Decimal | None
    revenue: Decimal
    buyers: int
    reason: Reason
    policy: str
    expected_revenue: Decimal | None = None


@dataclass(frozen=True, slots=True)
class Buyer:
    """`budget` is what her residual returns to when the next period starts. `spent` is over all periods,
    less refunds. `held` is what she is expected to pay for open datasets, and is not yet off her residual."""

    market: str
    id: str
    budget: Decimal
    residual: Decimal
    active: bool
    spent: Decimal
    held: Decimal = Decimal(0)


@dataclass(frozen=True, slots=True)
class Totals:
    """A market over all its periods. `funds` is all that buyers had to spend: budgets and top-ups.

    The fields from `sales` on are about reported sales. `expected_revenue` is the sum of every such
    dataset's, `purchased` what was really paid for them, and `held` what is still awaited.
    """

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
    sales: SalesMode = "assumed"
    window: int = DEFAULT_WINDOW
    expected_revenue: Decimal = Decimal(0)
    purchases: int = 0
    purchased: Decimal = Decimal(0)
    refunds: int = 0
    refunded: Decimal = Decimal(0)
    open_datasets: int = 0
    held: Decimal = Decimal(0)


@dataclass(frozen=True, slots=True)
class Payment:
    """`value` is after the cap and the tick. She bought the fraction `paid / price`.

    Where sales are reported, `paid` is her purchases less their refunds, `expected` was her hold, and
    `residual_before` is less her holds on other datasets.
    """

    buyer: str
    paid: Decimal
    value: Decimal
    residual_before: Decimal
    expected: Decimal | None = None


@dataclass(frozen=True, slots=True)
class Alternative:
    """A price that was not posted, and what it would have earned."""

    price: Decimal
    revenue: Decimal
    buyers: int


@dataclass(frozen=True, slots=True)
class Explanation:
    """Why a dataset got its price. Payments come largest first, runners-up best first.

    The last three are None unless its sales are reported. Then the payments also have those who were
    expected to buy and have not, and `reported_revenue` is its purchases less their refunds.
    """

    decision: Decision
    tick: Decimal
    payments: tuple[Payment, ...]
    runners_up: tuple[Alternative, ...]
    expected_buyers: int | None = None
    reported_buyers: int | None = None
    reported_revenue: Decimal | None = None
