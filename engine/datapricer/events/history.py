"""An earlier period's values, as an event may bring them for a policy to learn from."""

import hashlib
from array import array
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import orjson

from ..kernel.compiler import Ints, Rows
from . import checks
from .errors import Rejected
from .money import EXACT_AS_FLOAT_MICROS, to_json_number, to_text
from .values import values_to_micros

MAX_VALUES = 400_000  # past it, every second dataset is dropped


@dataclass(frozen=True, eq=False)
class History:
    """The values of datasets taken at even steps from a period of `datasets`."""

    datasets: int
    starts: Ints
    buyers: Rows  # indices into `names`; or, with no names, the market's own rows
    values: Ints
    names: list[str] | None = None

    @cached_property
    def json(self) -> bytes:
        """As an event gives it, for one that has names."""
        assert self.names is not None
        names = [self.names[buyer] for buyer in self.buyers.tolist()]
        values = self.values.tolist()
        amounts = [to_json_number(v) if v < EXACT_AS_FLOAT_MICROS else to_text(v) for v in values]
        listed = [dict(zip(names[a:b], amounts[a:b], strict=True)) for a, b in pairwise(self.starts.tolist())]
        return orjson.dumps({"datasets": self.datasets, "values": listed}, option=orjson.OPT_SORT_KEYS)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.json).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and self.digest == other.digest


@dataclass
class Sketch:
    """A period as it goes, thinned to every `stride`th dataset so that it stays bounded."""

    datasets: int = 0
    stride: int = 1
    sizes: "array[int]" = field(default_factory=lambda: array("q"))
    buyers: bytearray = field(default_factory=bytearray)
    values: bytearray = field(default_factory=bytearray)

    def add(self, buyers: Ints, values: Ints) -> None:
        if self.datasets % self.stride == 0:
            some = np.flatnonzero(values)[: MAX_VALUES // 2]
            self.sizes.append(len(some))
            self.buyers += buyers[some].astype(np.int32).data
            self.values += values[some].data
            while len(self.values) // 8 + len(self.sizes) > MAX_VALUES:
                self.thin()
        self.datasets += 1

    def thin(self) -> None:
        whole = self.history()
        kept = (np.arange(len(self.sizes)) % 2 == 0).repeat(self.sizes)
        self.buyers, self.values = bytearray(whole.buyers[kept].data), bytearray(whole.values[kept].data)
        self.sizes, self.stride = self.sizes[::2], 2 * self.stride

    def history(self, names: list[str] | None = None) -> History:
        starts = np.append(0, np.array(self.sizes, np.int64).cumsum())
        columns = np.frombuffer(self.buyers, np.int32).copy(), np.frombuffer(self.values, np.int64).copy()
        return History(self.datasets, starts, *columns, names)


def checked_history(given: object) -> History:
    """From its JSON value in an event."""
    stated = checks.an_object(given, "history")
    listed, datasets = stated.get("values"), stated.get("datasets")
    if type(listed) is not list:
        raise Rejected("invalid", "history: needs values, an array with each earlier dataset's values")
    if datasets is None:
        datasets = len(listed)
    if type(datasets) is not int or not len(listed) <= datasets < 2**31:
        raise Rejected("invalid", "history: datasets must be a whole number, and no fewer than it lists")
    numbers: dict[str, int] = {}
    sketch = Sketch()
    for values in listed:
        by_name = dict(sorted(checks.an_object(values, "history: each of its values").items()))
        buyers = [numbers.setdefault(buyer, len(numbers)) for buyer in by_name]
        sketch.add(np.array(buyers, np.int64), values_to_micros(checks.values(by_name, "values")))
    sketch.datasets = datasets if listed else 0
    whole, names = sketch.history(), list(numbers)
    # Only the buyers who are left, in name order, so that its stored form reads back the same.
    kept = sorted(np.unique(whole.buyers).tolist(), key=names.__getitem__)
    renumbered = np.zeros(len(names), np.int32)
    renumbered[kept] = np.arange(len(kept))
    return replace(whole, buyers=renumbered[whole.buyers], names=[names[number] for number in kept])
