"""Made-up names and round figures, for generated logs."""

import random
from collections import Counter

# A trade, and the topics that its firms care about, most wanted first.
TRADES = {
    "logistics": ("traffic", "weather", "shipping", "fuel-prices"),
    "insurance": ("weather", "property", "health", "traffic"),
    "capital": ("card-spend", "shipping", "satellite", "job-postings"),
    "retail": ("footfall", "card-spend", "demographics", "weather"),
    "energy": ("grid-load", "weather", "fuel-prices", "satellite"),
    "farms": ("satellite", "weather", "fuel-prices"),
    "health": ("health", "air-quality", "demographics"),
    "realty": ("property", "demographics", "footfall", "air-quality"),
}
TOPICS = sorted({topic for topics in TRADES.values() for topic in topics})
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


def rounded(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _unique(name: str, taken: Counter[str]) -> str:
    taken[name] += 1
    return name if taken[name] == 1 else f"{name}-{taken[name]}"


class Names:
    """None is given twice."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self._buyers = Counter[str]()
        self._datasets = Counter[str]()

    def trade(self) -> str:
        return self._rng.choice(list(TRADES))

    def buyer(self, trade: str) -> str:
        return _unique(f"{self._rng.choice(_STEMS)}{self._rng.choice(_ENDINGS)}-{trade}", self._buyers)

    def dataset(self, topic: str) -> str:
        return _unique(f"{topic}-{self._rng.choice(_REGIONS)}-{self._rng.choice(_PACES)}", self._datasets)
