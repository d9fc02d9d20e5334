"""The wire: messages, events, money and answers.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from .answers import OUTCOMES, PAYMENTS, Answers
from .limits import is_market
from .messages import decode, split
from .money import amount_in, from_decimal, to_decimal, to_micros
from .registry import DEFAULT_POLICY, HISTORY_POLICY, LEARNING_POLICY, MAX_UNCERTAINTY, POLICY_NAMES

__all__ = [
    "DEFAULT_POLICY",
    "HISTORY_POLICY",
    "LEARNING_POLICY",
    "MAX_UNCERTAINTY",
    "OUTCOMES",
    "PAYMENTS",
    "POLICY_NAMES",
    "Answers",
    "amount_in",
    "decode",
    "from_decimal",
    "is_market",
    "split",
    "to_decimal",
    "to_micros",
]
