"""Compiled loops over the buyers who value a dataset: what each offers, and what each pays."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import carray
from numba.cpython.unsafe.numbers import trailing_zeros

from .compiler import FIXED, Flags, Floats, Ints, Shorts, compiled, helper
from .cores import MANY, in_halves
from .intrinsics import LANES, acquire_gil, count_ones, mark_range, pointer, release_gil

_FEW = 256
_BLOCK = 2048
_DENSE = 0.6  # past this share of a market, going through all its buyers beats picking some out

_u = np.uint64  # an unsigned index spares Numba's test for negative ones


class Topic(NamedTuple):
    """The buyers interested in one of a dataset's topics, in rising order of row."""

    rows: "array[int]"  # 32 bits each
    interests: "array[float]"
    precision: float


class Offers(NamedTuple):
    """Active buyers whose value, capped and rounded down to the tick, reaches the floor.

    Unless there are none, other buyers may stand among them with a value of 0.
    """

    rows: Ints
    values: Ints
    residuals: Ints


@helper
def _four(rows: Any, at: int) -> tuple[int, int, int, int]:
    """Rows to store to, read together: a load can stall behind a store to an address not yet known."""
    return rows[_u(at)], rows[_u(at + 1)], rows[_u(at + 2)], rows[_u(at + 3)]


@helper
def _admit(table: Ints, count: int, floor: int, cap: int, tick: int) -> int:
    """Cap the first `count` values in `table`, put them on the tick, and keep those that reach the floor."""
    rows, values, residuals = table[0], table[1], table[2]
    if tick > 1:
        for i in range(count):
            values[_u(i)] = _u(min(values[_u(i)], cap)) // _u(tick) * _u(tick)
    dropped = 0
    for i in range(count):
        values[_u(i)] = min(values[_u(i)], cap)
        dropped += values[_u(i)] < floor
    if dropped:
        kept = 0
        for i in range(count):
            row, value, residual = rows[_u(i)], values[_u(i)], residuals[_u(i)]
            rows[_u(kept)], values[_u(kept)], residuals[_u(kept)] = row, value, residual
            kept += value >= floor
    return count - dropped


@compiled(
    f"int64(int64[:, ::1], {FIXED}, int64[::1], int64[::1], boolean[::1], int64, int64, int64)",
    allocates=False,
)
def offer_listed(
    table: Ints, rows: Ints, values: Ints, residuals: Ints, active: Flags, floor: int, cap: int, tick: int
) -> int:
    gil = release_gil(len(rows))
    for i in range(len(rows)):
        row = _u(rows[i])
        table[0, i], table[1, i], table[2, i] = row, values[i] * active[row], residuals[row]
    count = _admit(table, len(rows), floor, cap, tick)
    acquire_gil(gil)
    return count


@helper
def _value(records: float, worth: float) -> int:
    micros = records * worth * 1e6
    return int(np.rint(micros if micros < 2e18 else 2e18))  # over any cap, but unlike infinity an integer


@helper
def _add_topics(topics: Ints, precisions: Floats, start: int, worth: Floats, seen: Shorts) -> int:
    """Use up each topic's buyers in the block of rows from `start`. Returns the highest offset seen."""
    highest = 0
    for topic in range(len(topics)):
        left, precision = topics[topic, 2], precisions[topic]
        rows = carray(pointer(topics[topic, 0]), left, np.int32)
        interests = carray(pointer(topics[topic, 1]), left, np.float64)
        used = 0
        if left >= _BLOCK and rows[_BLOCK - 1] == start + _BLOCK - 1:  # all of the block, and so in SIMD
            for i in range(_BLOCK):
                worth[i] += interests[i] * precision
                seen[i] = 1
            used = _BLOCK
        while used + 4 <= left and rows[_u(used + 3)] < start + _BLOCK:
            for lane, row in enumerate(_four(rows, used)):
                worth[_u(row - start)] += interests[_u(used + lane)] * precision
                seen[_u(row - start)] = 1
            used += 4
        while used < left and rows[_u(used)] < start + _BLOCK:
            offset = _u(rows[_u(used)] - start)
            worth[offset] += interests[_u(used)] * precision
            seen[offset] = 1
            used += 1
        if used:
            highest = max(highest, rows[used - 1] - start)
        topics[topic, 0] += 4 * used
        topics[topic, 1] += 8 * used
        topics[topic, 2] -= used
    return highest


