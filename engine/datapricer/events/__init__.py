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
    listing_pricers,
)
from .answers import Answers, type_answered
from .limits import MAX_UNCERTAINTY, UNLIMITED, is_market
from .messages import decode, split
from .money import amount_in, from_decimal, to_decimal, to_micros
from .types import TYPES, has_field

__all__ = [
    "BASELINE_POLICY",
    "DEFAULT_POLICY",
    "MAX_UNCERTAINTY",
    "POLICIES",
    "POLICY_NAMES",
    "TYPES",
    "UNLIMITED",
    "Answers",
    "amount_in",
    "decode",
    "from_decimal",
    "has_field",
    "history_takers",
    "is_market",
    "learners",
    "listing_pricers",
    "split",
    "to_decimal",
    "to_micros",
    "type_answered",
]
