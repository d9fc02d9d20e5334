"""Who is signed in, and a market at a glance."""

import time
from decimal import Decimal
from itertools import pairwise

import orjson
from starlette.responses import Response

from datapricer import Decision, Totals, read_answer
from datapricer.browsing import Point, Refusal
from datapricer.events import to_decimal
from datapricer.managing import Manager

from ...replaying.summary import total
from ..replies import json_reply
from ..site import Call

_PRICES = 10
_SLIGHT = 0.02  # a share of a chart's height, by which a low or a high is not worth drawing


def _rejections(refusals: list[Refusal]) -> list[dict[str, object]]:
    return [
        {"market": each.market, "id": each.id, "message": each.message, "age_s": time.time() - each.time_s}
        for each in refusals
    ]


async def session(call: Call) -> Response:
    site, access = call.site, call.access
    names = sorted(access.markets) or await site.engine.markets()
    is_waiting = not names and access.role == "operator"
    refusals = await site.browser.latest_refusals(access.covers) if is_waiting else []
    return json_reply(
        {
            "role": access.role,
            "markets": names,
            "read_only": site.read_only,
            "notice": site.notice,
            "rejections": _rejections(refusals),
        }
    )


def _expected(totals: Totals) -> Decimal:
    """What the revenue would be if every reported dataset had earned what was expected of it."""
    return total([totals.revenue, totals.refunded, totals.purchased.copy_negate(), totals.expected_revenue])


def _across(trend: list[Point]) -> tuple[str, list[Point], list[float]]:
    """What the charts run over, the points that have a place there, and those places."""
    dated = [each for each in trend if each.time_s]
    if 2 * len(dated) >= len(trend) and len({each.time_s for each in dated}) > 1:
        return "dates", dated, [each.time_s or 0 for each in dated]
    if trend and trend[-1].totals.listings:
        return "purchases", trend, [each.totals.purchases for each in trend]
    return "datasets", trend, [each.totals.datasets for each in trend]


def _budgets(trend: list[Point], places: list[float]) -> dict[str, list[float]]:
    """The line goes through a low or a high that lies between two points, or it would hide whole periods."""
    drawn = [(places[0], trend[0].left_micros)] if trend else []
    slight_micros = _SLIGHT * max((each.high_micros for each in trend), default=0)
    for (before, start), (after, end) in pairwise(zip(trend, places, strict=True)):
        ends_micros = before.left_micros, after.left_micros
        middle = (start + end) / 2
        if after.low_micros < min(ends_micros) - slight_micros:
            drawn.append((middle, after.low_micros))
        if after.high_micros > max(ends_micros) + slight_micros:
            drawn.append((middle, after.high_micros))
        drawn.append((end, after.left_micros))
    return {"x": [place for place, _ in drawn], "y": [float(to_decimal(micros)) for _, micros in drawn]}


def _lines(trend: list[Point]) -> dict[str, object]:
    """Floats are exact enough to draw."""
    across, points, places = _across(trend)
    totals = [each.totals for each in points]
    learned = [each.beliefs if each.beliefs and each.beliefs.datasets else None for each in totals]
    return {
        "across": across,
        "x": places,
        "revenue": [float(each.revenue) for each in totals],
        "expected": [float(_expected(each)) for each in totals],
        "budgets": _budgets(points, places),
        "held": [float(each.held) for each in totals],
        "bias": [beliefs.bias if beliefs else None for beliefs in learned],
        "looking": [beliefs.looking if beliefs else None for beliefs in learned],
    }


async def glance(call: Call) -> Response:
    browser, market = call.site.browser, call.market
    trend, covered = await browser.trend(market)
    totals, budgets, refusals = await browser.glance(market)
    prices = await browser.latest_prices(market, _PRICES)
    decisions = [each for each in map(read_answer, prices) if isinstance(each, Decision)]
    titles = await Manager(browser, market).titles([each.dataset or each.id for each in decisions])
    beliefs = [each for each in (totals.beliefs, totals.shop_beliefs) if each]
    findings = [*beliefs, totals.uplift] if totals.uplift else beliefs
    return json_reply(
        {
            "totals": totals,
            "budgets": budgets._asdict(),
            "expected": _expected(totals),
            "assumed": total([_expected(totals), totals.expected_revenue.copy_negate()]),
            "learned": list(map(str, beliefs)),
            "warnings": [finding.warning for finding in findings if finding.warning],
            "trend": _lines(trend),
            "covered": covered,
            "prices": list(map(orjson.Fragment, prices)),
            "titles": list(titles.items()),
            "rejections": _rejections(refusals),
        }
    )
