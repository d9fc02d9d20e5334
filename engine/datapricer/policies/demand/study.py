"""When the model is fitted, and to which listings. Nothing here changes what it is given.

A *pass* goes through the listings in the order of their ids, a portion at a time, so that no event takes
long. Each portion's evidence is added to that of those before it. A shop of a few thousand listings is one
portion. Time is cut into *eras* where passes begin; old eras are joined, so that there are only a few.
"""

import math
from bisect import bisect_right
from functools import cached_property

import numpy as np
from msgspec import Struct, structs

from ...kernel.compiler import Floats, Ints
from ...shop.listings import Listings, OnSale
from . import fitting
from .fitting import (
    HIGH_APPEAL,
    LEVEL,
    LEVEL_TILT,
    PRIOR_MEANS,
    PRIOR_SPREADS,
    SHOP,
    Evidence,
    Fitted,
    Sample,
)
from .model import Dearness, Parameters, count_weight
from .reports import Reports
from .spells import Columns, Spells, believable_views, columns_of, count_of, usual_rate
from .tags import Effects, Quadratic, Tagging

PORTION_LISTINGS, PORTION_SPELLS = 1200, 6000
_KEPT_ERAS = 12
_KEPT_TAGS = 50_000  # those with most evidence
_SAMPLED = 256  # list prices, and viewers


class Tag(Struct, array_like=True, gc=False):
    level: float = 0
    appeal: float = 0
    evidence: tuple[float, ...] = (0,) * len(Quadratic._fields)


_NEW_TAG = Tag()


class Fit(Struct, dict=True):
    """The outcome of a pass, or of its portions so far."""

    era_seqs: list[int]  # at which each era began
    dearness: Dearness
    parameters: Parameters
    # By era: how far level and log appeal stood above their present values.
    era_levels: list[float]
    era_appeals: list[float]
    level_variance: float = PRIOR_SPREADS.level**2
    tilt_variance: float = PRIOR_SPREADS.level_tilt**2
    tags: dict[str, Tag] = {}
    viewer_rows: list[int] = []  # a sample, in which a buyer counts as often as she looks
    listings: int = 0
    spells: int = 0
    views: float = 0
    sales: float = 0
    unable_share: float = 0  # of the viewers: those who could not have paid
    named_only: bool = False  # whether views with no buyer are left out
    has_views: bool = False  # other than those that purchases imply

    @property
    def rate(self) -> float:
        return usual_rate(self.sales, self.views)

    @cached_property
    def era_arrays(self) -> tuple[Ints, Floats, Floats]:
        seqs = np.array(self.era_seqs, np.int64)
        return seqs, np.array(self.era_levels, float), np.array(self.era_appeals, float)

    @cached_property
    def viewer_array(self) -> Ints:
        return np.array(self.viewer_rows, np.int64)

    def era_of(self, seq: int) -> int:
        return bisect_right(self.era_seqs, seq) - 1


class Pass(Struct):
    """One that is under way."""

    fit: Fit
    last_id: str = ""
    gradient: list[float] = []  # these two are its `Evidence`
    information: list[list[float]] = []


def new_pass(listings: Listings, last: Fit | None, reports: Reports, seq: int) -> Pass:
    """At the event `seq`. The `last` fit is its first guess."""
    era_seqs = _fewer_eras(sorted({0, reports.seq, *(last.era_seqs if last else ())}), seq)
    sample = listings.sample(_SAMPLED)
    list_prices = [listing.list_price_micros for listing in sample]
    fit = Fit(
        era_seqs=era_seqs,
        dearness=Dearness.among(list_prices or [1]),
        parameters=last.parameters if last else PRIOR_MEANS,
        era_levels=[last.era_levels[last.era_of(each)] if last else 0 for each in era_seqs],
        era_appeals=[last.era_appeals[last.era_of(each)] if last else 0 for each in era_seqs],
        named_only=_named_views_suffice(sample, reports),
        has_views=reports.views > 0 or bool(last and last.has_views),
    )
    unknowns = len(_unknowns(fit))
    return Pass(fit, gradient=[0.0] * unknowns, information=np.zeros((unknowns, unknowns)).tolist())


def _named_views_suffice(sample: list[OnSale], reports: Reports) -> bool:
    """Where most buyers view by name before they buy, the other views add little but crawlers.

    Until enough sales have shown whether they do, it goes by whether some view by name and do not buy.
    """
    tallies = [tally for listing in sample for tally in listing.tallies]
    some_decline = 4 * sum(tally.declined for tally in tallies) > sum(tally.bought for tally in tallies)
    return some_decline and reports.viewed_lead > -10


def _fewer_eras(era_seqs: list[int], now: int) -> list[int]:
    """It joins the two that are shortest for their age. The first and the last stay as they are."""
    if len(era_seqs) <= _KEPT_ERAS:
        return era_seqs

    def length_for_age(era: int) -> float:
        return (era_seqs[era + 1] - era_seqs[era - 1]) / (now - era_seqs[era - 1])

    joined = min(range(2, len(era_seqs) - 1), key=length_for_age)
    return era_seqs[:joined] + era_seqs[joined + 1 :]


def _unknowns(fit: Fit) -> Floats:
    return np.concatenate((fit.parameters, -np.diff(fit.era_levels), -np.diff(fit.era_appeals)))


