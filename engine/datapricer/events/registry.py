"""The names that events may use, where the engine's lighter parts need them too."""

from typing import Literal, TypeAlias

# Each is the file or folder of that name in `policies`.
POLICY_NAMES = ("greedy", "randomized", "balance", "forecast", "monopoly", "adaptive")
DEFAULT_POLICY = "greedy"
HISTORY_POLICY = "forecast"  # what giving an engine a history implies
LEARNING_POLICY = "adaptive"  # what closed datasets teach
DEFAULT_UNCERTAINTY, MAX_UNCERTAINTY = 0.3, 2

SalesMode: TypeAlias = Literal["assumed", "reported"]
DEFAULT_WINDOW = 1000

# The types that report on sales, and for each the field that names what it is about.
SUBJECTS = {"purchase": "dataset", "refund": "purchase", "close": "dataset"}


def needs_books(sales: object, window: object) -> bool:
    """Whether these settings make a market keep books, which a state of format 1 cannot hold."""
    return sales == "reported" or window is not None
