"""The price with the largest expected gain, and each buyer's chance of paying it.

Chances only fall as the price rises. So from any price on, the gain can rise no faster than the chances of
the buyers with more than that price left. The search walks upwards, and skips what this rules out.
"""

import math
from typing import TypeAlias

import numpy as np

from ...kernel.compiler import Floats, Ints, compiled, helper
from ...kernel.intrinsics import without_gil
from ...kernel.search import FEW_BUYERS
from ..balance import weigh
from .maths import REACH, exp, log
from .model import (
    ABSENCE,
    MISSED,
    PATIENCE,
    PRECISION,
    PULL,
    USUAL,
    awake,
    error_of,
    level_of,
    model_of,
    willing,
)

_SAMPLE = 2048  # of more offers, so many stand for all
_TOLERANCE = 0.003  # no price that the walk skips beats the best by more
_TIE = 1 + 1e-9
# People's values are often round, so a round price sells as if lower by this share of the error.
_ROUND = 0.04

# A buyer's z at a price is her CENTRE less her SHARPNESS times the price's logarithm.
_CENTRE, _SHARPNESS, _WEIGHT, _RESIDUAL = range(4)
Demand: TypeAlias = tuple[Floats, Ints, float]  # those lines, the estimates, and the chance of an exact one
Range: TypeAlias = tuple[int, int, int]  # the lowest and the highest price, and the tick
Best: TypeAlias = tuple[int, float]

_DEMAND = "Tuple((float64[:, ::1], int64[::1], float64))"
_OFFERS = "int64[::1], int64[::1], int64[::1], float64[::1], float64[:, ::1]"

_u = np.uint64


@helper
def _markdown(state: Floats) -> float:
    """Nobody may be buying because all is too dear, or reports may have stopped. So estimates are
    lowered while expected purchases fail to come, but never to less than 0.45 of what they are."""
    return exp(-min(max(state[MISSED] - PATIENCE, 0.0) * 0.16, 0.8))


@compiled("int64[::1](int64[::1], int64[::1], float64[::1], float64[:, ::1], float64[:, ::1])")
def _describe(rows: Ints, values: Ints, state: Floats, evidence: Floats, lines: Floats) -> Ints:
    """Fill in centres, sharpnesses, and how awake each is. Returns the estimates, after any markdown."""
    model, markdown = model_of(state), _markdown(state)
    centres, sharpnesses, weights = lines[_CENTRE], lines[_SHARPNESS], lines[_WEIGHT]
    for i in range(len(rows)):
        known = rows[i] < len(evidence)
        centres[i] = evidence[_u(rows[i]), PRECISION] if known else 0.0
        sharpnesses[i] = evidence[_u(rows[i]), PULL] if known else 0.0
        weights[i] = evidence[_u(rows[i]), ABSENCE] if known else 0.0
    lowered, usual = log(markdown), state[USUAL]
    for i in range(len(rows)):  # apart from the reads above, it runs in SIMD
        log_estimate = log(float(max(values[i], 1)))
        error, doubt = error_of(model, level_of(usual, log_estimate), centres[i], sharpnesses[i])
        sharpnesses[i] = 1 / math.sqrt(model.noise + doubt)
        centres[i] = (log_estimate + lowered + error) * sharpnesses[i]
        weights[i] = awake(weights[i])
    if markdown < 1:
        values = values.copy()
        for i in range(len(rows)):
            values[i] = int(values[i] * markdown)
    return values


@helper
def _roundness(price: int) -> float:
    while price >= 10 and price % 10 == 0:
        price //= 10
    return 0.0 if price >= 100 else _ROUND if price < 10 or price % 5 == 0 else _ROUND / 4


@helper
def _whole(share: float) -> int:
    """In units of 2**-39. Integers add up alike in any order, and so in SIMD of any width."""
    return int(np.float64(share + 2.0**13).view(np.int64)) - (0x40C << 52)


