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
from .model import EXACT, LOOK, NOISE, PARAMETERS, SPREAD, Model, error_of, model_of, spreads

# The columns of a table of outcomes. A gap is log(price / estimate).
GAP, BOUGHT, LEVEL, PRECISION, PULL, WEIGHT = range(COLUMNS := 6)
Outcomes: TypeAlias = NDArray[np.float32]

_FLUKE = 0.0005  # the chance of an outcome against all reason, which bounds what one can prove
_WIDTHS = 1.0, 0.2, 0.4, 0.5, 1.5, 2.0  # of the priors, whose tails are heavy, so that evidence wins
_VARIETY = 0.8  # of values in a typical market, as a relative error
_WIDEST = 0.7  # of the noise and the spread, as logarithms


@helper
def predict(model: Model, error: float, doubt: float, gap: float) -> tuple[float, float]:
    """The chance of a purchase, and how fast it rises with the log value."""
    sharpness, look = 1 / math.sqrt(model.noise + doubt), model.look * (1 - 2 * _FLUKE)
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


@compiled("UniTuple(float64, 2)(float64[::1], float64[::1], float32[:, ::1], float64[::1])")
def _score(parameters: Floats, centre: Floats, outcomes: Outcomes, step: Floats) -> tuple[float, float]:
    """Puts the next step in `step`. Returns the log likelihood, and twice what that step should add."""
    model, likelihood, system = model_of(parameters), 0.0, np.zeros((PARAMETERS, PARAMETERS + 2))
    for i in range(len(outcomes)):
        gap, level, pull = float(outcomes[i, GAP]), float(outcomes[i, LEVEL]), float(outcomes[i, PULL])
        error, doubt = error_of(model, level, float(outcomes[i, PRECISION]), pull)
        chance, rise = predict(model, error, doubt, gap)
        widening, sure = (error - gap) / (model.noise + doubt), chance - _FLUKE
        # How the chance changes with each parameter; then the surprise, and a zero to fill the vector.
        changes = (
            rise,
            rise * level,
            -rise * widening * model.noise,
            rise * doubt * doubt / model.spread * (2 * pull - widening),
            sure * (1 - model.look),
            model.exact * (model.look * (1 - 2 * _FLUKE) * (gap <= 0) - sure),
            outcomes[i, BOUGHT] - chance,
            0.0,
        )
        weight = outcomes[i, WEIGHT] / (chance * (1 - chance))
        likelihood += outcomes[i, WEIGHT] * log(chance if outcomes[i, BOUGHT] else 1 - chance)
        for row in range(PARAMETERS):
            for column in range(PARAMETERS + 2):
                system[row, column] += weight * changes[row] * changes[column]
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
    """Improve `parameters`. A step is taken only if it raises the likelihood, which no NaN does."""
    centre, trial = _prior(uncertainty, outcomes), np.empty(PARAMETERS)
    step, next_step = np.empty(PARAMETERS), np.empty(PARAMETERS)
    for row in range(PARAMETERS if afresh else 0):
        parameters[row] = centre[row]
    best, promise = _score(parameters, centre, outcomes, step)
    for _ in range(20 if afresh else 3):
        if not promise > 0.05:
            break
        for row in range(PARAMETERS):
            trial[row] = parameters[row] + step[row]
        trial[NOISE], trial[SPREAD] = min(trial[NOISE], _WIDEST), min(trial[SPREAD], _WIDEST)
        likelihood, next_promise = _score(trial, centre, outcomes, next_step)
        for row in range(PARAMETERS):
            if likelihood > best:
                parameters[row], step[row] = trial[row], next_step[row]
            else:
                step[row] /= 3
        best, promise = (likelihood, next_promise) if likelihood > best else (best, promise / 3)
