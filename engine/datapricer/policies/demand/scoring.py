"""Fitting the model to some listings' spells, by Fisher scoring.

The unknowns are one vector: the shop's `Parameters`, then a shift of level for each era but the last, and
then as many shifts of appeal. A shift holds for its era and all before it. Most shifts are small and a few
are large, so their prior is Student's t. They take up seasons, late reports and a market that has changed.

The scores of level, tilt and steepness use the curve of the average listing, and not each listing's own. The
exact scores would also read a level out of the shape of the listings' spread, which at one price a listing
says only that appeals are not Gamma. These are 0 on average whatever that shape is.
"""

import math
from typing import NamedTuple

import numpy as np

from ...kernel.compiler import Floats, Ints
from . import tags
from .model import Grid, Parameters, Posterior, posterior
from .spells import Columns
from .tags import Effects, Quadratic, Tagging

SHOP = len(Parameters._fields)
LEVEL, LEVEL_TILT, APPEAL, APPEAL_TILT, STEEPNESS, LEVEL_SPREAD, APPEAL_SPREAD = range(SHOP)

# List prices are taken to be about right until sales say otherwise. Nothing is assumed of a low appeal.
PRIOR_MEANS = Parameters(
    level=0,
    level_tilt=0,
    log_appeal=math.log(0.2),
    appeal_tilt=0,
    log_steepness=math.log(1.5),
    log_level_spread=math.log(0.35),
    log_appeal_spread=math.log(0.6),
)
PRIOR_SPREADS = Parameters(
    level=0.48,
    level_tilt=0.2,
    log_appeal=3,
    appeal_tilt=0.25,
    log_steepness=0.5,
    log_level_spread=0.6,
    log_appeal_spread=0.7,
)
_LEVEL_SHIFT_SPREAD, _APPEAL_SHIFT_SPREAD = 0.06, 0.15
_FREEDOM = 3  # of the priors that are Student's t: those of the shifts, the level and its tilt
# Few shops have a higher appeal, so where most viewers buy, prices are more likely too low than too high.
HIGH_APPEAL, _HIGH_APPEAL_SPREAD = math.log(0.6), 0.3

# A steeper curve would be one step among people's round values, with others beyond it. And with less spread
# of appeal, a listing that few want would be taken for one that is too dear.
_LOWEST = Parameters(
    level=-3,
    level_tilt=-2,
    log_appeal=-20,
    appeal_tilt=-2,
    log_steepness=math.log(0.2),
    log_level_spread=math.log(0.1),
    log_appeal_spread=math.log(0.45),
)
_HIGHEST = Parameters(
    level=3,
    level_tilt=2,
    log_appeal=2,
    appeal_tilt=2,
    log_steepness=math.log(4),
    log_level_spread=math.log(0.7),
    log_appeal_spread=math.log(3),
)
_WIDEST_LEVEL_SHIFT, _WIDEST_APPEAL_SHIFT = 1.5, 10

_GRID = Grid.of(13)
_MOST_STEPS, _LONGEST_STEP, _LAST_STEP = 8, 0.7, 0.02
# A spell that is more standard deviations off counts for less, and so does a listing with more own appeal.
_ODD_SPELL, _ODD_APPEAL = 3, 20


class Evidence(NamedTuple):
    """A log-likelihood of the unknowns, as a quadratic: its gradient at 0, and its information matrix."""

    gradient: Floats
    information: Floats


class Sample(NamedTuple):
    spells: Columns
    eras: Ints  # by spell
    dearness: Floats  # by listing
    tagging: Tagging
    weight: float  # of each view and sale
    # From the listings that were fitted before these.
    earlier: Evidence
    earlier_of_tags: Quadratic


class Fitted(NamedTuple):
    unknowns: Floats
    covariance: Floats
    evidence: Evidence  # of these and the earlier listings
    effects: Effects


class _Information(NamedTuple):
    matrix: Floats
    # By listing and unknown: what links its mean level, and its mean appeal, to that unknown.
    level_links: Floats
    appeal_links: Floats


class _Scores(NamedTuple):
    """The log-likelihood near the present unknowns, with the listings' own parts integrated out."""

    gradient: Floats
    information: _Information
    listings: Quadratic  # in each listing's mean level and appeal
    expected_sales: Floats  # by spell, times its weight


def _vector(parameters: Parameters, level_shift: float, appeal_shift: float, shifts: int) -> Floats:
    return np.concatenate((parameters, np.full(shifts, level_shift), np.full(shifts, appeal_shift)))


