"""A dataset's offers, and the price that a policy makes of them. Nothing here changes a market."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..events import limits
from ..events.answers import Reason
from ..events.errors import unknown
from ..events.money import FINEST_TICK_MICROS, round_up
from ..events.types import Dataset
from ..events.values import values_to_micros
from ..kernel.compiler import Ints
from ..kernel.curve import affordable, exact_sum
from ..kernel.offers import Offers
from ..policies.base import Arrival, Policy, Prices
from ..shop.views import Reasoning
from .effects import Offered
from .market import Market

_MEANS_TRIED = 16  # as prices, where values are estimates and sales are whole


class ListedValues(NamedTuple):
    """Some buyers' values for a dataset."""

    rows: Ints
    micros: Ints


def listed_values(market: Market, dataset: Dataset) -> ListedValues | None:
    """None if it is valued by topic."""
    if dataset.values is None:
        return None
    try:
        rows = market.buyers.rows_of(dataset.values)
    except KeyError as error:
        raise unknown("unknown_buyer", "values", error.args[0], market.name) from None
    return ListedValues(rows, values_to_micros(dataset.values))


def offers_for(
    market: Market,
    dataset: Dataset,
    listed: ListedValues | None,
    owners: Collection[str] = (),
    floor: int = 0,
    cap: int = limits.MAX_AMOUNT_MICROS,
    tick: int = FINEST_TICK_MICROS,
) -> Offers:
    """From all but its `owners`. They are good until any market is next asked."""
    buyers = market.buyers
    active = buyers.active
    if owners:
        active = active.copy()
        active[buyers.rows_of(owners)] = False
    terms = buyers.available, active, floor or 1, cap, tick
    if listed is not None:
        return market.workspace.listed(listed.rows, listed.micros, *terms)
    matching = buyers.interests.matching(dataset.topics or {})
    return market.workspace.valued(dataset.records or 0.0, matching, len(buyers), *terms)


def present(
    market: Market,
    dataset: Dataset,
    listed: ListedValues | None,
    policy: Policy,
    owners: Collection[str] = (),
) -> tuple[Offers, Arrival]:
    """A dataset as its policy sees it."""
    floor, cap, tick = dataset.min_price_micros, dataset.max_price_micros, market.tick_of(dataset)
    if policy.takes_estimates and floor == cap:
        tick = FINEST_TICK_MICROS  # earlier releases priced a past sale so, and did not store that
    prices = Prices(
        lowest_micros=round_up(floor or 1, tick), highest_micros=cap - cap % tick, step_micros=tick
    )
    if policy.takes_estimates and prices.lowest_micros <= prices.highest_micros:
        offers = offers_for(market, dataset, listed, owners)
    else:
        offers = offers_for(market, dataset, listed, owners, floor, cap, tick)
    counters, books = market.counters, market.books
    arrival = Arrival(
        market=market.name,
        id=dataset.id,
        seq=counters.seq,
        position=counters.period_datasets,
        seed=market.seed_of(dataset),
        history=dataset.priced_with.history,
        rows=market.buyers.rows,
        funds=market.buyers.funds,
        residuals=market.buyers.available,
        has_unlimited=bool(books and books.accounts.unlimited_buyers),
        whole=bool(books and books.accounts.whole),
        floor_micros=floor,
        prices=prices,
    )
    return offers, arrival


def counted(policy: Policy, offers: Offers, arrival: Arrival) -> Offers:
    """Where sales are whole, a value counts only up to what its buyer has available.

    An estimate stays as it is, since it is to be learned from. It counts only if she has the lowest price.
    """
    if not arrival.whole:
        return offers
    lowest, _, step = arrival.prices
    if policy.takes_estimates:
        return affordable(offers, lowest)
    values = np.minimum(offers.values, offers.residuals - offers.residuals % step)
    return offers._replace(values=values * (values >= lowest))


def paying(policy: Policy, offers: Offers, arrival: Arrival, price_micros: int) -> Offers:
    """The offers from which payments and holds at this price follow."""
    if not arrival.whole:
        return offers
    return affordable(counted(policy, offers, arrival), price_micros)


def choose(policy: Policy, offers: Offers, arrival: Arrival) -> tuple[int, Reason]:
    """The price and the reason, as `sell_few` finds them."""
    own = counted(policy, offers, arrival)
    price = policy.choose(own, arrival)
    if price and arrival.whole and policy.takes_estimates:
        price = _within_means(policy, own, arrival, price)
    if price:
        return price, "priced"
    if len(offers.rows):
        return policy.without_budgets(offers, arrival), "budgets_exhausted"
    return arrival.prices.lowest_micros if arrival.floor_micros else 0, "no_demand"


def _within_means(policy: Policy, offers: Offers, arrival: Arrival, price_micros: int) -> int:
    """A learner counts on part of its price from those who have less. So their means are tried as prices."""
    means = offers.residuals[(offers.values > 0) & (offers.residuals < price_micros)]
    if not len(means):
        return price_micros
    distinct = np.unique(means - means % arrival.prices.step_micros)
    some_means = distinct[:: len(distinct) // _MEANS_TRIED + 1].tolist()
    for_the_rest = policy.choose(affordable(offers, price_micros), arrival)

    def expected(price: int) -> int:
        return exact_sum(policy.expect(affordable(offers, price), price)[1])

    return max(sorted({*some_means, price_micros, for_the_rest} - {0}), key=expected)


def _copied(market: Market, offers: Offers) -> Offers:
    copy = Offers(offers.rows.copy(), offers.values.copy(), offers.residuals.copy())
    if market.books and market.books.accounts.unlimited_buyers:
        copy.residuals[market.buyers.are_unlimited(copy.rows)] = limits.UNLIMITED_MICROS
    return copy


def true_offers(market: Market, dataset: Dataset, policy: Policy, owners: Collection[str]) -> Offers | None:
    """A copy, with the values as they were given. None if its policy gets them so anyway."""
    has_limits = dataset.min_price_micros or dataset.max_price_micros < limits.MAX_AMOUNT_MICROS
    is_whole = market.books and market.books.accounts.whole
    if policy.takes_estimates and not is_whole:
        return None
    if not has_limits and not is_whole and market.tick_of(dataset) == FINEST_TICK_MICROS:
        return None
    return _copied(market, offers_for(market, dataset, listed_values(market, dataset), owners))


def offered(
    market: Market, dataset: Dataset, policy: Policy, offers: Offers, arrival: Arrival, true: Offers | None
) -> Offered:
    return Offered(
        offers=_copied(market, counted(policy, offers, arrival)),
        excerpt=policy.excerpt(offers.rows),
        prices=arrival.prices,
        tick_micros=market.tick_of(dataset),
        whole=arrival.whole,
        registered=len(market.buyers),
        floor_micros=dataset.min_price_micros,
        cap_micros=dataset.max_price_micros,
        true_offers=true,
    )


def no_offers(market: Market, reasoning: Reasoning | None = None) -> Offered:
    """For a price that rests on no buyer: a listing's, or a delisting."""
    nothing, tick = np.zeros(0, np.int64), market.counters.tick_micros
    prices = Prices(lowest_micros=tick, highest_micros=tick, step_micros=tick)
    return Offered(
        Offers(nothing, nothing, nothing), b"", prices, tick, whole=False, registered=0, reasoning=reasoning
    )
