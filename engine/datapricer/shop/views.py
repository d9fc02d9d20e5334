"""What the engine's reads say of a shop. `str()` gives each of the larger ones in plain words."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, TypeAlias

Limit: TypeAlias = Literal["floor", "cap", "max_change"]
Missing: TypeAlias = Literal["views", "recent_views", "recent_purchases"]

_WIDE = 2  # with the ends of its interval further apart than this factor, it knows too little

_WARNINGS: dict[Missing, str] = {
    "views": "no view has been reported, and sales alone cannot show what another price would earn",
    "recent_views": "purchases are reported with hardly any views; reports of views may have stopped",
    "recent_purchases": (
        "views go on with no purchase; reports of purchases may have stopped, or prices are far too high"
    ),
}
_RESTING = "It keeps its last price, unless that was an untried rise or it has a new list price."
_MEANWHILE: dict[Missing, str] = {
    "views": "It gets the allowed price that is nearest to its list price.",
    "recent_views": _RESTING,
    "recent_purchases": _RESTING,
}
_LIMITS: dict[Limit, str] = {
    "floor": "Its floor allows no lower price.",
    "cap": "Its cap allows no higher price.",
    "max_change": "The setting max_change lets it go no further from its previous price in one step.",
}


@dataclass(frozen=True, slots=True)
class Interest:
    """What came of a listing at one price. `sales` counts those who bought, who are among the `views`.

    A buyer's views count once. Those of buyers who could not have paid are not among them, but `unable`.
    """

    price: Decimal
    views: int
    sales: int
    unable: int


@dataclass(frozen=True, slots=True)
class Listing:
    """A listing on sale. `seq` is that of its present `price`, which is `manual` if it was set by hand.

    `interest` has its prices from the one that was posted longest ago to the present one.
    """

    market: str
    id: str
    seq: int
    price: Decimal
    manual: bool
    list_price: Decimal
    tags: tuple[str, ...]
    min_price: Decimal | None = None
    max_price: Decimal | None = None
    interest: tuple[Interest, ...] | None = None


@dataclass(frozen=True, slots=True)
class Prospect:
    """The `revenue` that 100 views are expected to bring at a price, with a 90% interval."""

    price: Decimal
    revenue: float
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Reasoning:
    """Why `demand` gave a listing its price, from the `interest` that it had had by then.

    `best_price` is the allowed price that was expected to earn most. A `trial` is another, posted to learn
    from. `limit` names what allowed it to go no further. If reports were `missing`, it chose no price.
    """

    interest: tuple[Interest, ...]
    prospects: tuple[Prospect, ...] = ()
    trial: bool = False
    best_price: Decimal | None = None
    limit: Limit | None = None
    missing: Missing | None = None

    def __str__(self) -> str:
        if self.missing:
            return f"No price was worked out, because {_WARNINGS[self.missing]}. {_MEANWHILE[self.missing]}"
        sentences = ["Of the allowed prices, this one is expected to earn most."]
        if self.trial:
            best = f"{self.best_price:,f} is expected to earn most"
            sentences = [f"This price is a trial: {best}, but only other prices can show whether it does."]
        if self.limit:
            sentences.append(_LIMITS[self.limit])
        if not any(each.views for each in self.interest):
            sentences.append("Nobody had seen it yet, so that rests on the shop's other listings.")
        return " ".join(sentences)


@dataclass(frozen=True, slots=True)
class ShopBeliefs:
    """What `demand` made of a shop at its last fit, to so many `views` and `sales` of so many `listings`.

    The typical listing's best price is off its list price by `change` (-0.2 is 20% lower), with a 90%
    interval from `low` to `high`. Single listings are off that by about `spread`, once their tags are allowed
    for. These four are None until it has views. `missing` names the reports that it lacks now.
    """

    listings: int
    views: int
    sales: int
    change: float | None = None
    low: float | None = None
    high: float | None = None
    spread: float | None = None
    missing: Missing | None = None

    @property
    def warning(self) -> str | None:
        if not self.missing:
            return None
        outcome = "it keeps the list prices" if self.missing == "views" else "prices rest"
        return f"{_WARNINGS[self.missing]}; meanwhile {outcome}"

    def __str__(self) -> str:
        if self.change is None or self.low is None or self.high is None:
            return "It knows nothing yet."
        evidence = f"{self.views:,} views and {self.sales:,} sales"
        interval = f"from {_above_or_below(self.low)} to {_above_or_below(self.high)}"
        if not self.sales:
            return (
                f"It knows too little: {self.views:,} views have brought no sale. Check that purchases are "
                "reported. If they are, try lower list prices."
            )
        if (1 + self.high) > _WIDE * (1 + self.low):
            return (
                f"It knows too little: after {evidence}, the typical listing's best price could be anywhere "
                f"{interval} its list price. Only sales at other prices can narrow that."
            )
        return (
            f"From {evidence}, the typical listing's best price is {_above_or_below(self.change)} its list "
            f"price (90% interval {interval}). Single listings differ from that by about {self.spread:.0%}."
        )


def _above_or_below(change: float) -> str:
    return f"{abs(change):.0%} {'above' if change > 0 else 'below'}"


@dataclass(frozen=True, slots=True)
class Uplift:
    """How much more the `priced` listings earn than they would at list prices, going by the `held_out` ones.

    An `estimate` of 0.12 is 12%, and `low` to `high` is a 90% interval. They are None while too little has
    sold. It cannot see money that moves between listings, which counts as a gain or a loss.
    """

    estimate: float | None
    low: float | None
    high: float | None
    priced: int = 0
    held_out: int = 0

    @property
    def warning(self) -> str | None:
        if self.high is None or self.high >= 0:
            return None
        return (
            f"the priced listings earn {-(self.estimate or 0):.1%} less than they would at list prices, "
            "and the whole 90% interval is below zero"
        )

    def __str__(self) -> str:
        if not self.priced and not self.held_out:
            return "No gain is measured, since no listing has been priced with a holdout."
        groups = f"{self.priced:,} priced listings against {self.held_out:,} that are held out"
        if self.estimate is None or self.low is None or self.high is None:
            return f"It is too early to say: too little has sold to compare {groups}."
        doubt = " That does not yet tell a gain from a loss." if self.low <= 0 <= self.high else ""
        return (
            f"{self.estimate:+.1%} on list prices (90% interval from {self.low:+.1%} to {self.high:+.1%}), "
            f"from {groups}.{doubt} Money that only moved between listings counts in it too."
        )
