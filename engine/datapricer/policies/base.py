"""What a market asks of a policy. Each market has its own object of each, which holds its memory."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

from numpy.typing import NDArray

from ..events.history import History
from ..kernel.compiler import Ints, Kernels
from ..kernel.offers import Offers
from ..kernel.selling import Rule

Arrays: TypeAlias = dict[str, NDArray[Any]]


class Arrival(NamedTuple):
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


class Policy:
    rule: ClassVar[Rule | None] = None
    """`choose` for a whole run in one compiled call. A policy that has one does not `observe`."""
    kernels: ClassVar[Kernels] = ()
    """What it may call, so that an event loop need not wait for the compiler."""
    given = ""
    """The digest of the last history that it took."""

    def choose(self, offers: Offers, arrival: Arrival) -> int:
        """The price, or 0 if nobody can pay. It changes nothing: a quote asks, and recovery does not."""
        raise NotImplementedError

    def observe(self, offers: Offers, arrival: Arrival) -> None:
        """A dataset has got its price under this policy, now or in the journal."""

    def give(self, history: History) -> None:
        """A market's settings have brought a history."""

    def start_period(self) -> None:
        """Every residual is back at its budget."""

    def size_bytes(self) -> int:
        """Of its memory. A policy that has any may take long over a dataset."""
        return 0

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        """Add its memory to a snapshot, under keys of its own."""

    def load(self, head: dict[str, Any], arrays: Arrays, rows: Mapping[str, int]) -> None:
        """The inverse of `dump`."""
