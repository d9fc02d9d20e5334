"""What a market asks of a policy. Each market has its own object of each, which holds its memory."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

from msgspec import Struct
from numpy.typing import NDArray

from ..events.history import History
from ..kernel.compiler import Flags, Floats, Ints, Kernels, Rows
from ..kernel.curve import payments_at, price_without_budgets
from ..kernel.offers import Offers
from ..kernel.selling import Rule
from ..shop.allowed import Allowed
from ..shop.listings import Listener, Listings, OnSale
from ..shop.views import Missing, Reasoning, ShopBeliefs

Arrays: TypeAlias = dict[str, NDArray[Any]]


class Prices(NamedTuple):
    """Those that a dataset may get."""

    lowest_micros: int
    highest_micros: int
    step_micros: int


class Arrival(Struct, kw_only=True, gc=False):
    """A dataset and its market, as they are before anyone pays."""

    market: str
    id: str
    seq: int  # events before it
    position: int  # datasets of this period before it
    seed: int
    history: History | None  # one that came with it
    rows: Mapping[str, int]  # by buyer; the arrays are by row, and may be longer
    funds: Ints  # this period's budgets and top-ups
    residuals: Ints  # less holds, here and in the offers
    has_unlimited: bool  # whether any buyer's funds are `UNLIMITED_MICROS`, so that sums may outgrow 64 bits
    whole: bool  # whether only whole datasets are sold
    floor_micros: int
    prices: Prices


class ListingArrival(Struct, kw_only=True, gc=False):
    """A listing and its shop, as they are before it gets a price."""

    market: str
    id: str
    seq: int  # of the event that prices it
    seed: int
    changes: int  # its reprices and delistings, with this one
    list_price_micros: int
    tags: tuple[str, ...]
    allowed: Allowed
    listing: OnSale | None  # with its earlier fields, if it is on sale
    listings: Listings
    whole: bool
    means: tuple[Ints, Ints, Ints, Flags]  # by row: available, held, short and active, as in `Buyers`


class Lesson(NamedTuple):
    """A closed dataset whose values were estimates, and those of its buyers who bought or could have."""

    rows: Rows  # rising, and at least one
    estimates: Ints  # negated where she bought
    price_micros: int


class Policy:
    takes_estimates: ClassVar[bool] = False
    """If so, its offers are not capped, rounded or held to the floor, and it is told of their outcomes."""
    rule: ClassVar[Rule | None] = None
    """`choose` among few offers, for compiled code to call. A policy that has one does not `observe`."""
    kernels: ClassVar[Kernels] = ()
    """What it may call, so that an event loop need not wait for the compiler."""
    given = ""
    """The digest of the last history that it took."""

    @cached_property
    def rule_address(self) -> int:
        return self.rule.address() if self.rule else 0

    def choose(self, offers: Offers, arrival: Arrival) -> int:
        """The price, or 0 if nobody can pay. It changes nothing: a quote asks, and recovery does not."""
        raise NotImplementedError

    def without_budgets(self, offers: Offers, arrival: Arrival) -> int:
        """The price where there are offers, but nobody can pay."""
        return price_without_budgets(offers.values)

    def expect(self, offers: Offers, price_micros: int) -> tuple[Floats, Ints]:
        """Each offer's chance of buying, and its expected payment."""
        payments = payments_at(offers, price_micros)
        return (payments > 0).astype(float), payments

    def excerpt(self, rows: Ints) -> bytes:
        """All of its memory that `expect` reads for these buyers."""
        return b""

    def of_excerpt(self, excerpt: bytes) -> "Policy":
        """One that expects as this did then, with those buyers in the rows from 0. Only that is asked."""
        return self

    def observe(self, offers: Offers, arrival: Arrival) -> None:
        """A dataset has got its price under this policy, now or in the journal."""

    def give(self, history: History) -> None:
        """A market's settings have brought a history."""

    def doubt(self, uncertainty: float) -> None:
        """A market's settings have said how far off its values may be."""

    def learn(self, lesson: Lesson) -> None:
        """A dataset that some learner priced has closed. Only a policy that `takes_estimates` is told."""

    def silence(self) -> int:
        """The number of lessons since one had a purchase."""
        return 0

    def beliefs(self) -> dict[str, Any] | None:
        """The fields of `Beliefs`, if it has any."""
        return None

    def start_period(self) -> None:
        """Every residual is back at its budget."""

    def cost_us(self, buyers: int) -> float:
        """The most that a dataset should take in a market of this size."""
        return 14 + buyers // 200

    def size_bytes(self) -> int:
        """Of its memory."""
        return 0

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        """Add its memory to a snapshot, under keys of its own."""

    def load(self, head: dict[str, Any], arrays: Arrays, rows: Mapping[str, int]) -> None:
        """The inverse of `dump`. A snapshot is refused if it has a key that no policy dumps again."""


class ListingPolicy(Policy, Listener):
    """One that chooses listings' prices. They are not frozen, and nor is its memory.

    It listens to a market's listings from its first `study` on, and until then adds nothing to a snapshot.
    """

    is_in_use = False
    is_in_charge = False  # from a `study` until another policy is chosen, or prices a listing

    def study(self, listings: Listings, seq: int) -> int:
        """That event chooses it, or prices a listing now or in the journal. Returns its cost in µs."""
        raise NotImplementedError

    # These change nothing, and give the same answers before and after that event's `study`.

    def choose_for(self, arrival: ListingArrival) -> int:
        """One of the allowed prices."""
        raise NotImplementedError

    def lacks_views(self, arrival: ListingArrival) -> bool:
        """Whether it has nothing to choose by."""
        raise NotImplementedError

    def reasoning(self, arrival: ListingArrival, price_micros: int) -> Reasoning:
        raise NotImplementedError

    def missing(self) -> Missing | None:
        """The reports that it lacks now."""
        raise NotImplementedError

    def shop_beliefs(self) -> ShopBeliefs:
        raise NotImplementedError
