"""A seeded, generated marketplace. Every name in it is made up."""

import math
import random
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

# A trade, and the topics that its firms care about, most wanted first.
_TRADES = {
    "logistics": ("traffic", "weather", "shipping", "fuel-prices"),
    "insurance": ("weather", "property", "health", "traffic"),
    "capital": ("card-spend", "shipping", "satellite", "job-postings"),
    "retail": ("footfall", "card-spend", "demographics", "weather"),
    "energy": ("grid-load", "weather", "fuel-prices", "satellite"),
    "farms": ("satellite", "weather", "fuel-prices"),
    "health": ("health", "air-quality", "demographics"),
    "realty": ("property", "demographics", "footfall", "air-quality"),
}
_TOPICS = sorted({topic for topics in _TRADES.values() for topic in topics})
_STEMS = ("alder", "birch", "cobalt", "ember", "flint", "heron", "juniper", "lark", "osprey", "slate", "tern")
_ENDINGS = ("bay", "brook", "crest", "field", "gate", "point", "ridge", "vale")
_REGIONS = (
    "andes",
    "baltics",
    "benelux",
    "gulf",
    "iberia",
    "midwest",
    "nordics",
    "oceania",
    "sahel",
    "texas",
)
_PACES = ("hourly", "daily", "weekly", "monthly")


def _unique(name: str, taken: dict[str, int]) -> str:
    taken[name] = taken.get(name, 0) + 1
    return name if taken[name] == 1 else f"{name}-{taken[name]}"


def _rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def generate(buyers: int, datasets: int, seed: int, values: int | None = None) -> Iterator[dict[str, Any]]:
    """Buyers, then a quarter's datasets: valued by topic, or with `values` listed values each.

    A buyer's budget is around a third of what all the datasets are worth to her, so many run out.
    """
    rng = random.Random(seed)
    names: list[str] = []
    wealths: list[float] = []
    taken: dict[str, int] = {}
    listed = None if values is None else min(values, buyers)
    for _ in range(buyers):
        trade, wealth = rng.choice(list(_TRADES)), rng.lognormvariate(0, 0.7)
        name = _unique(f"{rng.choice(_STEMS)}{rng.choice(_ENDINGS)}-{trade}", taken)
        event: dict[str, Any] = {"type": "buyer", "id": name}
        if listed is None:
            interests = {
                topic: _rounded(0.004 * wealth * rng.lognormvariate(0, 0.5) / rank, 3)
                for rank, topic in enumerate(_TRADES[trade], 1)
                if rank == 1 or rng.random() < 0.7
            }
            worth = datasets * sum(interests.values()) * 56_000 / len(_TOPICS)
            event["interests"] = interests
        else:
            names.append(name)
            wealths.append(wealth)
            worth = datasets * wealth * 140 * listed / buyers
        yield event | {"budget": math.ceil(0.3 * worth * rng.lognormvariate(0, 0.7))}

    start, taken = datetime(2026, 1, 1, tzinfo=UTC), {}
    for number in range(datasets):
        main, side = rng.sample(_TOPICS, 2)
        time = start + timedelta(days=90 * number / datasets)
        event = {
            "id": _unique(f"{main}-{rng.choice(_REGIONS)}-{rng.choice(_PACES)}", taken),
            "time": f"{time:%Y-%m-%dT%H:%M:%SZ}",
        }
        size = rng.lognormvariate(0, 0.7)
        if listed is None:
            topics = {main: round(rng.uniform(0.4, 1), 2), side: round(rng.uniform(0.05, 0.3), 2)}
            yield event | {"records": int(_rounded(50_000 * size, 2)), "topics": topics}
        else:
            rows = rng.sample(range(buyers), listed)
            worths = (round(100 * size * wealths[row] * rng.lognormvariate(0, 0.4), 2) for row in rows)
            yield event | {"values": {names[row]: worth for row, worth in zip(rows, worths, strict=True)}}
