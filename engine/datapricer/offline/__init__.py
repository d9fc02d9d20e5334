"""Pricing a whole catalogue at once. Only the names in `__all__` are public."""

from .arrays import allocate, clear, desires, revenue, solve, upper_bound
from .recording import PeriodSolution, Recording
from .results import Allocation, Solution

__all__ = [
    "Allocation",
    "PeriodSolution",
    "Recording",
    "Solution",
    "allocate",
    "clear",
    "desires",
    "revenue",
    "solve",
    "upper_bound",
]
