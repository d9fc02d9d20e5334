"""The price with the largest gain, found exactly and without sorting.

A buyer with value v and residual r has a stake c = min(v, r), and

    gain(p) = (sum of min(c, p) over all buyers) - (sum of c over buyers with v < p).

So each buyer marks two points on the price axis: a kink at c, past which she pays no more,
and a candidate at v, past which her stake is lost. Along the axis gain(p) = base + p * slope;
passing a kink adds c to the base and takes 1 off the slope, and passing a candidate takes c
off the base. A histogram of the points therefore gives the exact gain at each bucket's left
edge, and a ceiling on the gain inside. Only a bucket whose ceiling reaches the best edge can
hold the answer.

`_survey` does this once over all buyers, with logarithmic buckets that suit any scale.
`_refine` takes what survives, a slab at a time, and splits it into ever narrower equal buckets.
A split of m points costs O(m) and takes at least 4 bits off a 63-bit range, so no input takes
more than 16 rounds.

No sum exceeds the sum of the stakes, which the caller keeps under 2**63.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from .compiler import Ints, Shorts, Words, compiled, helper
from .cores import MANY, in_halves
from .intrinsics import LANES, acquire_gil, add_pair, count_ones, mark_range, release_gil, without_gil

FEW_BUYERS = 32  # up to here, `best_of_few` is fastest
_FEW_POINTS = 24
_BLOCK = 512  # buyers whose stakes stay in the L1 cache between the survey's two loops
_MAX_BITS = 8  # the survey has up to 2**8 buckets an octave
_SLAB_KINKS = 1024
_MAX_SPLIT_BITS = 12
_OCTAVES = 52
_HUGE = 2**_OCTAVES - 1  # amounts from here up share the survey's last bucket

# Indexing with an unsigned number spares Numba's test for negative indices.
_u = np.uint64

Best = tuple[int, int]  # a price and its gain


@helper
def _bit_length(number: int) -> int:
    return 64 - int(leading_zeros(np.int64(number)))


@helper
def _log_bucket(amount: int, bits: int) -> np.uint64:
    """The exponent and first `bits` mantissa bits of float(amount + 1), for amounts up to _HUGE.

    AVX2 cannot convert 64-bit integers, so the amount is laid into the mantissa of 2.0**52.
    """
    exact = np.int64(amount | 0x433 << 52).view(np.float64) - float(_HUGE)
    return (np.float64(exact).view(np.uint64) >> _u(52 - bits)) - _u(1023 << bits)


@helper
def _log_edge(bucket: int, bits: int) -> int:
    """The least amount whose `_log_bucket` is `bucket` or more."""
    scaled = ((1 << bits) + (bucket & ((1 << bits) - 1))) << (bucket >> bits)
    return (scaled - 1) >> bits


@compiled("void(int64[::1], int64[::1], int64, uint16[::1], int64[::1])")
def _survey(values: Ints, residuals: Ints, bits: int, buckets: Shorts, tally: Ints) -> None:
    """Fill `buckets` with each buyer's kink bucket and candidate bucket, side by side, and add up `tally`.

    That holds the number and the sum of each bucket's kinks; then the stakes of each one's candidates.
    """
    gil = release_gil(len(values))
    count, top = len(values), _OCTAVES << bits
    kinks, lost, stakes = tally, tally[2 * (top + 1) :], tally[3 * (top + 1) :]
    pairs = buckets.view(np.uint32)
    for start in range(0, count, _BLOCK):
        size, seen = min(_BLOCK, count - start), 0
        for i in range(size):
            value = values[_u(start + i)]
            stakes[_u(i)] = stake = min(value, residuals[_u(start + i)])
            pairs[_u(start + i)] = _log_bucket(stake, bits) | _log_bucket(value, bits) << _u(16)
            seen |= value
        if seen > _HUGE:
            for i in range(size):
                value, stake = min(values[start + i], _HUGE), min(stakes[i], _HUGE)
                pairs[start + i] = _log_bucket(stake, bits) | _log_bucket(value, bits) << _u(16)
        for i in range(0, size, 4):
            # Four addresses are read before any store, as a load can stall behind a store to
            # an address not yet known. Padding lands in bucket 0, with those who cannot pay.
            at = _u(start + i)
            four = pairs[at], pairs[at + _u(1)], pairs[at + _u(2)], pairs[at + _u(3)]
            for j in range(4):
                pair, stake = _u(four[j]), stakes[_u(i + j)]
                add_pair(kinks, pair & _u(0xFFFF), 1, stake)
                lost[pair >> _u(16)] += stake
    acquire_gil(gil)


@helper
def _gain(values: Ints, residuals: Ints, price: int) -> int:
    gain = 0
    for i in range(len(values)):
        gain += min(residuals[i], price) * (values[i] >= price)
    return gain


@helper
def _sole_value(values: Ints, buckets: Shorts, first: int, last: int) -> int:
    """The value in buckets `first` to `last` if all there are equal, else 0."""
    low, high = 2**63 - 1, 0
    for i, pair in enumerate(buckets.view(np.uint32)[: len(values)]):
        inside = -np.int64(_u((pair >> 16) - first) <= _u(last - first))
        low, high = min(low, values[_u(i)] | (~inside & (2**63 - 1))), max(high, values[_u(i)] & inside)
    return high if low == high else 0


@helper
def _mark(buckets: Shorts, first: int, last: int) -> tuple[Words, int]:
    """A bit for each point, set if it is in buckets `first` to `last`, and how many are."""
    marks = np.empty(len(buckets) // LANES, np.uint64)
    found = 0
    for word in range(len(marks)):
        marks[_u(word)] = mark_range(buckets, word * LANES, first, last)
        found += count_ones(marks[_u(word)])
    return marks, found


@helper
def _collect(values: Ints, residuals: Ints, marks: Words, found: int) -> Ints:
    """The marked points, followed by room for as many again.

    Row 0 holds twice a point's place, plus 1 if it is a candidate; row 1 holds the stake.
    """
    points = np.empty((2, 2 * found), np.int64)
    keys, stakes = points[0], points[1]
    found = 0
    for word in range(len(marks)):
        left = marks[_u(word)]
        while left:
            keys[_u(found)] = word * LANES + np.int64(trailing_zeros(left))
            left &= left - _u(1)
            found += 1
    for i in range(found):
        row, candidate = _u(keys[_u(i)] >> 1), keys[_u(i)] & 1
        # Masks, because LLVM would make coin-flip branches of min() and a conditional.
        excess = values[row] - residuals[row]
        stakes[_u(i)] = stake = residuals[row] + (excess & (excess >> 63))
        keys[_u(i)] = 2 * (stake + ((values[row] - stake) & -candidate)) + candidate
    return points


@helper
def _push(stack: Ints, depth: int, run: tuple[int, int, int, int, int]) -> int:
    for field in range(5):
        stack[_u(depth), field] = run[field]
    return depth + 1


@helper
def _refine(points: Ints, base: int, slope: int) -> Best:
    """The best candidate among `_collect`'s points, and its gain."""
    keys, stakes = points[0], points[1]
    count = len(keys) // 2
    best_price, best_gain, best_edge = 0, 0, 0
    top_bits = min(max(_bit_length(count) - 2, 4), _MAX_SPLIT_BITS)
    # Per bucket: the number and stakes of its kinks, then of its candidates.
    table = np.empty(5 << top_bits, np.int64)
    cursors = table[4 << top_bits :]
    # Runs of points still to search, lowest prices on top: start, stop, base, slope, ceiling.
    stack = np.empty((min(count, 16 << top_bits), 5), np.int64)
    depth = _push(stack, 0, (0, count, base, slope, 2**63 - 1))
    while depth:
        depth -= 1
        start, stop, ceiling = stack[depth, 0], stack[depth, 1], stack[depth, 4]
        base, slope = stack[depth, 2], stack[depth, 3]
        # Runs come in rising order of price, so a later one must be strictly better.
        if ceiling < best_edge or ceiling <= best_gain:
            continue
        if stop - start <= _FEW_POINTS:
            for i in range(start, stop):
                if keys[_u(i)] & 1 and stakes[_u(i)]:
                    price = keys[_u(i)] >> 1
                    gain = base + price * slope
                    for j in range(start, stop):
                        candidate = -(keys[_u(j)] & 1)
                        step = ((stakes[_u(j)] - price) & ~candidate) - (stakes[_u(j)] & candidate)
                        gain += step & ((keys[_u(j)] - 2 * price) >> 63)
                    if gain > best_gain or (gain == best_gain and price < best_price):
                        best_price, best_gain = price, gain
            continue
        low, high = 2**63 - 1, 0
        for i in range(start, stop):
            low, high = min(low, keys[_u(i)]), max(high, keys[_u(i)])
        low, high = low >> 1, high >> 1
        if low == high:
            if base + low * slope > best_gain:
                best_price, best_gain = low, base + low * slope
            continue

        bits = min(max(_bit_length(stop - start) - 2, 4), top_bits)
        shift = max(_bit_length(high - low) - bits, 0)
        used = ((high - low) >> shift) + 1
        for i in range(4 * used):
            table[_u(i)] = 0
        for i in range(start, stop):
            row, side = _u(((keys[_u(i)] >> 1) - low) >> shift), _u(keys[_u(i)] & 1)
            add_pair(table, _u(2) * row + side, 1, stakes[_u(i)])
        for bucket in range(used):
            best_edge = max(best_edge, base + (low + (bucket << shift)) * slope)
            slope -= table[_u(4 * bucket)]
            base += table[_u(4 * bucket + 1)] - table[_u(4 * bucket + 3)]

        # Survivors move to the same place in the other half of `points`.
        end = stop + count if start < count else stop - count
        for bucket in range(used - 1, -1, -1):
            kinks, paid, lost = table[_u(4 * bucket)], table[_u(4 * bucket + 1)], table[_u(4 * bucket + 3)]
            ceiling = base + lost + min(low + ((bucket + 1) << shift) - 1, high) * slope
            slope += kinks
            base -= paid - lost
            cursors[_u(bucket)] = -1
            if lost and ceiling >= best_edge:
                cursors[_u(bucket)] = end - kinks - table[_u(4 * bucket + 2)]
                depth = _push(stack, depth, (cursors[_u(bucket)], end, base, slope, ceiling))
                end = cursors[_u(bucket)]
        for i in range(start, stop):
            row = _u(((keys[_u(i)] >> 1) - low) >> shift)
            if cursors[row] >= 0:
                keys[_u(cursors[row])], stakes[_u(cursors[row])] = keys[_u(i)], stakes[_u(i)]
                cursors[row] += 1
    return best_price, best_gain


