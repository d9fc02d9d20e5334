"""What one closed dataset changes: the outcomes kept, the market's parameters, and each buyer's evidence."""

import math

import numpy as np

from ...kernel.compiler import Floats, Ints, Rows, compiled, helper
from ...kernel.intrinsics import without_gil
from .fitting import BOUGHT, GAP, LEVEL, WEIGHT, Outcomes, fit, predict
from .maths import exp, log
from .model import (
    ABSENCE,
    EVIDENCE,
    EXACT,
    LOOK,
    MISSED,
    NOISE,
    PARAMETERS,
    PATIENCE,
    PRECISION,
    PULL,
    SHARED,
    SPREAD,
    UNCERTAINTY,
    USUAL,
    awake,
    error_of,
    level_of,
    model_of,
    spreads,
)

# The rest of a market's state. These count datasets: all, those since a purchase, and sold ones since a fit.
LESSONS, SILENT, UNFITTED = range(SHARED, SHARED + 3)
# These count outcomes: those in the table, and those of them that the last fit saw.
KEPT, FITTED = range(SHARED + 3, SHARED + 5)
# The watch for a change: the usual size of a surprise, and for each direction a sum and where it began.
SCATTER, SUMS, BEGINNINGS, STATE_SIZE = SHARED + 5, SHARED + 6, SHARED + 8, SHARED + 10

# A dataset's buyers share its error, so it gives few outcomes, and they weigh less the more they are.
EACH, _SHARING = 128, 0.05
MOST_KEPT = 8192
ROOM = MOST_KEPT + 1024  # so that old outcomes can be dropped many at a time
_HALF_LIFE = 400  # datasets with a purchase
_FIT_EVERY = 32  # of those, or sooner if a 16th of the outcomes are new
_SLACK, _ALARM = 0.4, 10.0
_OUTAGE = 50  # datasets
_KEEP = 0.998  # of a buyer's evidence with each new piece, as she may change
_DEEPEST_SLEEP = 50.0  # as an absence, which leaves a hundredth of the chance

_u = np.uint64


@compiled("void(float64[::1], float64)")
def begin(state: Floats, uncertainty: float) -> None:
    """Until a first fit, everyone looks, and estimates are off by `uncertainty` alone."""
    state[UNCERTAINTY] = uncertainty
    if not state[FITTED]:
        state[NOISE], state[SPREAD] = spreads(uncertainty)
        state[LOOK], state[EXACT] = 50.0, -50.0 if uncertainty else 50.0


@helper
def _gap(log_price: float, log_estimate: float, covered: bool) -> float:
    """With the right sign, however it was rounded."""
    return min(log_price - log_estimate, 0.0) if covered else max(log_price - log_estimate, 1e-12)


@helper
def _drop(state: Floats, outcomes: Outcomes, oldest: int) -> None:
    for i in range(oldest, int(state[KEPT])):
        for column in range(outcomes.shape[1]):
            outcomes[i - oldest, column] = outcomes[i, column]
    for count in (KEPT, BEGINNINGS, BEGINNINGS + 1):
        state[count] = max(state[count] - oldest, 0.0)
    state[FITTED] = max(state[FITTED] - oldest, min(state[FITTED], 1.0))


