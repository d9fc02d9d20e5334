"""How true values are believed to stand to estimates.

A listed buyer looks at a dataset with one chance. With another, her value is exactly the estimate. Otherwise

    log value = log estimate + shift + slope * level + her own bias + noise

The level is how far the estimate stands above the market's usual one; errors make high estimates too high
and low ones too low, so the slope tends to be negative. Own biases and noise are bell-shaped. Of each buyer
it keeps her evidence, as a precision and a pull, so that it can be weighed against any spread of biases.
It also keeps how many purchases she has failed to make, since accounts fall asleep.
"""

from typing import NamedTuple

from ...kernel.compiler import Floats, helper
from .maths import bell, exp, log

# The market's parameters. Noise and spread are logarithms, and the two chances are log odds.
SHIFT, SLOPE, NOISE, SPREAD, LOOK, EXACT = range(PARAMETERS := 6)
# A market's *state* is those, and then these, and then what `learning` counts.
UNCERTAINTY, USUAL, MISSED = range(PARAMETERS, SHARED := PARAMETERS + 3)

PRECISION, PULL, ABSENCE = range(EVIDENCE := 3)  # the columns of the buyers' evidence

# MISSED counts the purchases expected since the last real one, up to this, which luck seldom gives.
# From there on it counts datasets.
PATIENCE = 4.0

_LEAST_NOISE = 0.002
_FARTHEST_LEVEL = 2.0  # so that a wild estimate has no more say than a high one


class Model(NamedTuple):
    """The parameters, ready for use."""

    shift: float
    slope: float
    noise: float  # a variance, and so is the next
    spread: float
    look: float
    exact: float


@helper
def model_of(parameters: Floats) -> Model:
    noise, spread = exp(2 * parameters[NOISE]) + _LEAST_NOISE * _LEAST_NOISE, exp(2 * parameters[SPREAD])
    look, exact = 1 / (1 + exp(-parameters[LOOK])), 1 / (1 + exp(-parameters[EXACT]))
    return Model(parameters[SHIFT], parameters[SLOPE], noise, spread, look, exact)


@helper
def spreads(uncertainty: float) -> tuple[float, float]:
    """The `NOISE` and `SPREAD` that add up to an error."""
    return log(0.8 * max(uncertainty, _LEAST_NOISE)), log(0.6 * max(uncertainty, _LEAST_NOISE))


@helper
def level_of(usual: float, log_estimate: float) -> float:
    return min(max(log_estimate - usual, -_FARTHEST_LEVEL), _FARTHEST_LEVEL)


@helper
def error_of(model: Model, level: float, precision: float, pull: float) -> tuple[float, float]:
    """What a buyer's log value should exceed her log estimate by, and the variance left in her own bias."""
    doubt = model.spread / (1 + model.spread * precision)
    return model.shift + model.slope * level + doubt * pull, doubt


@helper
def awake(absence: float) -> float:
    """The share of the market's chance of looking that she has. Luck alone seldom gives an absence of 5."""
    return 25 / max(absence * absence, 25.0)


@helper
def willing(exact: float, covered: bool, z: float) -> float:
    """The chance that her value reaches a price, which her estimate has `covered` or not."""
    return exact * covered + (1 - exact) * bell(z)[0]
