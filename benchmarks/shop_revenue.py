"""What `demand` earns in simulated shops, beside a randomised test and a bandit; and how true `uplift` is."""

import asyncio
import logging
import random
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import vowpalwabbit

from datapricer import Engine
from estimates import lectures
from harness import print_machine, print_table
from policies import movielens

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from shops import Keeper, Outcome, Shop, add_sales, by_month, generated

SEEDS, COVERAGE_SEEDS = 6, 100
YEAR = 12
MakeShop = Callable[[int], Shop]


@cache
def rated(source: str) -> list[dict[str, float]]:
    """Each listing's values by buyer, where it has at least 20."""
    datasets = {"MovieLens": movielens, "InstEval": lectures}[source]()
    return [dataset["values"] for dataset in datasets if len(dataset["values"]) >= 20]


def from_ratings(source: str, seed: int, *, bias: float = 1, scatter: float = 0, budgets: float = 0) -> Shop:
    """Each rater visits once in two years. `budgets` are a share of what she wants in one; 0 is no limit."""
    rng, listings = np.random.default_rng(seed), rated(source)
    seen = np.arange(len(listings)).repeat([len(values) for values in listings])
    _, buyers = np.unique([buyer for values in listings for buyer in values], return_inverse=True)
    values = np.array([value for values in listings for value in values.values()])
    means = np.bincount(seen, values) / np.bincount(seen)
    values *= rng.random(len(values)) < rng.beta(2, 2, len(listings))[seen]
    wanted = np.bincount(buyers, values) / 2
    shop = Shop(
        list_prices=means,
        months=by_month(rng, 2 * YEAR, rng.integers(0, 2 * YEAR, len(seen)), seen, buyers, values),
        past=YEAR,
        budgets=(budgets * (wanted + wanted.mean())).round(2) if budgets else np.full(len(wanted), np.inf),
        first_months=np.zeros(len(listings), int),
        tags=[],
    )
    right = max(np.geomspace(0.4, 2.5, 20), key=lambda factor: shop.revenues_at(factor * means).sum())
    shop.list_prices = (right * bias * means * rng.lognormal(0, scatter, len(means))).round(2)
    return shop


def shops() -> Iterator[tuple[str, MakeShop]]:
    errors = {
        "right": {},
        "scattered": {"scatter": 0.6},
        "too high": {"bias": 2.2, "scatter": 0.4},
        "too low": {"bias": 0.45, "scatter": 0.4},
    }
    year = partial(generated, listings=400, past=YEAR, live=YEAR)
    kinds = {
        "generated": partial(year, views=3),
        "generated, sparse": partial(year, views=1.5, appeal=(0.01, 0.08)),
        "MovieLens": partial(from_ratings, "MovieLens"),
        "InstEval": partial(from_ratings, "InstEval"),
    }
    for kind, make in kinds.items():
        for name, error in errors.items():
            yield f"{kind} | {name}", partial(make, **error)
    yield "MovieLens, tight budgets | scattered", partial(kinds["MovieLens"], scatter=0.6, budgets=0.15)
    yield "generated, values double | right at first", partial(year, views=3, change=2)
    yield "generated, values halve | right at first", partial(year, views=3, change=0.5)


class RandomisedTest:
    """Three months at three multiples of the list prices, and then the best multiple by one fitted curve."""

    TRIED = np.array([0.7, 1, 1.4])

    def __init__(self, shop: Shop, seed: int) -> None:
        self._rng, self._count, self._months = np.random.default_rng(seed), len(shop.list_prices), 0
        self._views, self._sales = np.zeros((2, 3))

    def multiples(self) -> Any:
        self._months += 1
        if self._months <= 3:
            self._arms = self._rng.integers(0, 3, self._count)
            return self.TRIED[self._arms]
        rates = (self._sales + 0.5) / (self._views + 1)
        line = np.polyfit(self.TRIED, np.log(rates), 1, w=np.sqrt(self._sales + 0.5))
        choices = np.geomspace(0.5, 2, 25)
        return np.full(self._count, choices[np.argmax(choices * np.exp(np.polyval(line, choices)))])

    def hear(self, outcomes: list[Outcome]) -> None:
        for visit, _, bought in outcomes if self._months <= 3 else ():
            self._views[self._arms[visit.listing]] += 1
            self._sales[self._arms[visit.listing]] += bought


class Bandit:
    """Vowpal Wabbit's SquareCB. It picks a multiple for each listing and month, and hears each visit."""

    TRIED = np.geomspace(0.35, 1 / 0.35, 7)
    # Of 14 settings of exploration and learning rate, these earned most on eight of the shops.
    OPTIONS = "--cb_explore_adf --squarecb --gamma_scale 100 -l 0.5 -q la --quiet"

    def __init__(self, shop: Shop, seed: int) -> None:
        self._learner, self._rng = vowpalwabbit.Workspace(self.OPTIONS), random.Random(seed)
        logs = np.log(shop.list_prices)
        self._contexts = [
            f"shared |listing dearness:{each:.3f}" for each in (logs - logs.mean()) / logs.std()
        ]
        self._actions = [f"|action m{number}" for number in range(len(self.TRIED))]

    def multiples(self) -> Any:
        self._choices = []
        for context in self._contexts:
            odds = self._learner.predict([context, *self._actions])
            [choice] = self._rng.choices(range(len(odds)), odds)
            self._choices.append((choice, odds[choice]))
        return self.TRIED[[choice for choice, _ in self._choices]]

    def hear(self, outcomes: list[Outcome]) -> None:
        usual = max(np.mean([outcome.bought for outcome in outcomes]), 0.01)
        for visit, _, bought in outcomes:
            choice, chance = self._choices[visit.listing]
            lines = self._actions.copy()
            lines[choice] = f"0:{1 - bought * self.TRIED[choice] / usual}:{chance} {lines[choice]}"
            self._learner.learn([self._contexts[visit.listing], *lines])


