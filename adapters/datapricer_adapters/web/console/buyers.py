"""One buyer: her statement and her holds."""

from starlette.responses import Response

from datapricer.browsing import LAST_SEQ
from datapricer.managing import Manager

from ..api import buyer_of
from ..replies import json_reply
from ..site import Call

_ROWS = 25


async def buyer(call: Call) -> Response:
    browser, market, id = call.site.browser, call.market, call.id
    found = await buyer_of(call)
    before = call.number("cursor", LAST_SEQ, range(LAST_SEQ))
    period, lines, covered = await browser.buyer_past(market, id, before, _ROWS + 1)
    start = call.number("holds", 0, range(2**31))
    holds = await browser.holds(market, id, slice(start, start + _ROWS + 1))
    bought = [line.subject for line in lines if line.type == "purchase" and line.subject]
    titles = await Manager(browser, market).titles(bought)
    return json_reply(
        {
            "buyer": found,
            "period": period,
            "lines": lines[:_ROWS],
            "titles": list(titles.items()),
            "next": str(lines[_ROWS - 1].seq) if len(lines) > _ROWS else None,
            "holds": [{"dataset": dataset, "amount": amount} for dataset, amount in holds[:_ROWS]],
            "next_holds": str(start + _ROWS) if len(holds) > _ROWS else None,
            "covered": covered,
        }
    )
