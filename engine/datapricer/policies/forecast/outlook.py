"""What the forecast policy remembers: an earlier period, this one so far, and a plan for its rest."""

import hashlib
import math
from array import array
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
import orjson

from ...events.limits import MAX_AMOUNT_MICROS
from ...events.money import to_json_number, to_text
from ...kernel.compiler import Floats, Ints, Rows
from ...market.buyers import Buyers

MAX_VALUES = 400_000  # in a history; past it, every second dataset is dropped
_PLANS = 20  # in a period
_PLAN_STEPS = 60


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
        amounts = [to_json_number(v) if v < 10**15 else to_text(v) for v in self.values.tolist()]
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


@dataclass(frozen=True, eq=False)
class Plan:
    """Only its inputs are state. Its weights follow from them, and are solved for when first needed."""

    history: History
    position: int  # datasets of this period before it
    residuals: Ints
    buyers: Buyers

    @cached_property
    def weights(self) -> Floats:
        """By row, and one more; NaN for a buyer of whom the history says nothing."""
        from ...solvers.bound import Bound  # compiled only for those who forecast
        from ...solvers.catalogue import build

        history, count = self.history, len(self.residuals)
        rows = history.buyers
        if history.names is not None:
            rows = np.array([self.buyers.rows.get(name, count) for name in history.names], np.int32)[rows]
        present, buyers = np.unique(np.minimum(rows, count), return_inverse=True)
        sampled = len(history.starts) - 1
        # A sample of the datasets stands against the same share of the budgets.
        budgets = np.append(self.residuals, 0)[present] // max(round(history.datasets / sampled), 1)
        starts = history.starts[self.position * sampled // history.datasets :]
        values = np.where(rows < count, history.values, 0)[starts[0] :]
        terms = (np.full(len(starts) - 1, term) for term in (0, MAX_AMOUNT_MICROS, 1))
        bound = Bound(
            build(starts - starts[0], buyers[starts[0] :].astype(np.int32), values, budgets, *terms)
        )
        weights = np.full(count + 1, np.nan)
        weights[present] = bound.descend(math.inf, _PLAN_STEPS)
        weights[count] = np.nan
        return weights


class Outlook:
    def __init__(self) -> None:
        self.history: History | None = None
        self.given = ""  # the digest of the last history that an event brought
        self.sketch = Sketch()
        self.plan: Plan | None = None
        self._draft: tuple[int, Plan] | None = None  # so that a quote's solving is not done again

    @property
    def size_bytes(self) -> int:
        return 3 * (len(self.sketch.values) + (self.history.values.nbytes if self.history else 0)) // 2

    def plan_for(self, position: int, seq: int, buyers: Buyers, given: History | None) -> Plan | None:
        """For the dataset that comes after `position` others in this period. It changes nothing."""
        history = given if given and given.digest != self.given else self.history
        if history is None or not len(history.values) or position >= history.datasets:
            return None
        plan = self.plan
        if plan and plan.history is history and (position - plan.position) * _PLANS < history.datasets:
            return plan
        if not (self._draft and self._draft[0] == seq and self._draft[1].history is history):
            self._draft = seq, Plan(history, position, buyers.residuals[: len(buyers)].copy(), buyers)
        return self._draft[1]

    def give(self, history: History | None, *, again: bool = False) -> None:
        if history and (again or history.digest != self.given):
            self.history, self.given, self.plan = history, history.digest, None

    def start_period(self) -> None:
        if self.sketch.datasets:
            self.history, self.sketch = self.sketch.history(), Sketch()
        self.plan = None
