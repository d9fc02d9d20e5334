"""Weights from the upper bound on what an earlier period says is still to come.

The bound's weight on a buyer is what a unit of her payment now is worth: near 0 if later datasets
will take all her budget anyway. The balance weights are mixed in, as the past may mislead.
"""

import math
from array import array
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...events.history import History, Sketch
from ...events.limits import UNLIMITED_MICROS
from ...kernel.compiler import Floats
from ...kernel.offers import Offers
from ..balance import Balance
from ..base import Arrays, Arrival
from .plan import Plan

_TRUST = 0.7
_FULL = 1 - math.exp(-1)  # the balance weight of an untouched budget
_PLANS = 20  # in a period


class Forecast(Balance):
    """It remembers an earlier period, this one so far, and a plan for its rest."""

    rule = None

    def __init__(self) -> None:
        self._history: History | None = None
        self._sketch = Sketch()
        self._plan: Plan | None = None
        self._draft: tuple[int, Plan] | None = None  # so that a quote's solving is not done again

    def _plan_for(self, arrival: Arrival) -> Plan | None:
        given, position = arrival.history, arrival.position
        history = given if given and given.digest != self.given else self._history
        if history is None or not len(history.values) or position >= history.datasets:
            return None
        plan = self._plan
        if plan and plan.history is history and (position - plan.position) * _PLANS < history.datasets:
            return plan
        if not (self._draft and self._draft[0] == arrival.seq and self._draft[1].history is history):
            residuals = arrival.residuals[: len(arrival.rows)].copy()
            if arrival.has_unlimited:
                residuals[arrival.funds[: len(residuals)] == UNLIMITED_MICROS] = UNLIMITED_MICROS
            self._draft = arrival.seq, Plan(history, position, residuals, arrival.rows)
        return self._draft[1]

    def weights(self, offers: Offers, arrival: Arrival) -> Floats:
        weights = super().weights(offers, arrival)
        if plan := self._plan_for(arrival):
            # The last of a plan's weights is NaN, and stands for every buyer who came after it.
            planned = plan.weights.take(offers.rows, mode="clip") * _FULL
            weights = np.where(np.isnan(planned), weights, _TRUST * planned + (1 - _TRUST) * weights)
        return weights

    def observe(self, offers: Offers, arrival: Arrival) -> None:
        plan = self._plan_for(arrival)
        if arrival.history and arrival.history.digest != self.given:
            self.give(arrival.history)
        self._plan = plan
        self._sketch.add(offers.rows, offers.values)

    def give(self, history: History) -> None:
        self._history, self.given, self._plan = history, history.digest, None

    def start_period(self) -> None:
        if self._sketch.datasets:
            self._history, self._sketch = self._sketch.history(), Sketch()
        self._plan = None

    def cost_us(self, buyers: int) -> float:
        return math.inf if self.size_bytes() else super().cost_us(buyers)

    def size_bytes(self) -> int:
        return 3 * (len(self._sketch.values) + (self._history.values.nbytes if self._history else 0)) // 2

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        head |= {"given_history": self.given, "stride": self._sketch.stride}
        for name, history in (("history", self._history), ("sketch", self._sketch.history())):
            if history and history.datasets:
                head[name] = {"datasets": history.datasets, "names": history.names}
                arrays |= {
                    f"{name}_{part}": getattr(history, part) for part in ("starts", "buyers", "values")
                }
        if self._plan:
            head["plan"], arrays["plan_residuals"] = self._plan.position, self._plan.residuals

    def load(self, head: dict[str, Any], arrays: Arrays, rows: Mapping[str, int]) -> None:
        self.given = head["given_history"]
        if history := head.get("history"):
            columns = arrays["history_starts"], arrays["history_buyers"], arrays["history_values"]
            self._history = History(history["datasets"], *columns, history["names"])
            if "plan" in head:
                self._plan = Plan(self._history, head["plan"], arrays["plan_residuals"], rows)
        if sketch := head.get("sketch"):
            sizes = array("q", np.diff(arrays["sketch_starts"]).tobytes())
            buffers = bytearray(arrays["sketch_buyers"].data), bytearray(arrays["sketch_values"].data)
            self._sketch = Sketch(sketch["datasets"], head["stride"], sizes, *buffers)


POLICY = Forecast