def multiple_by(pricer: Any, shop: Shop) -> float:
    """Unlike `demand`, these hear of every order at once."""
    revenues, left = np.zeros(len(shop.list_prices)), shop.budgets.tolist()
    for month in range(shop.past, len(shop.months)):
        outcomes = shop.sell(month, (shop.list_prices * pricer.multiples()).tolist(), left)
        pricer.hear(outcomes)
        add_sales(revenues, outcomes)
    return revenues.sum() / shop.revenues_at(shop.list_prices).sum()


def kept(shop: Shop, settings: dict[str, Any], *, tagged: bool = False) -> tuple[Keeper, Any]:
    """With its uplift."""

    async def run() -> tuple[Keeper, Any]:
        async with Engine() as engine:
            return await Keeper(shop, engine, settings, tagged).run(), await engine.uplift()

    return asyncio.run(run())


def multiples(make: MakeShop, seed: int) -> list[float]:
    shop = make(seed)
    others = [multiple_by(kind(shop, seed), shop) for kind in (RandomisedTest, Bandit)]
    return [*others, kept(shop, {"seed": seed})[0].multiple()]


def with_tags(errors: dict[str, float], seed: int) -> list[float]:
    """With no tags, with the seller, with three that mean nothing, and with both."""
    shop = generated(seed, listings=400, views=3, past=YEAR, live=YEAR, **errors)
    rng, sellers = np.random.default_rng(seed), shop.tags
    idle = [[f"{count}-{rng.integers(count)}" for count in (4, 15, 60)] for _ in sellers]
    results = []
    for tags in ([[]] * len(sellers), sellers, idle, list(map(list.__add__, sellers, idle))):
        shop.tags = tags
        results.append(kept(shop, {"seed": seed}, tagged=True)[0].multiple())
    return results


def interval(make: MakeShop, settings: dict[str, float], seed: int) -> list[float]:
    """The true gain, whether the interval holds it, and its half width. They are NaN if there is none."""
    shop = make(seed)
    keeper, uplift = kept(shop, {"seed": seed, "holdout": 0.2, **settings})
    if uplift.estimate is None:
        return [np.nan] * 3
    priced = [id for id, reason in keeper.reasons.items() if reason != "holdout"]
    gain = keeper.revenues[priced].sum() / shop.revenues_at(shop.list_prices)[priced].sum() - 1
    return [gain, uplift.low <= gain <= uplift.high, (uplift.high - uplift.low) / 2]


def means(pool: ProcessPoolExecutor, measure: Callable[[int], list[float]], seeds: int = SEEDS) -> Any:
    return np.nanmean(list(pool.map(measure, range(seeds))), axis=0)


def revenue_rows(pool: ProcessPoolExecutor) -> Iterator[list[str]]:
    for name, make in shops():
        yield [name, *(f"{each:.3f}" for each in means(pool, partial(multiples, make)))]


def tag_rows(pool: ProcessPoolExecutor) -> Iterator[list[str]]:
    for name, errors in {
        "by seller": {"by_seller": 0.6, "scatter": 0.15},
        "singly": {"scatter": 0.6},
    }.items():
        yield [name, *(f"{each:.3f}" for each in means(pool, partial(with_tags, errors), 2 * SEEDS))]


def interval_rows(pool: ProcessPoolExecutor) -> Iterator[list[str]]:
    sizes = {"60 busy listings": {"listings": 60, "views": 12}, "400 listings": {"listings": 400, "views": 2}}
    for size, options in sizes.items():
        make = partial(generated, bias=1.8, scatter=0.4, **options)
        for name, settings in {"none may move": {"max_change": 0}, "too high": {}}.items():
            gain, held, width = means(pool, partial(interval, make, settings), COVERAGE_SEEDS)
            yield [size, name, f"{gain:+.0%}", f"{held:.0%}", f"{100 * width:.0f}"]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_machine()
    with ProcessPoolExecutor(2) as pool:
        header = ["shop", "list prices", "randomised test", "Vowpal Wabbit", "demand"]
        print_table("Revenue, as a multiple of the list prices'", header, revenue_rows(pool))
        header = ["list prices err", "no tags", "the seller", "three idle tags", "both"]
        print_table("Tags", header, tag_rows(pool))
        header = ["shop", "list prices", "true gain", "intervals that hold it", "half width (points)"]
        print_table("The uplift's interval", header, interval_rows(pool))
