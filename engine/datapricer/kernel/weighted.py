"""The price with the largest gain when each buyer's payment counts by a weight.

The identity in `search` holds with weights, and so does its pruning. Weights are floats, so this
search is too: gains within a billionth count as equal. Only the choice of price rests on it; what
is then paid is exact.
"""

import numpy as np

from .compiler import Floats, Ints, compiled, helper
from .intrinsics import without_gil

_FEW_POINTS = 64
_TIE = 1 - 1e-9

_u = np.uint64


@helper
def _key(place: int) -> int:
    """Rises with the place, about as its logarithm does."""
    return int(np.float64(place).view(np.int64))


@helper
def _sums_from(weights: Floats, above: float) -> Floats:
    """The slope at each place. Subtracting from a total would leave dust for a huge price to multiply."""
    sums = np.empty(len(weights) + 1)
    sums[-1] = above
    for i in range(len(weights) - 1, -1, -1):
        sums[i] = sums[i + 1] + weights[i]
    return sums


@helper
def _narrow(
    places: Ints, steps: Floats, slopes: Floats, count: int, base: float, above: float
) -> tuple[int, float, float]:
    """Keep only the points in the range that can hold the best price.

    Returns their number, the base where the range begins, and the weight of the kinks above it.
    """
    low, high = 2**63 - 1, 0
    for i in range(count):
        low, high = min(low, places[_u(i)]), max(high, places[_u(i)])
    origin, shift, wanted = _key(low), 0, min(count // 8, 2048)
    while (_key(high) - origin) >> shift >= wanted:
        shift += 1
    # Per bucket: the stakes of its kinks and of its candidates, and the weight of its kinks.
    table = np.zeros((((_key(high) - origin) >> shift) + 1, 3))
    buckets = np.empty(count, np.uint16)
    for i in range(count):
        buckets[_u(i)] = (_key(places[_u(i)]) - origin) >> shift
    for i in range(count):
        bucket, step = _u(buckets[_u(i)]), steps[_u(i)]
        table[bucket, _u(step < 0)] += step
        table[bucket, 2] += slopes[_u(i)]

    best_edge, ceilings = 0.0, np.empty(len(table))
    bases, from_here = np.empty(len(table)), _sums_from(table[:, 2], above)
    for row in range(len(table)):
        bases[row] = base
        best_edge = max(best_edge, base + np.int64(origin + (row << shift)).view(np.float64) * from_here[row])
        base += table[row, 0]
        right = min(np.int64(origin + ((row + 1) << shift)).view(np.float64), float(high))
        ceilings[row] = base + right * from_here[row + 1] if table[row, 1] else 0.0
        base += table[row, 1]
    alive = np.flatnonzero(ceilings >= min(best_edge, ceilings.max()) * _TIE**2)
    first, width, kept = alive[0], _u(alive[-1] - alive[0]), 0
    for i in range(count):
        if _u(buckets[_u(i)] - first) <= width:
            places[_u(kept)], steps[_u(kept)], slopes[_u(kept)] = places[_u(i)], steps[_u(i)], slopes[_u(i)]
            kept += 1
    return kept, bases[first], from_here[alive[-1] + 1]


@helper
def _search(values: Ints, residuals: Ints, weights: Floats) -> int:
    # A point's place, and what passing it adds to the base and takes off the slope.
    places = np.empty(2 * len(values), np.int64)
    steps, slopes = np.empty(len(places)), np.empty(len(places))
    count, base, above = 0, 0.0, 0.0
    for i in range(len(values)):
        if values[i] > 0 and residuals[i] > 0:
            excess = values[i] - residuals[i]
            stake, kink, candidate = residuals[i] + (excess & (excess >> 63)), _u(count), _u(count + 1)
            places[kink], steps[kink], slopes[kink] = stake, weights[i] * stake, weights[i]
            places[candidate], steps[candidate], slopes[candidate] = values[i], -weights[i] * stake, 0.0
            count += 2
    while count > _FEW_POINTS:
        before = count
        count, base, above = _narrow(places, steps, slopes, count, base, above)
        if count > before * 3 // 4:  # as on an equal-revenue curve: sorting is then the bound
            break
    best_price, best_gain = 0, 0.0
    order = np.argsort(places[:count], kind="mergesort")
    from_here = _sums_from(slopes[order], above)
    for rank, i in enumerate(order):
        gain = base + places[i] * from_here[rank]
        if steps[i] < 0 and gain * _TIE > best_gain:
            best_price, best_gain = places[i], gain
        base += steps[i]
    return best_price


@compiled("int64(int64[::1], int64[::1], float64[::1])")
def best_weighted_price(values: Ints, residuals: Ints, weights: Floats) -> int:
    """The lowest of the best prices, or 0 if nobody can pay. Those who can have positive weights."""
    return without_gil(len(values), _search, (values, residuals, weights))
