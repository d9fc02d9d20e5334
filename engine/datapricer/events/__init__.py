"""The wire: messages, events, money and answers.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from ..policies.registry import (
    BASELINE_POLICY,
    DEFAULT_POLICY,
    POLICIES,
    POLICY_NAMES,
    history_takers,
    learners,
)
from .answers import OUTCOMES, PAYMENTS, Answers
from .limits import MAX_UNCERTAINTY, is_market
from .messages import decode, split
from .money import amount_in, from_decimal, to_decimal, to_micros
from .types import has_field

__all__ = [
    "BASELINE_POLICY",
    "DEFAULT_POLICY",
    "MAX_UNCERTAINTY",
    "OUTCOMES",
    "PAYMENTS",
    "POLICIES",
    "POLICY_NAMES",
    "Answers",
    "amount_in",
    "decode",
    "from_decimal",
    "has_field",
    "history_takers",
    "is_market",
    "learners",
    "split",
    "to_decimal",
    "to_micros",
]
