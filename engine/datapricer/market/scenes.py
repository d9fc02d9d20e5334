"""A dataset and its buyers as they were when it arrived: all that is needed to explain its price."""

from typing import NamedTuple

from ..kernel.compiler import Ints
from .effects import Offered


class Scene(NamedTuple):
    """It shares nothing with its market, so any thread may read it."""

    offered: Offered
    policy: str
    reported: bool  # whether its sales were
    available: Ints | None = None  # by row, also for those who made no offer

    @property
    def registered(self) -> int:
        return self.offered.registered
