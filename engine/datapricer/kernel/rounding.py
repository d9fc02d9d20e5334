"""Floats to whole millionths, wherever floats are sure to give what decimal arithmetic would."""

import numpy as np

from . import FLOAT_ERROR
from .compiler import Floats, Ints, compiled, helper

UNSURE = -1


@helper
def nearest_micros(amount: float) -> int:
    scaled = amount * 1e6
    nearest = np.rint(scaled)
    sure = scaled >= 0 and abs(scaled - nearest) < 0.5 - scaled * FLOAT_ERROR
    return int(nearest) if sure else UNSURE


@compiled("boolean(Array(float64, 1, 'C', readonly=True), int64[::1])")
def round_into(amounts: Floats, micros: Ints) -> bool:
    """Returns whether none is `UNSURE`."""
    signs = 0
    for i in range(len(amounts)):
        micros[i] = nearest_micros(amounts[i])
        signs |= micros[i]
    return signs >= 0
