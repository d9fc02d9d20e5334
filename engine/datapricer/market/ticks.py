"""A dataset has no tick if no multiple of it lies between its floor and its cap.

Such a dataset is stored with the finest tick in its `priced_with`, and a stored dataset is always priced on
its stored terms. So earlier releases read its price rightly, and the prices that they put above a cap stand.
"""

from itertools import groupby

import numpy as np

from ..events.money import FINEST_TICK_MICROS, round_up
from ..events.runs import Datasets
from ..kernel.selling import CAP, FLOOR


def fit_ticks(run: Datasets, tick_micros: int) -> list[Datasets]:
    """The run in consecutive parts, of which those that have no tick say so in their terms."""
    if run.stored or tick_micros == FINEST_TICK_MICROS:
        return [run]
    floors, caps = run.sales[:, FLOOR], run.sales[:, CAP]
    if not np.count_nonzero(floors):  # the usual case, and far quicker to see
        return [run]
    without_tick = run.priced_with._replace(tick_micros=FINEST_TICK_MICROS)
    lacking = round_up(floors, tick_micros) > caps
    parts, start = [], 0
    for lacks_tick, stretch in groupby(lacking.tolist()):
        stop = start + len(list(stretch))
        part = run.part(start, stop)
        parts.append(part.with_terms(without_tick) if lacks_tick else part)
        start = stop
    return parts