def _designs(sample: Sample, shifts: int) -> tuple[Floats, Floats]:
    """By spell and unknown: what a unit of it adds to the mean level, and to the log of the mean appeal."""
    dearness = sample.dearness[sample.spells.listings]
    is_shifted = sample.eras[:, None] <= np.arange(shifts)
    of_level, of_appeal = np.zeros((2, len(dearness), SHOP + 2 * shifts))
    of_level[:, LEVEL] = 1
    of_level[:, LEVEL_TILT] = dearness
    of_level[:, SHOP : SHOP + shifts] = is_shifted
    of_appeal[:, APPEAL] = 1
    of_appeal[:, APPEAL_TILT] = dearness
    of_appeal[:, SHOP + shifts :] = is_shifted
    return of_level, of_appeal


def fit(sample: Sample, unknowns: Floats, effects: Effects) -> Fitted:
    """From a first guess."""
    spells, tagging = sample.spells, sample.tagging
    shifts = (len(unknowns) - SHOP) // 2
    lowest = _vector(_LOWEST, -_WIDEST_LEVEL_SHIFT, -_WIDEST_APPEAL_SHIFT, shifts)
    highest = _vector(_HIGHEST, _WIDEST_LEVEL_SHIFT, _WIDEST_APPEAL_SHIFT, shifts)
    designs = _designs(sample, shifts)
    weights = np.full(len(spells.sales), sample.weight)

    for _ in range(_MOST_STEPS):
        # 1. Add up the evidence of these listings and the earlier ones, and the prior.
        scores = _scores(sample, designs, weights, unknowns, effects)
        evidence = Evidence(
            gradient=sample.earlier.gradient + scores.gradient + scores.information.matrix @ unknowns,
            information=sample.earlier.information + scores.information.matrix,
        )
        prior_gradient, prior_precisions = _prior(unknowns, shifts)
        gradient = evidence.gradient - evidence.information @ unknowns + prior_gradient
        precision = evidence.information + np.diag(prior_precisions)

        # 2. Move the unknowns that no bound holds.
        is_held = ((unknowns <= lowest) & (gradient < 0)) | ((unknowns >= highest) & (gradient > 0))
        step = np.linalg.solve(precision + np.diag(is_held * 1e12), gradient)
        length = np.abs(step).max()
        step *= _LONGEST_STEP / max(length, _LONGEST_STEP)
        unknowns = np.clip(unknowns + step, lowest, highest)

        # 3. Let the tags explain what that leaves.
        left = scores.listings._replace(
            level=scores.listings.level - scores.information.level_links @ step,
            appeal=scores.listings.appeal - scores.information.appeal_links @ step,
        )
        before, effects = effects, tags.improved(effects, tagging, left, sample.earlier_of_tags)

        # 4. Weigh the spells anew. On the scale of square roots, every count has a deviation of a half.
        deviations = 2 * np.abs(
            np.sqrt(spells.sales + 3 / 8) - np.sqrt(scores.expected_sales / weights + 3 / 8)
        )
        weights = sample.weight * (_ODD_SPELL / np.maximum(deviations, _ODD_SPELL)) ** 2

        if max(length, np.abs(effects.levels - before.levels).max(initial=0)) < _LAST_STEP:
            break
    return Fitted(unknowns, np.linalg.inv(precision).astype(float), evidence, effects)


def _prior(unknowns: Floats, shifts: int) -> tuple[Floats, Floats]:
    """The gradient of its log, and its precisions."""
    offsets = unknowns - _vector(PRIOR_MEANS, 0, 0, shifts)
    variances = _vector(PRIOR_SPREADS, _LEVEL_SHIFT_SPREAD, _APPEAL_SHIFT_SPREAD, shifts) ** 2
    squares = offsets**2 / variances
    student = [LEVEL, LEVEL_TILT]
    variances[student] *= (_FREEDOM + squares[student]) / (_FREEDOM + 1)
    # An era's two shifts share one scale. So when sales jump, the level is in doubt too, and trials grow.
    era_squares = squares[SHOP : SHOP + shifts] + squares[SHOP + shifts :]
    variances[SHOP:] *= np.tile((_FREEDOM + era_squares) / (_FREEDOM + 2), 2)
    precisions = 1 / variances
    gradient = -offsets * precisions
    excess = unknowns[APPEAL] - HIGH_APPEAL
    if excess > 0:
        gradient[APPEAL] -= excess / _HIGH_APPEAL_SPREAD**2
        precisions[APPEAL] += 1 / _HIGH_APPEAL_SPREAD**2
    return gradient, precisions