@compiled(
    "int64(int64[:, ::1], float64[::1], uint16[::1], int64[:, ::1], float64[::1], float64,"
    " int64[::1], boolean[::1], int64, int64, int64)"
)
def _offer_valued(
    table: Ints,
    worth: Floats,
    seen: Shorts,
    topics: Ints,
    precisions: Floats,
    records: float,
    residuals: Ints,
    active: Flags,
    floor: int,
    cap: int,
    tick: int,
) -> int:
    """Merge the topics' buyers a block of rows at a time, so that their sums stay in the L1 cache."""
    gil = release_gil(topics[:, 2].sum())
    rows, values, left = table[0], table[1], table[2]
    count = awkward = 0  # negative once a value is under the floor or over the cap
    while True:
        start = len(residuals)
        for topic in range(len(topics)):
            if topics[topic, 2]:
                start = min(start, carray(pointer(topics[topic, 0]), 1, np.int32)[0])
        if start == len(residuals):
            break
        first, span = count, _add_topics(topics, precisions, start, worth, seen) + 1
        for word in range(0, span, LANES):
            marks = mark_range(seen, word, 1, 1)
            found = count_ones(marks)
            # Eight at a time, past the end if need be: it spares a mispredicted branch.
            for at in range(count, count + found, 8):
                for lane in range(8):
                    rows[_u(at + lane)] = start + word + np.int64(trailing_zeros(marks))
                    marks &= marks - _u(1)
            count += found
        for i in range(first, count):
            row = rows[_u(i)]
            value = _value(records, worth[_u(row - start)]) * active[_u(row)]
            worth[_u(row - start)] = 0.0
            values[_u(i)], left[_u(i)] = value, residuals[_u(row)]
            awkward |= (value - floor) | (cap - value)
        for i in range(span):
            seen[_u(i)] = 0
    if awkward < 0 or tick > 1:
        count = _admit(table, count, floor, cap, tick)
    acquire_gil(gil)
    return count


@compiled("int64(int64[::1], int64, int64[:, ::1], float64[::1], float64, boolean[::1], int64, int64, int64)")
def _value_all(
    values: Ints,
    first: int,
    topics: Ints,
    precisions: Floats,
    records: float,
    active: Flags,
    floor: int,
    cap: int,
    tick: int,
) -> int:
    """From the row `first` on, every buyer's offer, or 0 for none, in SIMD. Returns 0 if there is none."""
    worth, seen = np.zeros(_BLOCK), np.empty(_BLOCK, np.uint16)
    gil = release_gil(len(values))
    any_offer = 0
    for start in range(first, len(values), _BLOCK):
        _add_topics(topics, precisions, start, worth, seen)
        block, block_active = values[start : start + _BLOCK], active[start : start + _BLOCK]
        bits = 0
        for i in range(len(block)):
            # Adding 2**52 rounds a smaller float to a whole number, and leaves that in the mantissa.
            block[i] = np.float64(records * worth[i] * 1e6 + 2.0**52).view(np.int64) - (0x433 << 52)
            bits |= block[i]
        if bits >> 52:
            for i in range(len(block)):
                block[i] = _value(records, worth[i])
        if tick > 1:
            for i in range(len(block)):
                block[i] = _u(min(block[i], cap)) // _u(tick) * _u(tick)
        for i in range(len(block)):
            value = min(block[i], cap)
            block[i] = value & -np.int64((value >= floor) & block_active[i])
            any_offer |= block[i]
            worth[i] = 0.0
    acquire_gil(gil)
    return any_offer