@helper
def best_of_few(values: Ints, residuals: Ints) -> Best:
    """As `best_price`, by trying every value against every buyer."""
    best, best_gain = 0, 0
    for i in range(len(values)):
        price, gain = values[i], _gain(values, residuals, values[i])
        if residuals[i] > 0 and (gain > best_gain or (gain == best_gain and price < best)):
            best, best_gain = price, gain
    return best, best_gain


@helper
def _best_in(
    values: Ints, residuals: Ints, buckets: Shorts, first: int, last: int, base: int, slope: int
) -> Best:
    marks, found = _mark(buckets, first, last)
    # A cap or a coarse tick piles many buyers on one value, which no histogram can split.
    price = _sole_value(values, buckets, first, last) if first == last and found > len(values) // 4 else 0
    if price:
        return price, _gain(values, residuals, price)
    return _refine(_collect(values, residuals, marks, found), base, slope)


@helper
def _conclude(values: Ints, residuals: Ints, bits: int, buckets: Shorts, tally: Ints, side: int) -> Best:
    """`side` is -1 to search only below the best edge, 1 for only the rest, and 0 for all."""
    count, low, high = len(values), 1, _OCTAVES << bits
    kinks, lost = tally, tally[2 * (high + 1) :]
    while high and not lost[_u(high)]:
        high -= 1
    while low < high and not kinks[_u(2 * low)]:
        low += 1
    paying = -(-count // 4) * 4 - kinks[0]
    best_edge, peak, base, slope = 0, 0, 0, paying
    for bucket in range(low, high + 1):
        edge = base + _log_edge(bucket, bits) * slope
        best_edge, peak = max(best_edge, edge), bucket if edge > best_edge else peak
        slope -= kinks[_u(2 * bucket)]
        base += kinks[_u(2 * bucket + 1)] - lost[_u(bucket)]

    # A slab is the buckets from `first` to `last`: near enough for equal buckets to split them evenly,
    # and with few enough points to stay in the cache.
    best, first, last, first_base, first_slope = (0, 0), 0, 0, 0, 0
    base, slope = 0, paying
    for bucket in range(low, high + 1):
        next_base, next_slope = base + kinks[_u(2 * bucket + 1)], slope - kinks[_u(2 * bucket)]
        ceiling = next_base + _log_edge(bucket + 1, bits) * next_slope
        if ceiling >= best_edge and lost[_u(bucket)] and side != (1 if bucket < peak else -1):
            if not first:
                first, first_base, first_slope = bucket, base, slope
            last = bucket
        base, slope = next_base - lost[_u(bucket)], next_slope
        full = bucket - first >= 2 << bits or first_slope - slope > max(count >> 3, _SLAB_KINKS)
        if first and (full or bucket == high):
            own = _best_in(values, residuals, buckets, first, last, first_base, first_slope)
            best, first = own if own[1] > best[1] else best, 0
    return best


@compiled("UniTuple(int64, 2)(int64[::1], int64[::1], int64, uint16[::1], int64[::1], int64)")
def _concluded(values: Ints, residuals: Ints, bits: int, buckets: Shorts, tally: Ints, side: int) -> Best:
    return without_gil(len(values), _conclude, (values, residuals, bits, buckets, tally, side))


@compiled("UniTuple(int64, 2)(int64[::1], int64[::1])")
def best_price(values: Ints, residuals: Ints) -> Best:
    """The lowest of the best prices and its gain, or (0, 0) if nobody can pay.

    Candidates are the values of buyers with a positive residual. Nothing may be negative.
    """
    count = len(values)
    if count <= FEW_BUYERS:
        return best_of_few(values, residuals)
    bits = min((_bit_length(count) - 1) // 2, _MAX_BITS)
    buckets = np.empty(-(-2 * count // LANES) * LANES, np.uint16)
    buckets[2 * count :] = 0
    tally = np.zeros(3 * ((_OCTAVES << bits) + 1) + min(count + 3, _BLOCK), np.int64)
    _survey(values, residuals, bits, buckets, tally)
    return _concluded(values, residuals, bits, buckets, tally, 0)


def best_price_on_two_cores(values: Ints, residuals: Ints) -> Best:
    if len(values) < MANY:
        return best_price(values, residuals)
    buckets = np.empty(-(-2 * len(values) // LANES) * LANES, np.uint16)
    buckets[2 * len(values) :] = 0

    def survey(part: slice) -> Ints:
        tally = np.zeros(3 * ((_OCTAVES << _MAX_BITS) + 1) + _BLOCK, np.int64)
        _survey(values[part], residuals[part], _MAX_BITS, buckets[2 * part.start :], tally)
        return tally

    surveyed = values, residuals, _MAX_BITS, buckets, np.add(*in_halves(len(values), survey))
    lower, upper = in_halves(len(values), lambda part: _concluded(*surveyed, 1 if part.start else -1))
    return upper if upper[1] > lower[1] else lower
