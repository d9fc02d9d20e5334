"""The market's parameters that make its recent outcomes most likely, by Fisher scoring.

An outcome is kept with its buyer's evidence as it was before, so it is always predicted and never explained
by itself. That is what tells the spread of own biases from the noise.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...kernel.compiler import Floats, compiled, helper
from .maths import bell, log
from .model import (
    ABSENCE,
    EVIDENCE,
    EXACT,
    LOOK,
    NOISE,
    PARAMETERS,
    PRECISION,
    PULL,
    SHIFT,
    SLOPE,
    SPREAD,
    Model,
    awake,
    error_of,
    model_of,
    spreads,
)

# The columns of a table of outcomes. They follow the buyer's evidence. A gap is log(price / estimate).
GAP, BOUGHT, LEVEL, WEIGHT = range(EVIDENCE, COLUMNS := EVIDENCE + 4)
Outcomes: TypeAlias = NDArray[np.float32]

_SURPRISE, _WEIGHT, _LIKELIHOOD = range(PARAMETERS, PARAMETERS + 3)  # in `_terms`
_PARTS = 64

_FLUKE = 0.0005  # the chance of an outcome against all reason, which bounds what one can prove
_WIDTHS = 0.5, 0.2, 0.4, 0.5, 2.0, 2.0  # of the priors, whose tails are heavy, so that evidence wins
_VARIETY = 0.8  # of values in a typical market, as a relative error
_WIDEST = 0.7  # of the noise and the spread, as logarithms


@helper
def _looking(model: Model, absence: float) -> float:
    return model.look * (1 - 2 * _FLUKE) * awake(absence)


@helper
def predict(model: Model, error: float, doubt: float, gap: float, absence: float) -> tuple[float, float]:
    """The chance of a purchase, and how fast it rises with the log value."""
    sharpness, look = 1 / math.sqrt(model.noise + doubt), _looking(model, absence)
    area, height = bell((error - gap) * sharpness)
    chance = _FLUKE + look * (model.exact * (gap <= 0) + (1 - model.exact) * area)
    return chance, look * (1 - model.exact) * height * sharpness


@helper
def _prior(uncertainty: float, outcomes: Outcomes) -> Floats:
    """Where estimates vary less than values usually do, the rest is likely error. Outcomes say little
    of that, as prices then hardly vary either."""
    centre, unexplained = np.zeros(PARAMETERS), _VARIETY * _VARIETY
    for i in range(len(outcomes)):
        unexplained -= float(outcomes[i, LEVEL]) * outcomes[i, LEVEL] / len(outcomes)
    centre[NOISE], centre[SPREAD] = spreads(max(uncertainty, math.sqrt(max(unexplained, 0.0))))
    centre[LOOK], centre[EXACT] = 2.0, -2.0
    return centre


@helper
def _solve(system: Floats) -> None:
    """Gauss and Jordan's way, leaving the solution in the last column. The matrix is positive definite."""
    for pivot in range(PARAMETERS):
        for row in range(PARAMETERS):
            factor = system[row, pivot] / system[pivot, pivot] if row != pivot else 0.0
            for column in range(pivot, PARAMETERS + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(PARAMETERS):
        system[row, PARAMETERS] /= system[row, row]


@helper
def _terms(model: Model, outcomes: Outcomes, terms: Floats) -> None:
    """For each outcome: how its chance changes with each parameter, its surprise, its weight against its
    variance, and its share of the log likelihood."""
    lines = terms[_LIKELIHOOD + 1 :]
    for i in range(len(outcomes)):
        for column in range(COLUMNS):
            lines[column, i] = outcomes[i, column]
    gaps, purchases, levels = lines[GAP], lines[BOUGHT], lines[LEVEL]
    precisions, pulls, absences, weights = lines[PRECISION], lines[PULL], lines[ABSENCE], lines[WEIGHT]
    for i in range(len(outcomes)):
        gap, level, pull, bought, weight = gaps[i], levels[i], pulls[i], purchases[i], weights[i]
        error, doubt = error_of(model, level, precisions[i], pull)
        chance, rise = predict(model, error, doubt, gap, absences[i])
        widening, sure = (error - gap) / (model.noise + doubt), chance - _FLUKE
        terms[SHIFT, i], terms[SLOPE, i], terms[NOISE, i] = rise, rise * level, -rise * widening * model.noise
        terms[SPREAD, i] = rise * doubt * doubt * (1 / model.spread) * (2 * pull - widening)
        terms[LOOK, i] = sure * (1 - model.look)
        terms[EXACT, i] = model.exact * (_looking(model, absences[i]) * (gap <= 0) - sure)
        terms[_SURPRISE, i], terms[_WEIGHT, i] = bought - chance, weight / (chance * (1 - chance))
        terms[_LIKELIHOOD, i] = weight * log(chance if bought else 1 - chance)


@compiled("UniTuple(float64, 2)(float64[::1], float64[::1], float32[:, ::1], float64[::1])")
def _score(parameters: Floats, centre: Floats, outcomes: Outcomes, step: Floats) -> tuple[float, float]:
    """Puts the next step in `step`. Returns the log likelihood, and twice what that step should add."""
    # Each sum is kept in a fixed number of parts, which SIMD of any width adds up alike.
    model, terms = model_of(parameters), np.empty((_LIKELIHOOD + 1 + COLUMNS, _PARTS))
    parts, likelihood, system = (
        np.zeros((PARAMETERS, PARAMETERS + 1, _PARTS)),
        0.0,
        np.zeros((PARAMETERS, PARAMETERS + 1)),
    )
    for start in range(0, len(outcomes), _PARTS):
        block = outcomes[start : start + _PARTS]
        _terms(model, block, terms)
        for row in range(PARAMETERS):
            for column in range(row, PARAMETERS + 1):
                for i in range(len(block)):
                    parts[row, column, i] += terms[_WEIGHT, i] * terms[row, i] * terms[column, i]
        for i in range(len(block)):
            likelihood += terms[_LIKELIHOOD, i]
    for row in range(PARAMETERS):
        for column in range(PARAMETERS + 1):
            for i in range(_PARTS):
                system[row, column] += parts[min(row, column), max(row, column), i]
    gradient, promise, longest = np.empty(PARAMETERS), 0.0, 1.0
    for row in range(PARAMETERS):
        off, variance = parameters[row] - centre[row], _WIDTHS[row] * _WIDTHS[row]
        tail = 1 + off * off / (4 * variance)
        likelihood -= 2 * log(tail)
        system[row, row] += 1 / (variance * tail)
        gradient[row] = system[row, PARAMETERS] = system[row, PARAMETERS] - off / (variance * tail)
    _solve(system)
    for row in range(PARAMETERS):
        longest = max(longest, abs(system[row, PARAMETERS]))
    for row in range(PARAMETERS):
        step[row] = system[row, PARAMETERS] / longest
        promise += step[row] * gradient[row]
    return likelihood, promise


@compiled("void(float64[::1], float64, float32[:, ::1], boolean)")
def fit(parameters: Floats, uncertainty: float, outcomes: Outcomes, afresh: bool) -> None:
    """Improve `parameters`. A step must be small or raise the likelihood, so NaN never gets in."""
    centre, trial = _prior(uncertainty, outcomes), np.empty(PARAMETERS)
    step, next_step = np.empty(PARAMETERS), np.empty(PARAMETERS)
    for row in range(PARAMETERS if afresh else 0):
        parameters[row] = centre[row]
    best, promise = _score(parameters, centre, outcomes, step)
    for _ in range(20 if afresh else 3):
        for row in range(PARAMETERS):
            trial[row] = parameters[row] + step[row]
        trial[NOISE], trial[SPREAD] = min(trial[NOISE], _WIDEST), min(trial[SPREAD], _WIDEST)
        if promise < 0.5:
            for row in range(PARAMETERS):
                parameters[row] = trial[row]
            return
        likelihood, next_promise = _score(trial, centre, outcomes, next_step)
        for row in range(PARAMETERS):
            if likelihood > best:
                parameters[row], step[row] = trial[row], next_step[row]
            else:
                step[row] /= 3
        best, promise = (likelihood, next_promise) if likelihood > best else (best, promise / 3)