@compiled("UniTuple(int64, 2)(int64[::1], int64[::1], int64[::1], int64, int64[::1])", allocates=False)
def settle(rows: Ints, values: Ints, before: Ints, price: int, residuals: Ints) -> tuple[int, int]:
    """Take each offer's payment off `residuals`, using up `before`. Returns revenue and payers."""
    gil = release_gil(len(rows))
    revenue, payers = 0, 0
    for i in range(len(rows)):
        paid = min(before[i], price) * (values[i] >= price)
        revenue += paid
        payers += paid > 0
        before[i] -= paid
    scattered = 0 if before.ctypes.data == residuals.ctypes.data else len(rows)
    whole = scattered // 4 * 4
    for i in range(0, whole, 4):
        for lane, row in enumerate(_four(rows, i)):
            residuals[_u(row)] = before[_u(i + lane)]
    for i in range(whole, scattered):
        residuals[rows[i]] = before[i]
    acquire_gil(gil)
    return revenue, payers


def settle_on_two_cores(offers: Offers, price: int, residuals: Ints) -> tuple[int, int]:
    """Each core takes the half that is still in its cache."""
    if len(offers.rows) < MANY:
        return settle.unchecked(offers.rows, offers.values, offers.residuals, price, residuals)

    def half(part: slice) -> tuple[int, int]:
        rows, values, before = (column[part] for column in offers)
        return settle(
            rows, values, before, price, before if np.may_share_memory(before, residuals) else residuals
        )

    first, second = in_halves(len(offers.rows), half)
    return first[0] + second[0], first[1] + second[1]


def _spans(topics: Sequence[Topic], first: int) -> Ints:
    """Where each topic's rows and interests are from the row `first` on, and how many.

    By address, since Numba takes no list of arrays without copying it or compiling anew.
    """
    cut = [(*topic, bisect_left(topic.rows, first) if first else 0) for topic in topics]
    return np.array(
        [(r.buffer_info()[0] + 4 * n, i.buffer_info()[0] + 8 * n, len(r) - n) for r, i, _, n in cut], np.int64
    )


OFFER_KERNELS = offer_listed, settle
TOPIC_KERNELS = _offer_valued, _value_all


class Workspace:
    """Buffers for one thread's offers, since fresh memory costs more than the loops that fill it.

    The offers it returns are good until its next call.
    """

    def __init__(self) -> None:
        self.few_values = np.empty(2 * _FEW, np.int64)  # these three are for `sell_few`
        self.few_bytes = self.few_values.data
        self.few_table = np.empty((3, _FEW), np.int64)
        self._allocate(_FEW)
        self._worth, self._seen = np.zeros(_BLOCK), np.zeros(_BLOCK, np.uint16)  # all zeros between calls

    def _allocate(self, buyers: int) -> None:
        self._buyers = buyers
        self._table = np.empty((3, buyers + 8), np.int64)
        self._every_row = np.arange(buyers)

    def listed(
        self, rows: Ints, values: Ints, residuals: Ints, active: Flags, floor: int, cap: int, tick: int
    ) -> Offers:
        """Offers from values that came with the dataset. `floor` is at least 1."""
        if len(residuals) > self._buyers:
            self._allocate(len(residuals))
        return self._offers(offer_listed(self._table, rows, values, residuals, active, floor, cap, tick))

    def valued(
        self,
        records: float,
        topics: Sequence[Topic],
        buyers: int,
        residuals: Ints,
        active: Flags,
        floor: int,
        cap: int,
        tick: int,
    ) -> Offers:
        """Offers from the accuracy model, whose sum runs over `topics` in the order given."""
        if len(residuals) > self._buyers:
            self._allocate(len(residuals))
        count, terms = 0, (active, floor, cap, tick)
        if topics and records:
            precisions = np.array([topic.precision for topic in topics])
            if 1 - math.prod(1 - len(topic.rows) / buyers for topic in topics) > _DENSE and buyers > _FEW:
                values = self._table[1, :buyers]

                def value(part: slice) -> int:
                    spans = _spans(topics, part.start)
                    return _value_all(values[: part.stop], part.start, spans, precisions, records, *terms)

                if value(slice(0, buyers)) if buyers < MANY else any(in_halves(buyers, value)):
                    return Offers(self._every_row[:buyers], values, residuals[:buyers])
                return self._offers(0)
            table, worth, seen, spans = self._table, self._worth, self._seen, _spans(topics, 0)
            count = _offer_valued.unchecked(table, worth, seen, spans, precisions, records, residuals, *terms)
        return self._offers(count)

    def _offers(self, count: int) -> Offers:
        return Offers(self._table[0, :count], self._table[1, :count], self._table[2, :count])