@compiled(f"UniTuple(float64, 2)({_DEMAND}, int64)", allocates=False)
def _gain(demand: Demand, price: int) -> tuple[float, float]:
    """The weighted gain, and the most that it can rise for each millionth more."""
    (lines, estimates, exact), log_price, bonus = demand, log(float(price)), _roundness(price)
    centres, sharpnesses = lines[_CENTRE], lines[_SHARPNESS]
    residuals, weights, inverse = lines[_RESIDUAL], lines[_WEIGHT], 1 / price
    paid = rising = 0
    for i in range(len(estimates)):
        z = centres[i] - sharpnesses[i] * log_price + bonus
        chance, share = weights[i] * willing(exact, estimates[i] >= price, z), residuals[i] * inverse
        paid += _whole(chance * min(share, 1.0))
        rising += _whole(chance if share > 1 else 0.0)
    return float(paid) * price, float(rising)


@helper
def _allowed(price: float, prices: Range) -> int:
    lowest, highest, tick = prices
    return max(min(int(min(price, 2e18)), highest) // tick * tick, lowest)


@helper
def _better(best: Best, demand: Demand, price: int, margin: float) -> Best:
    gain = _gain(demand, price)[0]
    return (price, gain) if gain > best[1] * margin else best


@compiled(
    f"Tuple((int64, float64))(Tuple((int64, float64)), {_DEMAND}, UniTuple(int64, 3), float64)",
    allocates=False,
)
def _climb(best: Best, demand: Demand, prices: Range, step: float) -> Best:
    """To the top of a peak that is within a factor of 1 + 2 * step."""
    while step > _TOLERANCE / 16:
        price = best[0]
        best = _better(best, demand, _allowed(price / (1 + step), prices), _TIE)
        if best[0] == price:
            best = _better(best, demand, _allowed(price + max(step * price, prices[2]), prices), _TIE)
        step /= 2
    return best


@helper
def _walk(demand: Demand, prices: Range) -> Best:
    (lines, estimates, exact), (_, highest, tick) = demand, prices
    low, high, least = math.inf, -math.inf, math.inf  # up to `low` all are willing, and from `high` on none
    for i in range(len(estimates)):
        low = min(low, (lines[_CENTRE, i] - REACH) / lines[_SHARPNESS, i])
        high = max(high, (lines[_CENTRE, i] + REACH) / lines[_SHARPNESS, i])
        least = min(least, float(estimates[i]))
    price = _allowed(min(exp(low), least) if exact > _TOLERANCE else exp(low), prices)
    best = price, -1.0
    for step in range(8):  # the better the first guess, the more the walk skips
        best = _better(best, demand, _allowed(exp(low + (high - low) * step / 8), prices), _TIE)
    best = _climb(best, demand, prices, exp((high - low) / 16) - 1)
    while True:
        gain, rise = _gain(demand, price)
        if gain > best[1] * _TIE:
            best = _climb((price, gain), demand, prices, 8 * _TOLERANCE)
        if price == highest or not rise:
            return best
        skip = max((best[1] * (1 + _TOLERANCE) - gain) / rise, _TOLERANCE * price)
        price = max(_allowed(price + skip, prices), price + tick)


@helper
def _snap(best: Best, demand: Demand, prices: Range) -> int:
    """Chances jump at estimates and at round prices, so those about the peak are tried too."""
    (_, estimates, exact), (lowest, highest, tick), peak = demand, prices, best[0]
    next_up, unit = 2**62, 1
    for estimate in estimates:
        next_up = min(next_up, estimate) if estimate >= peak else next_up
    for estimate in estimates if exact > _TOLERANCE else estimates[:0]:
        if len(estimates) <= FEW_BUYERS or estimate == next_up:
            best = _better(best, demand, min(max(estimate // tick * tick, lowest), highest), _TIE)
            next_up = 0 if estimate == next_up else next_up
    while unit <= peak // 100:
        unit *= 10
    for grain in (unit, 5 * unit):
        for price in (peak // grain * grain, peak // grain * grain + grain):
            if lowest <= price <= highest and price % tick == 0:
                best = _better(best, demand, price, 1 / _TIE)
    return best[0]


@helper
def _sample(rows: Ints, values: Ints, residuals: Ints, highest: int) -> tuple[Ints, Floats]:
    """The offers that can pay, as a table, and how many each stands for. Of too many, it takes one for each
    equal share of what they could pay, and so misses no large buyer."""
    total, able = 0.0, 0
    for i in range(len(rows)):
        stake = min(values[i], residuals[i], highest)
        total, able = total + stake, able + (stake > 0)
    table, weights = np.empty((3, min(able, _SAMPLE)), np.int64), np.ones(min(able, _SAMPLE))
    share, count = total / _SAMPLE if able > _SAMPLE else 0.0, 0
    owed = -share / 2
    for i in range(len(rows)):
        stake = min(values[i], residuals[i], highest)
        owed += stake
        if owed > 0 and stake and count < len(weights):
            table[0, count], table[1, count], table[2, count] = rows[i], values[i], residuals[i]
            if share:
                taken = np.ceil(owed / share) * share
                weights[count], owed = taken / stake, owed - taken
            count += 1
    return table, weights[:count]


@helper
def _search(
    rows: Ints, values: Ints, residuals: Ints, state: Floats, evidence: Floats, funds: Ints, prices: Range
) -> int:
    table, counts = _sample(rows, values, residuals, prices[1])
    if not len(counts):
        return 0
    rows, values, residuals = table[0][: len(counts)], table[1][: len(counts)], table[2][: len(counts)]
    lines, heaviest = np.empty((4, len(counts))), 0.0
    estimates = _describe(rows, values, state, evidence, lines)
    weigh(rows, residuals, funds, lines[_RESIDUAL])
    for i in range(len(counts)):
        lines[_WEIGHT, i] *= lines[_RESIDUAL, i] * counts[i]
        heaviest = max(heaviest, lines[_WEIGHT, i])
    for i in range(len(counts)):
        lines[_RESIDUAL, i], lines[_WEIGHT, i] = residuals[i], lines[_WEIGHT, i] / heaviest
    demand = lines, estimates, model_of(state).exact
    return _snap(_walk(demand, prices), demand, prices)


@compiled(f"int64({_OFFERS}, int64[::1], UniTuple(int64, 3))")
def best_expected_price(
    rows: Ints, values: Ints, residuals: Ints, state: Floats, evidence: Floats, funds: Ints, prices: Range
) -> int:
    """With payments weighed as in `balance`. 0 if nobody can pay."""
    return without_gil(len(rows), _search, (rows, values, residuals, state, evidence, funds, prices))


@helper
def _expect(
    rows: Ints, values: Ints, residuals: Ints, state: Floats, evidence: Floats, price: int
) -> tuple[Floats, Ints]:
    lines, payments = np.empty((3, len(rows))), np.empty(len(rows), np.int64)
    model, estimates = model_of(state), _describe(rows, values, state, evidence, lines)
    centres, sharpnesses, chances = lines[_CENTRE], lines[_SHARPNESS], lines[_WEIGHT]
    log_price, bonus = log(float(price)), _roundness(price)
    for i in range(len(rows)):
        z = centres[i] - sharpnesses[i] * log_price + bonus
        able = (values[i] > 0) & (residuals[i] > 0)
        chances[i] *= model.look * min(willing(model.exact, estimates[i] >= price, z), 1.0) * able
    for i in range(len(rows)):
        most = min(residuals[i], price)
        payments[i] = most - min(int(most * (1 - chances[i]) + 0.5), most)
    return chances, payments


@compiled(f"Tuple((float64[::1], int64[::1]))({_OFFERS}, int64)")
def expect(
    rows: Ints, values: Ints, residuals: Ints, state: Floats, evidence: Floats, price: int
) -> tuple[Floats, Ints]:
    """Each offer's chance of buying at a positive price, and its expected payment."""
    return without_gil(len(rows), _expect, (rows, values, residuals, state, evidence, price))
