"""One market's policies. Whatever concerns more than the one that is pricing goes to them through here."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any

from ..events.history import History
from .base import Arrays, Lesson, ListingPolicy, Policy
from .registry import POLICY_NAMES


@cache
def policy_class(name: str) -> type[Policy]:
    kind: type[Policy] = import_module(f".{name}", __package__).POLICY
    return kind


for _name in POLICY_NAMES:  # now, so that no market's first event waits for an import
    policy_class(_name)


class Policies:
    def __init__(self) -> None:
        self.by_name = {name: policy_class(name)() for name in POLICY_NAMES}
        self.learners = [policy for policy in self.by_name.values() if policy.takes_estimates]
        self.for_listings = {
            name: policy for name, policy in self.by_name.items() if isinstance(policy, ListingPolicy)
        }

    def listening(self) -> list[ListingPolicy]:
        return [policy for policy in self.for_listings.values() if policy.is_in_use]

    def give(self, history: History) -> None:
        for policy in self.by_name.values():
            policy.give(history)

    def doubt(self, uncertainty: float) -> None:
        for learner in self.learners:
            learner.doubt(uncertainty)

    def teach(self, lesson: Lesson) -> None:
        """Who bought at a price is evidence for every learner, whichever of them set that price."""
        for learner in self.learners:
            learner.learn(lesson)

    def start_period(self) -> None:
        for policy in self.by_name.values():
            policy.start_period()

    def silence(self) -> int:
        return max(learner.silence() for learner in self.learners)

    def beliefs(self, preferred: str) -> dict[str, Any] | None:
        """Those of the policy with that name; or if it has none, of the first learner that has."""
        for policy in (self.by_name[preferred], *self.learners):
            if figures := policy.beliefs():
                return figures
        return None

    def size_bytes(self) -> int:
        return sum(policy.size_bytes() for policy in self.by_name.values())

    def dump(self, head: dict[str, Any], arrays: Arrays, *, frozen_only: bool = False) -> None:
        for name, policy in self.by_name.items():
            if not (frozen_only and name in self.for_listings):
                policy.dump(head, arrays)

    def load(self, head: dict[str, Any], arrays: Arrays, rows: Mapping[str, int]) -> set[str]:
        """Returns the keys that no policy took up, and that the next snapshot would therefore lose."""
        for policy in self.by_name.values():
            policy.load(head, arrays, rows)
        kept_head: dict[str, Any] = {}
        kept_arrays: Arrays = {}
        self.dump(kept_head, kept_arrays)
        return (head.keys() - kept_head.keys()) | (arrays.keys() - kept_arrays.keys())
