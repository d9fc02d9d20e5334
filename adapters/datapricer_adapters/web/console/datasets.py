"""One dataset: its prices over time, and why it has this one."""

from starlette.responses import Response

from datapricer.managing import Manager, title_in

from ..api import explained, explanation_page
from ..replies import json_reply
from ..site import Call

_PRICES = 200  # the latest


async def dataset(call: Call) -> Response:
    manager = Manager(call.site.browser, call.market)
    found = await explained(call, to_show=True)
    prices, reasoning = found.explanation.prices, found.explanation.reasoning
    times_s, now_s = await manager.times_s([each.seq for each in prices[-_PRICES:]])
    titles = (title_in(each.meta) for each in reversed(prices))
    more = {
        "title": next(filter(None, titles), None),
        "listing": await manager.listing(call.id),
        "prices": prices[-_PRICES:],
        "times_s": times_s,
        "now_s": now_s,
        "curve": found.curve,
        "grounds": found.grounds,
        "why": reasoning and str(reasoning),
    }
    return json_reply(explanation_page(call, found) | more)
