from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from ..events.money import to_decimal
from ..kernel.compiler import Floats, Ints, Rows


@dataclass(frozen=True)
class Solution:
    """No prices earn more than `upper_bound`. `optimal` says that these are proved to earn the most."""

    prices: tuple[Decimal, ...]
    revenue: Decimal
    upper_bound: Decimal
    optimal: bool
    uncleared: tuple[int, ...] = ()
    """After clearing, the datasets that a floor or a tick keeps from being taken whole."""
    interrupted: bool = False
    """Whether Ctrl-C ended the search."""


@dataclass(frozen=True, eq=False)
class Allocation:
    """Who gets what, as columns: by buyer, and for each from her best bargain down."""

    buyers: Rows
    datasets: Rows
    fractions: Floats
    payments_micros: Ints

    def __iter__(self) -> Iterator[tuple[int, int, float, Decimal]]:
        """Buyer, dataset, fraction and payment."""
        for start in range(0, len(self.buyers), 2**16):
            columns = self.buyers, self.datasets, self.fractions, self.payments_micros
            *rest, payments = (column[start : start + 2**16].tolist() for column in columns)
            yield from zip(*rest, map(to_decimal, payments), strict=True)
