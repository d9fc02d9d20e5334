"""What the console's views show. These routes belong to its page: they are no API, and may change."""

import time
from collections.abc import Sequence
from decimal import Decimal

import orjson
from starlette.responses import Response

from datapricer import Totals
from datapricer.browsing import LAST_SEQ, Selection

from ..replaying.summary import total
from .api import buyer_of, explained, supposed, totals_of
from .replies import json_reply
from .site import Call, Operation

_PRICES, _REJECTIONS, _ROWS, _TOPICS = 10, 6, 25, 1000


async def session(call: Call) -> Response:
    site, access = call.site, call.access
    names = sorted(access.markets) or await site.engine.markets()
    return json_reply(
        {"role": access.role, "markets": names, "read_only": site.read_only, "notice": site.notice}
    )


def _expected(totals: Totals) -> Decimal:
    """What the revenue would be if every reported dataset had earned what was expected of it."""
    return total([totals.revenue, totals.refunded, totals.purchased.copy_negate(), totals.expected_revenue])


def _lines(trend: Sequence[Totals]) -> dict[str, list[float | None]]:
    """Floats are exact enough to draw."""
    learned = [each.beliefs if each.beliefs and each.beliefs.datasets else None for each in trend]
    return {
        "datasets": [each.datasets for each in trend],
        "revenue": [float(each.revenue) for each in trend],
        "expected": [float(_expected(each)) for each in trend],
        "residual": [float(each.residual) for each in trend],
        "held": [float(each.held) for each in trend],
        "bias": [beliefs.bias if beliefs else None for beliefs in learned],
        "looking": [beliefs.looking if beliefs else None for beliefs in learned],
    }


async def glance(call: Call) -> Response:
    browser, market = call.site.browser, call.market
    trend, covered = await browser.trend(market)
    _, prices = await browser.prices(Selection(market, ("dataset",), LAST_SEQ, _PRICES, backwards=True))
    totals, refusals = await totals_of(call), await browser.refusals(market, _REJECTIONS)
    findings = [each for each in (totals.beliefs, totals.shop_beliefs, totals.uplift) if each]
    return json_reply(
        {
            "totals": totals,
            "expected": _expected(totals),
            "assumed": total([_expected(totals), totals.expected_revenue.copy_negate()]),
            "learned": [str(finding) for finding in findings],
            "warnings": [finding.warning for finding in findings if finding.warning],
            "trend": _lines([*trend, totals] if covered == 1 else trend),
            "covered": covered,
            "prices": list(map(orjson.Fragment, prices)),
            "rejections": [
                {"id": each.id, "message": each.message, "age_s": time.time() - each.time_s}
                for each in refusals
            ],
        }
    )


async def dataset(call: Call) -> Response:
    return json_reply(await explained(call, to_show=True))


async def buyer(call: Call) -> Response:
    browser, market, id = call.site.browser, call.market, call.id
    found = await buyer_of(call)
    holds = await browser.holds(market, id, _ROWS + 1)
    before = call.number("cursor", LAST_SEQ, range(LAST_SEQ))
    charges, top_ups, covered = await browser.buyer_past(market, id, before, _ROWS + 1)
    return json_reply(
        {
            "buyer": found,
            "holds": [{"dataset": dataset, "amount": amount} for dataset, amount in holds[:_ROWS]],
            "more_holds": len(holds) > _ROWS,
            "charges": [charge._asdict() for charge in charges[:_ROWS]],
            "next": str(charges[_ROWS - 1].seq) if len(charges) > _ROWS else None,
            "top_ups": [top_up._asdict() for top_up in top_ups[:_ROWS]],
            "more_top_ups": len(top_ups) > _ROWS,
            "covered": covered,
        }
    )


async def topics(call: Call) -> Response:
    return json_reply({"topics": sorted(await call.site.browser.topics(call.market, _TOPICS))})


async def preview(call: Call) -> Response:
    quote, payments, curve = await call.site.browser.preview(supposed(call), call.market, _ROWS)
    return json_reply({"quote": quote, "payments": payments, "curve": curve})


OPERATIONS = [
    Operation("GET", "/session", session, "reader"),
    Operation("GET", "/{market}/glance", glance),
    Operation("GET", "/{market}/datasets/{id}", dataset),
    Operation("GET", "/{market}/buyers/{id}", buyer),
    Operation("GET", "/{market}/topics", topics),
    Operation("POST", "/{market}/preview", preview),
]
