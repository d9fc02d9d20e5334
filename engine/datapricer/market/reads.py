"""What can be asked of a market. Nothing here changes it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from ..events.money import to_decimal
from ..events.types import Dataset
from ..kernel.curve import payments_at
from ..kernel.offers import Offers
from ..policies.base import Arrival, Policy
from .books import Accounts
from .market import Market, choose
from .scenes import Scene
from .views import Beliefs, Buyer, Quote, Totals


@contextmanager
def _offers(market: Market, dataset: Dataset) -> Iterator[tuple[Policy, Offers, Arrival]]:
    """As the dataset would find them, once the oldest had closed and taught a copy of the policy."""
    listed = market.listed_by(dataset)
    books = market.reporting()
    policy = market.policies.by_name[market.policy_of(dataset)]
    if books and policy.takes_estimates:
        due = books.holds.lessons(books.holds.oldest(books.accounts.window))
        policy = market.rehearsal.taught(policy, due, market.counters.seq)
    with books.holds.as_if_oldest_closed(books.accounts.window) if books else nullcontext():
        offers, arrival = market.present(dataset, listed, policy)
        yield policy, offers, arrival


def quote(market: Market, dataset: Dataset) -> Quote:
    with _offers(market, dataset) as (policy, offers, arrival):
        price, reason = choose(policy, offers, arrival)
        charged = payments_at(offers, price)
        _, expected = policy.expect(offers, price)
    reported = bool(market.reporting())
    return Quote(
        market=market.name,
        price=to_decimal(price) if price else None,
        revenue=to_decimal(0 if reported else int(charged.sum())),
        buyers=0 if reported else int(np.count_nonzero(charged)),
        reason=reason,
        policy=market.policy_of(dataset),
        expected_revenue=to_decimal(int(expected.sum())) if reported or policy.takes_estimates else None,
    )


def scene(market: Market, dataset: Dataset) -> Scene:
    """Of a dataset that would come next."""
    registered = len(market.buyers)
    with _offers(market, dataset) as (policy, offers, arrival):
        return Scene(
            offered=market.offered(dataset, offers, arrival, policy),
            policy=market.policy_of(dataset),
            reported=bool(market.reporting()),
            registered=registered,
            available=market.buyers.available[:registered].copy(),
        )


def beliefs(market: Market) -> Beliefs | None:
    figures = market.policies.beliefs(market.counters.policy)
    return Beliefs(**figures) if figures else None


def buyer(market: Market, id: str) -> Buyer:
    buyers, row = market.buyers, market.row_of(id)
    budget, residual = to_decimal(int(buyers.budgets[row])), to_decimal(buyers.residual(row))
    spent, held = to_decimal(buyers.spent(row)), to_decimal(buyers.held.item(row) if market.books else 0)
    return Buyer(market.name, id, budget, residual, bool(buyers.active[row]), spent, held)


def totals(market: Market) -> Totals:
    counters, buyers = market.counters, market.buyers
    accounts = market.books.accounts if market.books else Accounts()
    funded = counters.revenue_micros - accounts.unfunded_micros
    return Totals(
        market=market.name,
        events=counters.seq,
        datasets=counters.datasets,
        revenue=to_decimal(counters.revenue_micros),
        funds=to_decimal(funded + counters.lapsed_micros + counters.residuals_micros),
        residual=to_decimal(counters.residuals_micros),
        buyers=len(buyers),
        buyers_out_of_budget=len(buyers) - int(np.count_nonzero(buyers.residuals(slice(None)))),
        period=counters.period,
        policy=counters.policy,
        tick=to_decimal(counters.tick_micros),
        seed=counters.seed,
        sales=accounts.sales,
        window=accounts.window,
        expected_revenue=to_decimal(accounts.expected_micros),
        purchases=accounts.purchases,
        purchased=to_decimal(accounts.purchased_micros),
        refunds=accounts.refunds,
        refunded=to_decimal(accounts.refunded_micros),
        open_datasets=len(market.books.holds) if market.books else 0,
        held=to_decimal(buyers.all_held()),
        beliefs=beliefs(market),
    )