@helper
def _note(
    state: Floats, evidence: Floats, fresh: Outcomes, rows: Rows, estimates: Ints, price: int
) -> tuple[float, float]:
    """Fill `fresh` with an even sample. Returns the purchases expected of it, and their variance."""
    model, offset, level = model_of(state), int(state[LESSONS]) * 7919, 0.0
    picks = np.empty(len(fresh), np.int64)
    for k in range(len(fresh)):
        picks[k] = (k * len(rows) // len(fresh) + offset) % len(rows)
        log_estimate = log(float(abs(estimates[picks[k]])))
        level += level_of(state[USUAL], log_estimate) if state[LESSONS] > 1 else log_estimate
    state[USUAL] += level / len(fresh) / min(state[LESSONS], 200.0)
    expected = variance = 0.0
    for k, i in enumerate(picks):
        log_estimate, own = log(float(abs(estimates[i]))), evidence[rows[i]]
        gap = _gap(log(float(price)), log_estimate, abs(estimates[i]) >= price)
        level = level_of(state[USUAL], log_estimate)
        for column in range(EVIDENCE):
            fresh[k, column] = own[column]
        fresh[k, GAP], fresh[k, BOUGHT], fresh[k, LEVEL] = gap, estimates[i] < 0, level
        fresh[k, WEIGHT] = 1 / (1 + _SHARING * (len(fresh) - 1))
        error, doubt = error_of(model, level, own[PRECISION], own[PULL])
        chance = predict(model, error, doubt, gap, own[ABSENCE])[0]
        expected, variance = expected + chance, variance + chance * (1 - chance)
    return expected, variance


@helper
def _watch(state: Floats, surplus: float, variance: float) -> None:
    """Page's test for a run of too many or too few purchases. No dataset can raise the alarm alone."""
    scatter = max(state[SCATTER], 1.0)
    surprise = min(max(surplus / math.sqrt((variance + 0.01) * scatter), -3.0), 3.0)
    state[SCATTER] += (surprise * surprise * scatter - state[SCATTER]) / min(state[LESSONS] + 1, 50.0)
    for side in range(2):
        if not state[SUMS + side]:
            state[BEGINNINGS + side] = state[KEPT]
        state[SUMS + side] = max(state[SUMS + side] + (2 * side - 1) * surprise - _SLACK, 0.0)


@helper
def _refit(state: Floats, outcomes: Outcomes) -> None:
    """If it is time. Once the market has changed, it starts afresh from the outcomes since."""
    side = int(state[SUMS + 1] > state[SUMS])
    changed = state[SUMS + side] > _ALARM and state[FITTED] > 0
    afresh = changed or not state[FITTED]
    if afresh or 16 * (state[KEPT] - state[FITTED]) >= state[KEPT] or state[UNFITTED] >= _FIT_EVERY:
        fading = exp(-log(2.0) * min(state[UNFITTED] / _HALF_LIFE, 4.0))
        for i in range(int(state[FITTED])):
            outcomes[i, WEIGHT] *= fading
        if changed:
            _drop(state, outcomes, int(state[BEGINNINGS + side]))
        if afresh:
            state[SUMS] = state[SUMS + 1] = 0.0
        fit(state[:PARAMETERS], state[UNCERTAINTY], outcomes[: int(state[KEPT])], afresh)
        state[FITTED], state[UNFITTED] = state[KEPT], 0.0


@helper
def _weigh_evidence(state: Floats, evidence: Floats, rows: Rows, estimates: Ints, price: int) -> None:
    """One step of a Kalman filter on each buyer's own bias."""
    model, log_price, usual = model_of(state), log(float(price)), state[USUAL]
    lines = np.empty((EVIDENCE, len(rows)))
    precisions, pulls, absences = lines[PRECISION], lines[PULL], lines[ABSENCE]
    for i in range(len(rows)):
        for column in range(EVIDENCE):
            lines[column, i] = evidence[_u(rows[i]), column]
    for i in range(len(rows)):  # apart from the reads and the writes, it runs in SIMD
        log_estimate, bought, pull, absence = (
            log(float(abs(estimates[i]))),
            estimates[i] < 0,
            pulls[i],
            absences[i],
        )
        error, doubt = error_of(model, level_of(usual, log_estimate), precisions[i], pull)
        gap = _gap(log_price, log_estimate, abs(estimates[i]) >= price)
        chance, rise = predict(model, error, doubt, gap, absence)
        variance = chance * (1 - chance)
        scale = rise / max(variance - doubt * rise * rise, 0.1 * variance)
        precisions[i] = _KEEP * precisions[i] + scale * rise
        pulls[i] = _KEEP * pull + scale * (bought - chance + rise * doubt * pull)
        absences[i] = absence / 4 if bought else min(absence + chance / awake(absence), _DEEPEST_SLEEP)
    for i in range(len(rows)):
        for column in range(EVIDENCE):
            evidence[_u(rows[i]), column] = lines[column, i]


@helper
def _learn(
    state: Floats, evidence: Floats, outcomes: Outcomes, rows: Rows, estimates: Ints, price: int
) -> int:
    sold = False
    for i in range(len(rows)):
        sold |= estimates[i] < 0
    state[SILENT] = 0.0 if sold else state[SILENT] + 1
    # Silence that luck cannot explain may mean that reports have stopped, so it teaches nothing. Nor are
    # the market's parameters fitted before the next purchase.
    if not sold and state[MISSED] >= PATIENCE:
        state[MISSED] += 1
        if state[SILENT] > _OUTAGE:  # or stray reports would add up to an alarm
            state[SUMS] = state[SUMS + 1] = 0.0
        return 0
    state[LESSONS], state[UNFITTED] = state[LESSONS] + 1, state[UNFITTED] + sold
    if state[KEPT] + EACH > ROOM:
        _drop(state, outcomes, int(state[KEPT]) - MOST_KEPT + EACH)
    fresh, bought = outcomes[int(state[KEPT]) :][: min(len(rows), EACH)], 0.0
    expected, variance = _note(state, evidence, fresh, rows, estimates, price)
    for k in range(len(fresh)):
        bought += fresh[k, BOUGHT]
    _watch(state, bought - expected, variance)
    state[KEPT] += len(fresh)
    if sold:
        _refit(state, outcomes)
    expected *= len(rows) / len(fresh)
    if sold or state[MISSED] + expected < PATIENCE - 1:
        _weigh_evidence(state, evidence, rows, estimates, price)
    state[MISSED] = 0.0 if sold else min(state[MISSED] + expected, PATIENCE)
    return 0


@compiled("int64(float64[::1], float64[:, ::1], float32[:, ::1], int32[::1], int64[::1], int64)")
def learn(
    state: Floats, evidence: Floats, outcomes: Outcomes, rows: Rows, estimates: Ints, price: int
) -> int:
    """As in a `Lesson`. There must be evidence for every row, and room for `EACH` outcomes up to `ROOM`."""
    return without_gil(len(rows), _learn, (state, evidence, outcomes, rows, estimates, price))
