"""The wire: messages, events, money and answers.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

from .answers import OUTCOMES, Answers
from .messages import split
from .registry import HISTORY_POLICY, POLICY_NAMES

__all__ = ["HISTORY_POLICY", "OUTCOMES", "POLICY_NAMES", "Answers", "split"]
