"""From a shop's listings to a `Fit`. Nothing here changes what it is given.

A *pass* goes through the listings in the order of their ids, a portion at a time, so that no event takes
long. Each portion's evidence is added to that of those before it. Time is cut into *eras* where passes
begin; old eras are joined, so that there are only a few.
"""

import math

import numpy as np
from msgspec import Struct, structs

from ...kernel.compiler import Floats
from ...shop.listings import Listings, OnSale
from . import scoring
from .fit import Fit, Tag
from .model import Dearness, Parameters, count_weight
from .reports import Reports
from .scoring import (
    APPEAL,
    HIGH_APPEAL,
    LEVEL,
    LEVEL_TILT,
    PRIOR_MEANS,
    SHOP,
    Evidence,
    Fitted,
    Sample,
)
from .spells import Columns, Spells, believable_views, columns_of, count_of, usual_rate
from .tags import Effects, Quadratic, Tagging

PORTION_LISTINGS, PORTION_SPELLS = 1200, 6000
_KEPT_ERAS = 12
_KEPT_TAGS = 50_000  # those with most evidence
_SAMPLED = 256  # list prices, and viewers
_WILLING_AT_BEST = 0.6  # about, for a first guess at the appeal
_FEW_DECLINE = 0.25  # for each sale: about as many as log in to buy, and then do not
_CLEAR_LEAD = 10  # in sales
_NEW_TAG = Tag()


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
        seq=seq,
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
    some_decline = sum(each.declined for each in tallies) > _FEW_DECLINE * sum(
        each.bought for each in tallies
    )
    return some_decline and reports.viewed_lead > -_CLEAR_LEAD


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


def _by_era(shifts: Floats) -> list[float]:
    """The inverse of what `_unknowns` does: each era has its own shift and all the later ones."""
    return [float(shifts[era:].sum()) for era in range(len(shifts) + 1)]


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
    fit = _with_viewers(under_way.fit, portion)
    last_id = portion[-1].id if portion else ""
    return structs.replace(under_way, fit=fit, last_id=last_id), len(portion) == len(page)


def _with_viewers(fit: Fit, portion: list[OnSale]) -> Fit:
    """One portion stands for the shop here."""
    tallies = [tally for listing in portion for tally in listing.tallies]
    unable = sum([tally.unable for tally in tallies])
    declined = sum([tally.declined for tally in tallies])
    named = unable + declined + sum([tally.bought for tally in tallies])
    has_views = bool(unable or declined) or any(tally.anonymous for tally in tallies)
    return structs.replace(
        fit,
        unable_share=unable / named if named else fit.unable_share,
        viewer_rows=_some_viewers(portion) or fit.viewer_rows,
        has_views=fit.has_views or has_views,
    )


def _with_portion(under_way: Pass, listings: list[OnSale], spells: Columns, last: Fit | None) -> Pass:
    so_far = under_way.fit
    sales = so_far.sales + spells.sales.sum()
    for _ in range(6):  # the rate and the views that are believable at it depend on each other
        rate = usual_rate(sales, so_far.views + spells.views.sum())
        spells = spells._replace(views=believable_views(spells, rate))

    names, tagging = _tagging(listings)
    effects = _effects_so_far(names, so_far, last)
    sample = Sample(
        spells=spells,
        eras=np.searchsorted(so_far.era_seqs, spells.seqs, "right") - 1,
        dearness=np.array([so_far.dearness.of(listing.list_price_micros) for listing in listings]),
        tagging=tagging,
        weight=count_weight(rate),
        earlier=Evidence(np.array(under_way.gradient), np.array(under_way.information)),
        earlier_of_tags=effects.evidence,
    )

    unknowns = _unknowns(so_far)
    if not so_far.listings and not (last and last.listings):
        unknowns = _first_guess(sample, unknowns, rate)
    fitted = scoring.fit(sample, unknowns, effects)
    level_shifts, appeal_shifts = np.split(fitted.unknowns[SHOP:], 2)
    fit = structs.replace(
        so_far,
        parameters=Parameters(*fitted.unknowns[:SHOP].tolist()),
        era_levels=_by_era(level_shifts),
        era_appeals=_by_era(appeal_shifts),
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


def _first_guess(sample: Sample, unknowns: Floats, rate: float) -> Floats:
    """A fit without tags. Or they would explain, each on little evidence, what holds for the whole shop."""
    unknowns[APPEAL] = min(math.log(rate / _WILLING_AT_BEST), HIGH_APPEAL)
    none, zeros = np.zeros(0, np.int64), np.zeros(0)
    untagged = Tagging(listings=none, tags=none, places=none, listing_count=sample.tagging.listing_count)
    no_effects = Effects(zeros, zeros, zeros, sample.earlier_of_tags)
    return scoring.fit(sample._replace(tagging=untagged), unknowns, no_effects).unknowns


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


def _effects_so_far(names: list[str], so_far: Fit, last: Fit | None) -> Effects:
    """With this pass's evidence. For a tag that it has not met yet, the last fit gives the first guess."""
    last_tags = last.tags if last else {}
    guesses = [so_far.tags.get(name) or last_tags.get(name, _NEW_TAG) for name in names]
    rows = [so_far.tags.get(name, _NEW_TAG).evidence for name in names]
    columns = np.array(rows, float).reshape(-1, len(Quadratic._fields)).T
    return Effects(
        levels=np.array([tag.level for tag in guesses], float),
        appeals=np.array([tag.appeal for tag in guesses], float),
        level_variances=np.array([tag.level_variance for tag in guesses], float),
        evidence=Quadratic(*columns),
    )


def _with_tags(tags: dict[str, Tag], names: list[str], fitted: Fitted) -> dict[str, Tag]:
    levels, appeals, variances, evidence = fitted.effects
    evidence_by_tag = zip(*(column.tolist() for column in evidence), strict=True)
    fresh = map(Tag, levels.tolist(), appeals.tolist(), variances.tolist(), evidence_by_tag)
    tags = tags | dict(zip(names, fresh, strict=True))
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
