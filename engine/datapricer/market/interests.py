"""The index from a topic to the buyers interested in it."""

import sys
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..kernel.compiler import Floats, Rows
from ..kernel.offers import Topic


class Interests:
    def __init__(self) -> None:
        # Rows rise within a topic, so that valuing a dataset walks the buyers' columns in order.
        self._topics: dict[str, tuple[array[int], array[float]]] = {}
        self._held: list[tuple[str, ...]] = []  # by row
        self.count = 0

    def __iter__(self) -> Iterator[str]:
        return iter(self._topics)

    def _columns(self, topic: str) -> "tuple[array[int], array[float]]":
        if topic not in self._topics:
            self._topics[sys.intern(topic)] = array("i"), array("d")
        return self._topics[topic]

    def append(self, interests: dict[str, float]) -> None:
        """Those of the next row."""
        row = len(self._held)
        for topic, weight in interests.items():
            rows, weights = self._topics.get(topic) or self._columns(topic)
            rows.append(row)
            weights.append(weight)
        self._held.append(tuple(map(sys.intern, interests)) if interests else ())
        self.count += len(interests)

    def replace(self, row: int, interests: dict[str, float]) -> None:
        for topic in self._held[row]:
            rows, weights = self._topics[topic]
            place = bisect_left(rows, row)
            del rows[place], weights[place]
            if not rows:
                del self._topics[topic]
        for topic, weight in interests.items():
            rows, weights = self._columns(topic)
            place = bisect_left(rows, row)
            rows.insert(place, row)
            weights.insert(place, weight)
        self.count += len(interests) - len(self._held[row])
        self._held[row] = tuple(map(sys.intern, interests))

    def matching(self, precisions: dict[str, float]) -> list[Topic]:
        """Those of a dataset's topics that anyone is interested in."""
        known = self._topics
        return [Topic(*known[topic], precision) for topic, precision in precisions.items() if topic in known]

    def dump(self) -> tuple[dict[str, int], Rows, Floats]:
        """The number of buyers in each topic, then all their rows and interests, in name order."""
        names = sorted(self._topics)
        rows, weights = (b"".join(self._topics[name][column] for name in names) for column in (0, 1))
        sizes = {name: len(self._topics[name][0]) for name in names}
        return sizes, np.frombuffer(rows, np.int32), np.frombuffer(weights, np.float64)

    def load(self, buyers: int, sizes: dict[str, int], rows: Rows, weights: Floats) -> None:
        """The inverse of `dump`."""
        names, start = [sys.intern(name) for name in sizes], 0
        for name in names:
            span = slice(start, start := start + sizes[name])
            self._topics[name] = array("i", rows[span].tobytes()), array("d", weights[span].tobytes())
        by_row = np.array(names, object).repeat(list(sizes.values()))[rows.argsort(kind="stable")].tolist()
        ends = np.bincount(rows, minlength=buyers).cumsum().tolist()
        self._held = [tuple(by_row[first:last]) for first, last in pairwise([0, *ends])]
        self.count = len(rows)
