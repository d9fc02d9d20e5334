"""Views as counts, which is far quicker than as events.

A state must have each view, to know it again in a longer export. Without one, and where no buyer has a
budget, it is enough to count who saw each price. Only a buyer's views of what she bought then depend on
their order, and only if the listing has had several prices.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from datapricer.reviewing import Unsent

from ..logs.catalogue import Catalogue
from ..logs.dates import NEVER_S
from ..logs.spool import Spool
from ..logs.views import Ints, Views, ViewTable

_ROWS_A_SHARE = 2**21  # whose viewers are told apart in memory at once
_SIEVE = 1_000_003  # a prime
_MOMENT_BITS, _BUYER_BITS = 42, 32


def _start(listing: "int | Ints", moment_s: "int | Ints") -> "int | Ints":
    """One number, which rises with the listing and then with the time."""
    return (listing << _MOMENT_BITS) + moment_s + NEVER_S


class _Purchases:
    def __init__(self, bought: list[tuple[int, int]]) -> None:
        pairs = [listing << _BUYER_BITS | buyer for listing, buyer in bought]
        self._pairs = np.array(sorted([*pairs, 2**62]), np.int64)
        self._sieve = np.zeros(_SIEVE, bool)  # it spares most views the search
        self._sieve[self._pairs % _SIEVE] = True

    def cover(self, views: Views) -> NDArray[np.bool_]:
        """For each, whether its buyer bought that listing at any time."""
        pairs = views.datasets << _BUYER_BITS | views.buyers
        found: NDArray[np.bool_] = self._sieve[pairs % _SIEVE]
        likely = pairs[found]
        found[found] = self._pairs[np.searchsorted(self._pairs, likely)] == likely
        return found


class Counts:
    """Of the views at each price of each listing. A buyer's count once.

    A listing's number is its place among the `datasets`, and `bought` has listings with their buyers.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        datasets: list[str],
        bought: list[tuple[int, int]],
        table: ViewTable,
        spool: Spool,
    ) -> None:
        self._prices: list[tuple[str, int]] = []  # each with its listing
        starts, places = [], []
        for number, dataset in enumerate(datasets):
            own: dict[int, int] = {}
            for terms in catalogue.terms[dataset]:
                starts.append(_start(number, terms.moment_s if own else -NEVER_S))
                if terms.price_micros not in own:
                    own[terms.price_micros] = len(self._prices)
                    self._prices.append((dataset, terms.price_micros))
                places.append(own[terms.price_micros])
        self._starts, self._places = np.array(starts, np.int64), np.array(places, np.int64)
        self._has_changed = np.array([len(catalogue.terms[dataset]) > 1 for dataset in datasets], bool)
        self._purchases = _Purchases(bought)
        self._anonymous = np.zeros(len(self._prices), np.int64)
        # A buyer's views all go to one share, so that only a share is in memory at a time.
        self._shares: list[list[Iterator[bytes]]] = [[] for _ in range(table.rows // _ROWS_A_SHARE + 1)]
        self._spool, self._name = spool, table.name

    def take(self, views: Views) -> Views:
        """It gives back those that must be events."""
        is_of_bought = self._purchases.cover(views)
        self._add(views.where(~is_of_bought))
        return views.where(is_of_bought & self._has_changed[views.datasets])

    def _add(self, views: Views) -> None:
        prices = views.datasets
        if self._has_changed.any():
            starts = _start(views.datasets, views.moments_s)
            prices = self._places[np.searchsorted(self._starts, starts, "right") - 1]
        is_named = views.buyers > 0
        np.add.at(self._anonymous, prices[~is_named], views.times[~is_named])
        sightings = (prices << _BUYER_BITS | views.buyers)[is_named]
        for number, share in enumerate(self._shares):
            own = sightings[sightings % len(self._shares) == number]
            share.append(self._spool.keep(self._name, [[own.tobytes()]]))

    def unsent(self) -> list[Unsent]:
        named = np.zeros(len(self._prices), np.int64)
        for share in self._shares:
            sightings = np.sort(np.frombuffer(b"".join(chain.from_iterable(share)), np.int64))
            distinct = sightings[np.diff(sightings, prepend=-1) > 0]
            named += np.bincount(distinct >> _BUYER_BITS, minlength=len(named))
        counts = zip(self._prices, named.tolist(), self._anonymous.tolist(), strict=True)
        return [Unsent(*price, *both) for price, *both in counts]
