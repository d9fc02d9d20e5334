"""A seeded, generated marketplace. Every name in it is made up."""

import math
import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from .names import TOPICS, TRADES, Names, rounded


def generate(buyers: int, datasets: int, seed: int, values: int | None = None) -> Iterator[dict[str, Any]]:
    """Buyers, then a quarter's datasets: valued by topic, or with `values` listed values each.

    A buyer's budget is around a third of what all the datasets are worth to her, so many run out.
    """
    rng = random.Random(seed)
    names: list[str] = []
    wealths: list[float] = []
    namer = Names(rng)
    listed = None if values is None else min(values, buyers)
    for _ in range(buyers):
        trade, wealth = namer.trade(), rng.lognormvariate(0, 0.7)
        name = namer.buyer(trade)
        event: dict[str, Any] = {"type": "buyer", "id": name}
        if listed is None:
            interests = {
                topic: rounded(0.004 * wealth * rng.lognormvariate(0, 0.5) / rank, 3)
                for rank, topic in enumerate(TRADES[trade], 1)
                if rank == 1 or rng.random() < 0.7
            }
            worth = datasets * sum(interests.values()) * 56_000 / len(TOPICS)
            event["interests"] = interests
        else:
            names.append(name)
            wealths.append(wealth)
            worth = datasets * wealth * 140 * listed / buyers
        yield event | {"budget": math.ceil(0.3 * worth * rng.lognormvariate(0, 0.7))}

    start = datetime(2026, 1, 1, tzinfo=UTC)
    for number in range(datasets):
        main, side = rng.sample(TOPICS, 2)
        time = start + timedelta(days=90 * number / datasets)
        event = {
            "id": namer.dataset(main),
            "time": f"{time:%Y-%m-%dT%H:%M:%SZ}",
        }
        size = rng.lognormvariate(0, 0.7)
        if listed is None:
            topics = {main: round(rng.uniform(0.4, 1), 2), side: round(rng.uniform(0.05, 0.3), 2)}
            yield event | {"records": int(rounded(50_000 * size, 2)), "topics": topics}
        else:
            rows = rng.sample(range(buyers), listed)
            worths = (round(100 * size * wealths[row] * rng.lognormvariate(0, 0.4), 2) for row in rows)
            yield event | {"values": {names[row]: worth for row, worth in zip(rows, worths, strict=True)}}
