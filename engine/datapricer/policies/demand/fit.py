"""What is known of a shop once the model has been fitted. A snapshot holds it as MessagePack."""

from bisect import bisect_right
from functools import cached_property

import numpy as np
from msgspec import Struct

from ...kernel.compiler import Floats, Ints
from .model import Dearness, Parameters
from .scoring import PRIOR_SPREADS
from .spells import usual_rate
from .tags import Quadratic


class Tag(Struct, array_like=True, gc=False):
    """What it adds to its listings' level and log appeal, and the `Quadratic` that this rests on."""

    level: float = 0
    appeal: float = 0
    level_variance: float = 0
    evidence: tuple[float, ...] = (0,) * len(Quadratic._fields)


class Fit(Struct, dict=True):
    """The outcome of a pass, or of its portions so far."""

    seq: int  # at which the pass began
    era_seqs: list[int]  # at which each era began
    dearness: Dearness
    parameters: Parameters
    # By era: how far level and log appeal stood above their present values.
    era_levels: list[float]
    era_appeals: list[float]
    level_variance: float = PRIOR_SPREADS.level**2
    tilt_variance: float = PRIOR_SPREADS.level_tilt**2
    tags: dict[str, Tag] = {}
    viewer_rows: list[int] = []  # a sample, in which a buyer counts as often as she looks
    listings: int = 0
    spells: int = 0
    views: float = 0
    sales: float = 0
    unable_share: float = 0  # of the viewers: those who could not have paid
    named_only: bool = False  # whether views with no buyer are left out
    has_views: bool = False  # other than those that purchases imply

    @property
    def rate(self) -> float:
        return usual_rate(self.sales, self.views)

    @cached_property
    def era_arrays(self) -> tuple[Ints, Floats, Floats]:
        seqs = np.array(self.era_seqs, np.int64)
        return seqs, np.array(self.era_levels, float), np.array(self.era_appeals, float)

    @cached_property
    def viewer_array(self) -> Ints:
        return np.array(self.viewer_rows, np.int64)

    def era_of(self, seq: int) -> int:
        return bisect_right(self.era_seqs, seq) - 1
