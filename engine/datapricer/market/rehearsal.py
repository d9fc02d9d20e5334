"""The learner as the next dataset will find it, once that has closed the oldest datasets.

A quote must not teach the learner itself, so it teaches a copy. After the window is lowered that may take
hundreds of lessons, so the copy is kept for as long as the same lessons are due.
"""

from collections.abc import Iterable
from copy import deepcopy

import numpy as np

from ..policies.base import Lesson, Policy


class Rehearsal:
    """No part of a market's state. It must be cleared whenever the learner changes."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._learner: Policy | None = None
        self._copy: Policy | None = None
        self._lessons: list[Lesson] = []
        self._occasion: object = None  # on which those were last seen to be due

    def taught(self, learner: Policy, due: Iterable[Lesson], occasion: object) -> Policy:
        """`due` is not read again while the `occasion` is the same."""
        if learner is not self._learner:
            self.clear()
        if self._copy and occasion == self._occasion:
            return self._copy
        lessons = list(due)
        if self._copy and _are_equal(lessons, self._lessons):
            self._occasion = occasion
            return self._copy
        self.clear()
        if not lessons:
            return learner
        copy = deepcopy(learner)
        for lesson in lessons:
            copy.learn(lesson)
        if len(lessons) > 1:  # one is usual, and not worth a second learner's memory
            self._learner, self._copy = learner, copy
            self._lessons, self._occasion = lessons, occasion
        return copy


def _are_equal(lessons: list[Lesson], others: list[Lesson]) -> bool:
    if len(lessons) != len(others):
        return False
    return all(
        lesson.price_micros == other.price_micros
        and np.array_equal(lesson.rows, other.rows)
        and np.array_equal(lesson.estimates, other.estimates)
        for lesson, other in zip(lessons, others, strict=True)
    )
