"""Pricing a whole catalogue at once. Only the names in `__all__` are public."""

from ..kernel.compiler import load_all
from ..solvers.results import Allocation, Solution
from .arrays import allocate, clear, desires, revenue, solve, upper_bound
from .recording import PeriodSolution, Recording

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

load_all("datapricer.solvers")  # now, or compiling would count against a time limit
