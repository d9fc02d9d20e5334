"""One policy's run, noted in bounded memory."""

import heapq
import random
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from datapricer import Buyer, Decision, Explanation, Listing, Rejection, Totals, read_answer
from datapricer.events import Answers

from ..replaying.pricers import LocalPricer
from ..replaying.summary import total

TOP = 10
_POINTS = 600
_PRICES = 1500


class Point(NamedTuple):
    """The markets as a whole, after so many datasets."""

    datasets: int
    revenue: float
    residual: float
    out_of_budget: float  # a share of the buyers
    predicted: float  # the revenue, had every hold been bought and nothing else


class Track:
    def __init__(self, name: str | None, pricer: LocalPricer) -> None:
        """With no `name`, it is named after the policies that the log turns out to use."""
        self.pricer = pricer
        self.points: list[Point] = []
        self.prices: list[tuple[int, float]] = []  # an even sample: the dataset's number, and its price
        self.top_datasets: list[Decision] = []  # by what they were expected to earn
        self.outcomes: dict[Decision, Explanation] = {}  # of those whose sales are reported
        self.top_listings: list[Listing] = []
        self.top_buyers: list[Buyer] = []
        self.markets: dict[str, Totals] = {}
        self._name, self._policies = name, dict[str, None]()
        self._sums = [0.0] * 6  # of `_figures`, over the markets
        self._seen, self._rng = 0, random.Random(0)

    @property
    def name(self) -> str:
        return self._name or " and ".join(self._policies) or "earlier runs"

    def sum_of(self, field: str) -> Decimal:
        return total(Decimal(getattr(market, field)) for market in self.markets.values())

    @property
    def revenue(self) -> Decimal:
        return self.sum_of("revenue")

    @property
    def expected(self) -> Decimal:
        return self.sum_of("expected_revenue")

    @property
    def reported(self) -> bool:
        return any(
            market.expected_revenue or market.purchases or market.listings for market in self.markets.values()
        )

    @property
    def datasets(self) -> int:
        return round(self._sums[0])

    async def open(self) -> None:
        await self.pricer.open()
        await self._note(await self.pricer.engine.markets())

    def _pieces(self, messages: list[bytes]) -> Iterator[list[bytes]]:
        """Short enough for a smooth curve, wherever the log may end."""
        start = datasets = 0
        for stop, message in enumerate(messages, 1):
            is_dataset = b'"values"' in message or b'"topics"' in message or b'"list_price"' in message
            if is_dataset and not (self._seen or datasets):  # so that the curves start from full budgets
                yield messages[start : stop - 1]
                start = stop - 1
            datasets += is_dataset
            if datasets > self._seen // 100 or stop == len(messages):
                yield messages[start:stop]
                start, datasets = stop, 0

    async def answer(self, messages: list[bytes], *, strict: bool) -> Answers:
        answers = Answers()
        for piece in self._pieces(messages):
            answers.extend(latest := await self.pricer.answer(piece, strict=strict))
            accepted = [
                a for a in map(read_answer, latest.texts) if not isinstance(a, Rejection) and not a.duplicate
            ]
            self._sample(
                [answer for answer in accepted if isinstance(answer, Decision) and not answer.dataset]
            )
            await self._note(list({answer.market for answer in accepted}))
            if strict and "rejected" in latest.outcomes:
                break
        return answers

    def _sample(self, decisions: list[Decision]) -> None:
        self.top_datasets = heapq.nlargest(
            TOP, self.top_datasets + decisions, lambda decision: decision.revenue or _awaited(decision)
        )
        for number, decision in enumerate(decisions, self.datasets + 1):
            self._seen += 1
            self._policies[decision.policy] = None
            if (place := self._rng.randrange(self._seen)) < _PRICES and decision.price:
                slot = slice(place, place + 1) if len(self.prices) >= _PRICES else slice(_PRICES, None)
                self.prices[slot] = [(number, float(decision.price))]

    async def _note(self, markets: list[str]) -> None:
        for name in markets:
            before, self.markets[name] = self.markets.get(name), await self.pricer.engine.totals(market=name)
            changes = zip(self._sums, _figures(self.markets[name]), _figures(before), strict=True)
            self._sums = [so_far + new - old for so_far, new, old in changes]
        _, revenue, residual, broke, buyers, predicted = self._sums
        if self.points and self.points[-1].datasets == self.datasets:
            self.points.pop()
        self.points.append(Point(self.datasets, revenue, residual, broke / max(buyers, 1), predicted))
        if len(self.points) > 2 * _POINTS:
            self.points = [*self.points[:-1:2], self.points[-1]]

    async def finish(self, *, explain: bool) -> None:
        for decision in (decision for decision in self.top_datasets if _awaited(decision) and explain):
            if outcome := await self.pricer.engine.explain(decision.id, market=decision.market, payments=0):
                self.outcomes[decision] = outcome
        for name in self.markets:
            self.top_buyers += await self.pricer.engine.top_buyers(TOP, market=name)
            self.top_buyers = heapq.nlargest(TOP, self.top_buyers, lambda buyer: buyer.spent)
            await self._rank_listings(name)

    async def _rank_listings(self, market: str) -> None:
        after = None
        while page := await self.pricer.engine.listings(after=after, market=market):
            self.top_listings = heapq.nlargest(TOP, self.top_listings + page, _sold_for)
            after = page[-1].id


def _sold_for(listing: Listing) -> Decimal:
    return total(each.price * each.sales for each in listing.interest or ())


def _awaited(decision: Decision) -> Decimal:
    return Decimal(0) if decision.sales == "assumed" else decision.expected_revenue or Decimal(0)


def _figures(market: Totals | None) -> tuple[float, ...]:
    if market is None:
        return (0,) * 6
    return (
        market.datasets,
        float(market.revenue),
        float(market.residual),
        market.buyers_out_of_budget,
        market.buyers,
        float(market.revenue)
        + float(market.refunded)
        - float(market.purchased)
        + float(market.expected_revenue),
    )
