"""What the engine's reads return. Unlike answers, some show values and budgets."""

from dataclasses import dataclass
from decimal import Decimal

from ..events.answers import Decision, Reason
from ..events.checks import SalesMode
from ..events.limits import DEFAULT_MAX_CHANGE_MICROS, DEFAULT_WINDOW
from ..events.money import to_decimal
from ..shop.views import Reasoning, ShopBeliefs, Uplift

LONG_SILENCE = 200  # closed datasets
_DEFAULT_MAX_CHANGE = to_decimal(DEFAULT_MAX_CHANGE_MICROS)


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
    less refunds. `held` is what she is expected to pay for open datasets, and is not yet off her residual.
    A budget or a residual that is unlimited is None."""

    market: str
    id: str
    budget: Decimal | None
    residual: Decimal | None
    active: bool
    spent: Decimal
    held: Decimal = Decimal(0)


@dataclass(frozen=True, slots=True)
class Beliefs:
    """What `adaptive` makes of a market's estimates. `str()` says it in plain words.

    A `bias` of 0.48 means that they run 48% high. `buyer_spread` and `noise` are typical relative errors:
    of one buyer's own bias, and of one estimate. `exact` is the share of estimates that are exactly right,
    and `looking` the share of listed buyers who look at a dataset. It has learned from so many `datasets`,
    and the last `silent` to close had no purchase.
    """

    datasets: int
    silent: int
    uncertainty: float
    bias: float
    buyer_spread: float
    noise: float
    exact: float
    looking: float

    @property
    def warning(self) -> str | None:
        if self.silent < LONG_SILENCE:
            return None
        return (
            f"no purchase was reported in the last {self.silent:,} closed datasets; reports may have "
            "stopped or may come after the closings, or the estimates are far too high"
        )

    def __str__(self) -> str:
        if not self.datasets:
            return (
                f"Nothing is learned yet, so estimates are taken to be off by about {self.uncertainty:.0%}."
            )
        bias = f"run {abs(self.bias):.0%} {'high' if self.bias > 0 else 'low'}"
        among = 10 if self.looking >= 0.095 else 100 if self.looking >= 0.0095 else 1000
        count = max(round(self.looking * among), 1)
        looking = {1: f"1 buyer in {among} looks", among: "nearly every buyer looks"}
        exact = f" {self.exact:.0%} of estimates are exactly right." if self.exact >= 0.2 else ""
        return (
            f"Estimates {bias if abs(self.bias) >= 0.005 else 'are right on average'}, and "
            f"{looking.get(count, f'{count} buyers in {among} look')}. Buyers differ from that by about "
            f"{self.buyer_spread:.0%}, and single values by a further {self.noise:.0%}.{exact}"
        )


@dataclass(frozen=True, slots=True)
class Totals:
    """A market over all its periods. `funds` is all that buyers had to spend: budgets and top-ups.

    The fields from `sales` on are about reported sales. `expected_revenue` is the sum of every such price's,
    less the holds that reprices and delistings released. `purchased` is what was really paid, and `held` what
    is still awaited. It has `beliefs` once it has used `adaptive`. So many `listings` are on sale. `funds`
    and `residual` leave out the `unlimited_buyers`. It has `shop_beliefs` once it has used `demand` on
    listings, and an `uplift` once it has done so with a `holdout`.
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
    beliefs: Beliefs | None = None
    whole: bool = False
    listings: int = 0
    unlimited_buyers: int = 0
    max_change: Decimal = _DEFAULT_MAX_CHANGE
    holdout: Decimal = Decimal(0)
    shop_beliefs: ShopBeliefs | None = None
    uplift: Uplift | None = None


@dataclass(frozen=True, slots=True)
class Payment:
    """`value` is after the cap and the tick. Where sales are assumed, she bought the fraction `paid / price`.

    Where sales are reported, `paid` is her purchases less their refunds, `expected` was her hold, and
    `residual_before` is less her holds on other datasets. Under `adaptive`, `value` is the estimate as it
    came, and she was `expected` to pay so much on average, with this `chance` of buying at all.
    `residual_before` is None if her budget was unlimited. For a listing, it and `value` are 0.
    """

    buyer: str
    paid: Decimal
    value: Decimal
    residual_before: Decimal | None
    expected: Decimal | None = None
    chance: float | None = None


@dataclass(frozen=True, slots=True)
class Alternative:
    """A price that was not posted, and what it would have earned or been expected to."""

    price: Decimal
    revenue: Decimal
    buyers: int


@dataclass(frozen=True, slots=True)
class Explanation:
    """Why a dataset got its latest price. `prices` has all that it has had, in order.

    If sales were `whole`, an exact value is given only as far as it counted: up to what she had available.

    Payments come largest first, runners-up best first.

    Under `adaptive` the payments have every listed buyer, and the runners-up are nearby prices. A listing
    whose price `demand` chose has its `reasoning`.

    Three of the fields are None unless its sales are reported. Then the payments also have those who were
    expected to buy and have not, and `reported_revenue` is its purchases less their refunds.
    """

    decision: Decision
    tick: Decimal
    payments: tuple[Payment, ...]
    runners_up: tuple[Alternative, ...]
    expected_buyers: int | None = None
    reported_buyers: int | None = None
    reported_revenue: Decimal | None = None
    prices: tuple[Decision, ...] = ()
    whole: bool = False
    reasoning: Reasoning | None = None
