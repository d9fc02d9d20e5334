"""Values as estimates: it posts the price with the largest expected gain, and learns from who buys.

Stored holds and prices rest on this arithmetic, to the last bit. Change none of it: a better learner goes
beside it, as a policy of its own, as docs/estimates.md explains.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...events.limits import DEFAULT_UNCERTAINTY
from ...kernel.compiler import Floats, Ints
from ...kernel.offers import Offers
from ..base import Arrays, Arrival, Lesson, Policy
from .fitting import COLUMNS, LEVEL, Outcomes
from .learning import EACH, FITTED, KEPT, LESSONS, ROOM, SILENT, STATE_SIZE, begin, learn
from .model import EVIDENCE, EXACT, LOOK, NOISE, PRECISION, PULL, SHIFT, SLOPE, SPREAD, UNCERTAINTY
from .pricing import best_expected_price, expect

_LEARNER = 1
_NO_EVIDENCE, _NO_OUTCOMES = np.zeros((0, EVIDENCE)), np.zeros((0, COLUMNS), np.float32)


class Adaptive(Policy):
    takes_estimates = True
    kernels = begin, best_expected_price, expect, learn

    def __init__(self) -> None:
        self._state: Floats | None = None  # until it has been used
        self._evidence: Floats = _NO_EVIDENCE  # by row; it and the outcomes have room to spare
        self._outcomes: Outcomes = _NO_OUTCOMES
        self._buyers = 0  # no later row has evidence

    def _current(self) -> Floats:
        if self._state is not None:
            return self._state
        state = np.zeros(STATE_SIZE)
        begin(state, DEFAULT_UNCERTAINTY)
        return state

    def choose(self, offers: Offers, arrival: Arrival) -> int:
        prices = arrival.prices.lowest_micros, arrival.prices.highest_micros, arrival.prices.step_micros
        return best_expected_price(*offers, self._current(), self._evidence, arrival.funds, prices)

    def without_budgets(self, offers: Offers, arrival: Arrival) -> int:
        return self.choose(offers._replace(residuals=np.full(len(offers.rows), 2**62)), arrival)

    def expect(self, offers: Offers, price_micros: int) -> tuple[Floats, Ints]:
        if not price_micros:
            return super().expect(offers, 0)
        return expect(*offers, self._current(), self._evidence, price_micros)

    def excerpt(self, rows: Ints) -> bytes:
        evidence, known = np.zeros((len(rows), EVIDENCE)), rows < len(self._evidence)
        evidence[known] = self._evidence[rows[known]]
        return self._current().tobytes() + evidence.tobytes()

    def of_excerpt(self, excerpt: bytes) -> Policy:
        own, figures = Adaptive(), np.frombuffer(excerpt).copy()
        own._state, own._evidence = figures[:STATE_SIZE], figures[STATE_SIZE:].reshape(-1, EVIDENCE)
        return own

    def observe(self, offers: Offers, arrival: Arrival) -> None:
        self._state = self._current()

    def doubt(self, uncertainty: float) -> None:
        self._state = self._state if self._state is not None else np.zeros(STATE_SIZE)
        begin(self._state, uncertainty)

    def learn(self, lesson: Lesson) -> None:
        state = self._state
        if state is None:  # this market has never used it, and its snapshots must not begin to
            return
        self._buyers = max(self._buyers, lesson.rows.item(-1) + 1)
        if self._buyers > len(self._evidence):
            self._evidence = _longer(self._evidence, self._buyers + len(self._evidence) // 2)
        wanted = int(state[KEPT]) + EACH
        if len(self._outcomes) < min(wanted, ROOM):
            self._outcomes = _longer(self._outcomes, min(2 * wanted, ROOM))
        learn(state, self._evidence, self._outcomes, *lesson)

    def silence(self) -> int:
        return 0 if self._state is None else int(self._state[SILENT])

    def beliefs(self) -> dict[str, Any] | None:
        if self._state is None:
            return None
        state, recent = self._state.tolist(), self._outcomes[: int(self._state[FITTED])].astype(float)
        spread, (look, exact) = (
            math.exp(state[SPREAD]),
            (1 / (1 + math.exp(-state[i])) for i in (LOOK, EXACT)),
        )
        own = recent[:, PULL] / (spread**-2 + recent[:, PRECISION])
        errors = state[SHIFT] + state[SLOPE] * recent[:, LEVEL] + own
        error = np.median(errors) if len(recent) else 0
        figures = {
            "uncertainty": state[UNCERTAINTY],
            "bias": math.expm1(-(1 - exact) * error),
            "buyer_spread": spread * math.sqrt(1 - exact),
            "noise": math.exp(state[NOISE]) * math.sqrt(1 - exact),
            "exact": exact,
            "looking": look,
        }
        counts = {"datasets": int(state[LESSONS]) if state[FITTED] else 0, "silent": self.silence()}
        return counts | {name: round(figure, 4) + 0.0 for name, figure in figures.items()}

    def cost_us(self, buyers: int) -> float:
        return 100 + buyers // 20

    def size_bytes(self) -> int:
        return self._evidence.nbytes + self._outcomes.nbytes

    def dump(self, head: dict[str, Any], arrays: Arrays) -> None:
        if self._state is not None:
            head["learner"] = _LEARNER
            outcomes, evidence = self._outcomes[: int(self._state[KEPT])], self._evidence[: self._buyers]
            arrays |= {"beliefs": self._state, "evidence": evidence.ravel(), "outcomes": outcomes.ravel()}

    def load(self, head: dict[str, Any], arrays: Arrays, rows: Mapping[str, int]) -> None:
        if head.get("learner") == _LEARNER:
            self._state, self._outcomes = arrays["beliefs"], arrays["outcomes"].reshape(-1, COLUMNS)
            self._evidence = arrays["evidence"].reshape(-1, EVIDENCE)
            self._buyers = len(self._evidence)


def _longer(table: Any, length: int) -> Any:
    return np.concatenate((table, np.zeros((length - len(table), table.shape[1]), table.dtype)))


POLICY = Adaptive
