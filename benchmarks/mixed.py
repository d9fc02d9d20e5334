"""Generated logs in which markets, and types of event, alternate as they do in live traffic."""

import random
from collections.abc import Iterator
from typing import Any

from datapricer_adapters.logs.generate import generate
from datapricer_adapters.logs.shopping import with_sales

MARKETS = 20
BUYERS = 200  # in each market
VALUES = 12  # listed with each dataset


def interleaved(datasets: int, *, sales: bool) -> Iterator[dict[str, Any]]:
    """So many datasets over all markets, and with `sales` their purchases, refunds and closings.

    Each market's events keep their order, and which market comes next is random.
    """
    logs = {}
    turns = []
    for seed in range(MARKETS):
        market = f"market-{seed}"
        events = list(generate(BUYERS, datasets // MARKETS, seed, VALUES))
        if sales:
            events = list(with_sales(events, seed))
        logs[market] = iter(events)
        turns += [market] * len(events)
    random.Random(0).shuffle(turns)
    for market in turns:
        yield {"market": market} | next(logs[market])
