"""What tags add to their listings' levels and appeals.

Both effects are normal with mean 0. Their two spreads are learned together for all tags that stand first in a
listing, for all that stand second, and so on, since those are as a rule of one kind, such as sellers. So tags
that mean nothing shrink to nothing, and tags that are only popular are not taken for ones that are too cheap.
"""

from typing import NamedTuple

import numpy as np

from ...kernel.compiler import Floats, Ints

# The pairs of spreads that are tried.
_LEVEL_SPREADS, _APPEAL_SPREADS = (
    spreads.ravel()
    for spreads in np.meshgrid([0.01, 0.05, 0.1, 0.18, 0.3, 0.45, 0.7], [0.01, 0.1, 0.2, 0.35, 0.6, 1.0])
)
_LOG_PRIOR = -5.0 * (_LEVEL_SPREADS > 0.01) - 5.0 * (_APPEAL_SPREADS > 0.01)  # most tags mean nothing
_ROUNDS = 4
_TAGS_FOR_SPREADS = 500


class Quadratic(NamedTuple):
    """Log-likelihoods near (level, appeal) = 0, each as its gradient and its information matrix."""

    level: Floats
    appeal: Floats
    level_level: Floats
    level_appeal: Floats
    appeal_appeal: Floats

    def seen_from(self, levels: Floats, appeals: Floats) -> "Quadratic":
        """The same, with that point as the new 0."""
        return self._replace(
            level=self.level - self.level_level * levels - self.level_appeal * appeals,
            appeal=self.appeal - self.level_appeal * levels - self.appeal_appeal * appeals,
        )


class Tagging(NamedTuple):
    """Which listing has which tag, as pairs of their numbers."""

    listings: Ints
    tags: Ints
    places: Ints  # by tag: where it stands among the tags of the first listing that has it
    listing_count: int

    def by_listing(self, of_tags: Floats) -> Floats:
        """Sums over each listing's tags."""
        return np.bincount(self.listings, of_tags[self.tags], self.listing_count).astype(float)

    def by_tag(self, of_listings: Floats) -> Floats:
        return np.bincount(self.tags, of_listings[self.listings], len(self.places)).astype(float)


class Effects(NamedTuple):
    """By tag."""

    levels: Floats
    appeals: Floats
    level_variances: Floats
    evidence: Quadratic  # that they rest on


def improved(effects: Effects, tagging: Tagging, listings: Quadratic, earlier: Quadratic) -> Effects:
    """`listings` is around the present effects. `earlier` is the tags' evidence from other listings."""
    if not len(tagging.places):
        return effects
    # A listing's tags all move at once to explain the same sales, so each goes only its part of the way.
    stride = 1 / np.bincount(tagging.listings).max()
    levels, appeals, variances, evidence = effects
    for _ in range(_ROUNDS):
        summed = Quadratic(*map(tagging.by_tag, listings)).seen_from(-levels, -appeals)
        evidence = Quadratic(*map(np.add, summed, earlier))
        best_levels, best_appeals, variances = _posterior(evidence, tagging.places)
        level_steps = stride * np.clip(best_levels - levels, -1, 1)
        appeal_steps = stride * np.clip(best_appeals - appeals, -1, 1)
        levels = np.clip(levels + level_steps, -2, 2)
        appeals = np.clip(appeals + appeal_steps, -4, 4)
        listings = listings.seen_from(tagging.by_listing(level_steps), tagging.by_listing(appeal_steps))
    return Effects(levels, appeals, variances, evidence)


def _posterior(evidence: Quadratic, places: Ints) -> tuple[Floats, Floats, Floats]:
    """The means of levels and appeals, and the variances of the levels."""
    level_spreads, appeal_spreads = np.zeros((2, len(places)))
    for place in range(places.max() + 1):
        [tags] = np.nonzero(places == place)
        some_tags = tags[:: len(tags) // _TAGS_FOR_SPREADS + 1]
        chances = _chances_of_spreads(Quadratic(*(column[some_tags, None] for column in evidence)))
        level_spreads[tags] = chances @ _LEVEL_SPREADS
        appeal_spreads[tags] = chances @ _APPEAL_SPREADS
    levels, appeals, determinants = _solved(evidence, level_spreads, appeal_spreads)
    return levels, appeals, (evidence.appeal_appeal + appeal_spreads**-2.0) / determinants


def _chances_of_spreads(evidence: Quadratic) -> Floats:
    """Of each pair. The evidence has a row for each tag."""
    levels, appeals, determinants = _solved(evidence, _LEVEL_SPREADS, _APPEAL_SPREADS)
    explained = levels * evidence.level + appeals * evidence.appeal
    penalties = np.log(determinants * (_LEVEL_SPREADS * _APPEAL_SPREADS) ** 2)
    log_chances = _LOG_PRIOR + (explained - penalties).sum(axis=0) / 2
    chances: Floats = np.exp(log_chances - log_chances.max())
    chances /= chances.sum()
    return chances


def _solved(
    evidence: Quadratic, level_spread: Floats, appeal_spread: Floats
) -> tuple[Floats, Floats, Floats]:
    """The most likely levels and appeals given these spreads, and the determinants of their precisions."""
    level_level = evidence.level_level + level_spread**-2.0
    appeal_appeal = evidence.appeal_appeal + appeal_spread**-2.0
    determinants = level_level * appeal_appeal - evidence.level_appeal**2
    levels = (appeal_appeal * evidence.level - evidence.level_appeal * evidence.appeal) / determinants
    appeals = (level_level * evidence.appeal - evidence.level_appeal * evidence.level) / determinants
    return levels, appeals, determinants