def next_portion(under_way: Pass, listings: Listings, spells: Spells, last: Fit | None) -> tuple[Pass, bool]:
    """The pass after one more portion, and whether that was its last."""
    page = listings.page(under_way.last_id, PORTION_LISTINGS + 1)
    portion: list[OnSale] = []
    seen: list[OnSale] = []  # those that have spells
    seen_spells = []
    spell_count = 0
    for listing in page[:PORTION_LISTINGS]:
        portion.append(listing)
        if own := spells.of(listing):
            seen.append(listing)
            seen_spells.append(own)
            spell_count += count_of(own)
        if spell_count >= PORTION_SPELLS:
            break

    if seen:
        list_prices = [listing.list_price_micros for listing in seen]
        columns = columns_of(seen_spells, list_prices, named_only=under_way.fit.named_only)
        under_way = _with_portion(under_way, seen, columns, last)
    tallies = [tally for listing in portion for tally in listing.tallies]
    unable = sum([tally.unable for tally in tallies])
    declined = sum([tally.declined for tally in tallies])
    named = unable + declined + sum([tally.bought for tally in tallies])
    has_views = bool(unable or declined) or any(tally.anonymous for tally in tallies)
    fit = structs.replace(
        under_way.fit,
        unable_share=unable / named if named else under_way.fit.unable_share,
        viewer_rows=_some_viewers(portion) or under_way.fit.viewer_rows,
        has_views=under_way.fit.has_views or has_views,
    )
    last_id = portion[-1].id if portion else ""
    return structs.replace(under_way, fit=fit, last_id=last_id), len(portion) == len(page)


def _with_portion(under_way: Pass, listings: list[OnSale], spells: Columns, last: Fit | None) -> Pass:
    so_far = under_way.fit
    sales = so_far.sales + spells.sales.sum()
    for _ in range(6):  # the rate and the views that are believable at it depend on each other
        rate = usual_rate(sales, so_far.views + spells.views.sum())
        spells = spells._replace(views=believable_views(spells, rate))

    names, tagging = _tagging(listings)
    known_tags = last.tags if last else {}
    guesses = [so_far.tags.get(name) or known_tags.get(name, _NEW_TAG) for name in names]
    earlier_rows = [so_far.tags.get(name, _NEW_TAG).evidence for name in names]
    earlier_of_tags = Quadratic(*np.array(earlier_rows, float).reshape(-1, len(Quadratic._fields)).T)
    effects = Effects(
        levels=np.array([tag.level for tag in guesses], float),
        appeals=np.array([tag.appeal for tag in guesses], float),
        evidence=earlier_of_tags,
    )
    unknowns = _unknowns(so_far)
    if not so_far.listings and not (last and last.listings):
        unknowns[fitting.APPEAL] = min(
            math.log(rate / 0.6), HIGH_APPEAL
        )  # at its best price, 0.6 are willing
    sample = Sample(
        spells=spells,
        eras=np.searchsorted(so_far.era_seqs, spells.seqs, "right") - 1,
        dearness=np.array([so_far.dearness.of(listing.list_price_micros) for listing in listings]),
        tagging=tagging,
        weight=count_weight(rate),
        earlier=Evidence(np.array(under_way.gradient), np.array(under_way.information)),
        earlier_of_tags=earlier_of_tags,
    )

    fitted = fitting.fit(sample, unknowns, effects)
    level_shifts, appeal_shifts = np.split(fitted.unknowns[SHOP:], 2)
    fit = structs.replace(
        so_far,
        parameters=Parameters(*fitted.unknowns[:SHOP].tolist()),
        era_levels=[*level_shifts[::-1].cumsum()[::-1].tolist(), 0.0],
        era_appeals=[*appeal_shifts[::-1].cumsum()[::-1].tolist(), 0.0],
        level_variance=fitted.covariance.item(LEVEL, LEVEL),
        tilt_variance=fitted.covariance.item(LEVEL_TILT, LEVEL_TILT),
        tags=_with_tags(so_far.tags, names, fitted),
        listings=so_far.listings + len(listings),
        spells=so_far.spells + len(spells.sales),
        views=so_far.views + float(spells.views.sum()),
        sales=float(sales),
    )
    gradient, information = fitted.evidence
    return Pass(fit, gradient=gradient.tolist(), information=information.tolist())


def _tagging(listings: list[OnSale]) -> tuple[list[str], Tagging]:
    """The tags' names by number, and who has which."""
    numbers: dict[str, int] = {}
    owners, tags, places = [], [], []
    for owner, listing in enumerate(listings):
        for place, name in enumerate(listing.tags):
            if name not in numbers:
                numbers[name] = len(numbers)
                places.append(place)
            owners.append(owner)
            tags.append(numbers[name])
    tagging = Tagging(
        listings=np.array(owners, np.int64),
        tags=np.array(tags, np.int64),
        places=np.array(places, np.int64),
        listing_count=len(listings),
    )
    return list(numbers), tagging


def _with_tags(tags: dict[str, Tag], names: list[str], fitted: Fitted) -> dict[str, Tag]:
    levels, appeals, evidence = fitted.effects
    evidence_by_tag = zip(*(column.tolist() for column in evidence), strict=True)
    tags = tags | dict(zip(names, map(Tag, levels.tolist(), appeals.tolist(), evidence_by_tag), strict=True))
    if len(tags) <= _KEPT_TAGS:
        return tags
    ranked = sorted(tags, key=lambda name: -tags[name].evidence[-1])
    return {name: tags[name] for name in ranked[: _KEPT_TAGS // 2]}


def _some_viewers(listings: list[OnSale]) -> list[int]:
    """Evenly spaced among all their sightings."""
    step = sum(len(listing.sightings) for listing in listings) // _SAMPLED + 1
    rows: list[int] = []
    start = 0
    for listing in listings:
        if start < len(listing.sightings):
            rows += listing.viewer_rows(start, step).tolist()
        start = (start - len(listing.sightings)) % step
    return rows
