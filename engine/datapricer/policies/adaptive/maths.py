"""Functions built from the four operations, which every processor rounds alike. A library's differ."""

import numpy as np

from ...kernel.compiler import helper

REACH = 3.3166  # standard deviations; `bell` has nothing beyond

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@helper
def log(x: float) -> float:
    """Of a positive number, to 1e-10."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    t = (rest - 1) / (rest + 1)
    q = t * t
    series = 2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11)))))
    return float(np.int32(twos) * _LN_2 + t * series)


@helper
def exp(x: float) -> float:
    """To 1e-12. Beyond 100 either way it stays level."""
    x = min(max(x, -100.0), 100.0)
    twos = int(np.rint(x / _LN_2))
    rest, series = x - twos * _LN_2, 1.0
    for term in range(10, 0, -1):
        series = 1 + rest * series * (1 / term)
    return float(series * np.int64((twos + 1023) << 52).view(np.float64))


@helper
def bell(z: float) -> tuple[float, float]:
    """The area left of `z` and the height there, of a polynomial within 0.014 of the normal curve's area."""
    u = min(max(z * (1 / REACH), -1.0), 1.0)
    q = u * u
    area = 0.5 + u * (315 + q * (-420 + q * (378 + q * (-180 + q * 35)))) * (1 / 256)
    square = (1 - q) * (1 - q)
    return max(area, 0.0), square * square * (315 / 256 / REACH)
