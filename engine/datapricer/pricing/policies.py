"""The policies by name. Each maps offers to a price, or to 0 if none of those buyers can pay."""

from collections.abc import Callable

from . import greedy
from .offers import Offers

POLICIES: dict[str, Callable[[Offers], int]] = {"greedy": greedy.choose}