def _scores(
    sample: Sample, designs: tuple[Floats, Floats], weights: Floats, unknowns: Floats, effects: Effects
) -> _Scores:
    spells, listings = sample.spells, sample.spells.listings
    of_level, of_appeal = designs
    parameters = Parameters(*unknowns[:SHOP])
    slope = parameters.slope

    def by_listing(of_spells: Floats) -> Floats:
        return np.add.reduceat(of_spells, spells.firsts)

    # What each spell should have sold, given all of its listing's spells.
    levels = of_level @ unknowns + sample.tagging.by_listing(effects.levels)[listings]
    log_appeals = of_appeal @ unknowns + sample.tagging.by_listing(effects.appeals)[listings]
    gaps = spells.log_prices - levels
    wanting = weights * spells.views * np.exp(log_appeals)
    sales = weights * spells.sales
    own = posterior(gaps, wanting, sales, spells.firsts, parameters, _GRID)
    appeals = own.chances * own.shapes / own.rates
    expected_by_point = wanting[:, None] * own.willing * appeals[listings]
    expected = expected_by_point.sum(axis=1)
    trust = _ODD_APPEAL / np.maximum(appeals.sum(axis=1), _ODD_APPEAL)  # by listing
    surprises = (sales - expected) * trust[listings]

    # How the log of the average listing's sales moves with its level, and so with each unknown.
    grid_weights = np.exp(_GRID.log_weights)
    elasticities = slope * (1 - own.willing**2 @ grid_weights / (own.willing @ grid_weights))
    design = of_level * elasticities[:, None] + of_appeal
    design[:, STEEPNESS] = elasticities / slope * (1 - (slope - 1) * gaps)
    gradient = surprises @ design

    surprises_by_point = sales[:, None] * own.chances[listings] - expected_by_point
    own_level_scores = by_listing((surprises_by_point * (1 - own.willing)) @ _GRID.points)
    gradient[LEVEL_SPREAD] = slope * parameters.level_spread * (trust @ own_level_scores)
    gradient[APPEAL_SPREAD] = trust @ _appeal_spread_scores(own, parameters.appeal_shape)

    information = _information(design, elasticities, expected, spells.firsts, parameters)
    each = Quadratic(
        level=by_listing(surprises * elasticities),
        appeal=by_listing(surprises),
        level_level=information.level_links[:, LEVEL],
        level_appeal=information.level_links[:, APPEAL],
        appeal_appeal=information.appeal_links[:, APPEAL],
    )
    return _Scores(gradient, information, each, expected)


def _information(
    design: Floats, elasticities: Floats, expected: Floats, firsts: Ints, parameters: Parameters
) -> _Information:
    """A Poisson regression's, less what the listings' own parts take up. Those count as normal here."""

    def by_listing(of_spells: Floats) -> Floats:
        return np.add.reduceat(of_spells, firsts)

    # Each listing's own level and appeal are a regression of two unknowns, which is solved for every column.
    weighted = expected[:, None] * design
    level_sums, appeal_sums = by_listing(weighted * elasticities[:, None]), by_listing(weighted)
    level_precision, appeal_precision = parameters.level_spread**-2, parameters.appeal_shape
    level_level = by_listing(expected * elasticities**2)[:, None] + level_precision
    level_appeal = by_listing(expected * elasticities)[:, None]
    appeal_appeal = by_listing(expected)[:, None] + appeal_precision
    determinants = level_level * appeal_appeal - level_appeal**2
    level_taken = (appeal_appeal * level_sums - level_appeal * appeal_sums) / determinants
    appeal_taken = (level_level * appeal_sums - level_appeal * level_sums) / determinants
    matrix = design.T @ weighted - level_sums.T @ level_taken - appeal_sums.T @ appeal_taken

    # The two spreads have the information of a normal distribution's variances.
    shared = 2 * (level_taken[:, APPEAL] @ appeal_taken[:, LEVEL])
    matrix[LEVEL_SPREAD, APPEAL_SPREAD] = matrix[APPEAL_SPREAD, LEVEL_SPREAD] = shared
    matrix[LEVEL_SPREAD, LEVEL_SPREAD] = 2 * (level_taken[:, LEVEL] ** 2).sum()
    matrix[APPEAL_SPREAD, APPEAL_SPREAD] = 2 * (appeal_taken[:, APPEAL] ** 2).sum()
    return _Information(matrix, level_precision * level_taken, appeal_precision * appeal_taken)


def _appeal_spread_scores(own: Posterior, prior_shape: float) -> Floats:
    """By listing: the derivative in the log of that spread."""
    mean_appeals = (own.chances * own.shapes / own.rates).sum(axis=1)
    mean_log_appeals = _digamma(own.shapes[:, 0]) - (own.chances * np.log(own.rates)).sum(axis=1)
    at_prior = _digamma(np.array(prior_shape)) - math.log(prior_shape) - 1
    scores: Floats = -2 * prior_shape * (mean_log_appeals - mean_appeals - at_prior)
    return scores


def _digamma(x: Floats) -> Floats:
    """To within 0.001."""
    values: Floats = np.log(x + 1.5) + 1 / (24 * (x + 1.5) ** 2) - 1 / x - 1 / (x + 1)
    return values
