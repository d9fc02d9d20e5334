"""Logs and the command line, on top of `datapricer`. Only the names in `__all__` are public."""

from .logs.errors import LogError
from .replaying.run import replay
from .replaying.summary import Problem, Summary

__all__ = ["LogError", "Problem", "Summary", "replay"]
