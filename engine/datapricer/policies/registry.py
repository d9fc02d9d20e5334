"""The policies' names, and what others must know of each without loading its compiled code.

The file or folder of each name has its class as `POLICY`.
"""

from typing import NamedTuple


class Traits(NamedTuple):
    format: int = 1  # that a state needs once it has used the policy
    learns: bool = False  # it takes values as estimates, and closed datasets teach it
    without_history: str | None = None  # if it takes a history: the policy that it equals until it has one
    prices_listings: bool = False  # it learns from their views, and prices other datasets as the default does


POLICIES = {
    "greedy": Traits(),
    "randomized": Traits(),
    "balance": Traits(),
    "forecast": Traits(without_history="balance"),
    "monopoly": Traits(),
    "adaptive": Traits(format=3, learns=True),
    "demand": Traits(format=5, prices_listings=True),
}
POLICY_NAMES = POLICIES.keys()
DEFAULT_POLICY = "greedy"
BASELINE_POLICY = "monopoly"  # what a marketplace has without this engine


def learners() -> list[str]:
    """The first is the one to suggest."""
    return [name for name, traits in POLICIES.items() if traits.learns]


def listing_pricers() -> list[str]:
    """The first is the one to suggest."""
    return [name for name, traits in POLICIES.items() if traits.prices_listings]


def history_takers() -> list[str]:
    """The first is the one that giving an engine a history implies."""
    return [name for name, traits in POLICIES.items() if traits.without_history]
