"""Weights for the rest of a period, from the upper bound on the rest of its history."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...events.history import History
from ...events.limits import MAX_AMOUNT_MICROS, UNLIMITED_MICROS
from ...kernel.compiler import Floats, Ints
from ...solvers.bound import Bound
from ...solvers.catalogue import build

_PLAN_STEPS = 60


@dataclass(frozen=True, eq=False)
class Plan:
    """Only its inputs are state. Its weights follow from them, and are solved for when first needed."""

    history: History
    position: int  # datasets of this period before it
    residuals: Ints
    rows: Mapping[str, int]  # by buyer

    @cached_property
    def weights(self) -> Floats:
        """By row, and one more; NaN for a buyer of whom the history says nothing."""
        history, count = self.history, len(self.residuals)
        rows = history.buyers
        if history.names is not None:
            rows = np.array([self.rows.get(name, count) for name in history.names], np.int32)[rows]
        present, buyers = np.unique(np.minimum(rows, count), return_inverse=True)
        sampled = len(history.starts) - 1
        # A sample of the datasets stands against the same share of the budgets.
        residuals = np.append(self.residuals, 0)[present]
        budgets = residuals // max(round(history.datasets / sampled), 1)
        budgets[residuals == UNLIMITED_MICROS] = UNLIMITED_MICROS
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
