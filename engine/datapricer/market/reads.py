"""What can be asked of a market. Nothing here changes it."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from ..events.answers import REASONS
from ..events.money import to_decimal
from ..events.registry import LEARNING_POLICY
from ..events.runs import Datasets
from ..kernel.curve import payments_at
from ..kernel.offers import Offers
from ..policies.base import Arrival, Policy
from .books import Accounts
from .market import Market, choose
from .scenes import Scene
from .ticks import fit_ticks
from .views import Beliefs, Buyer, Quote, Totals


def _admitted(market: Market, dataset: Datasets) -> Datasets:
    """As `Market.apply` would take it."""
    dataset.check_as_new()
    [fitted] = fit_ticks(dataset, market.tick_of(dataset))
    return fitted


@contextmanager
def _offers(market: Market, dataset: Datasets) -> Iterator[tuple[Policy, Offers, Arrival]]:
    """As the dataset would find them, once the oldest had closed and taught a copy of the policy."""
    books, rows = market.reporting(), market.rows_of(dataset)
    policy = market.policies[market.policy_of(dataset)]
    if books and policy.takes_estimates:
        due = books.holds.lessons(books.holds.oldest(books.accounts.window))
        policy = market.rehearsal.taught(policy, due, market.counters.seq)
    with books.holds.as_if_oldest_closed(books.accounts.window) if books else nullcontext():
        yield policy, *market.present(dataset, 0, rows, policy)


def quote(market: Market, dataset: Datasets) -> Quote:
    dataset = _admitted(market, dataset)
    with _offers(market, dataset) as (policy, offers, arrival):
        price, reason = choose(policy, offers, arrival)
        paid, expected = payments_at(offers, price), to_decimal(int(policy.expect(offers, price)[1].sum()))
    head, cause = (
        (market.name, to_decimal(price) if price else None),
        (REASONS[reason], market.policy_of(dataset)),
    )
    if market.reporting():
        return Quote(*head, to_decimal(0), 0, *cause, expected)
    charged = to_decimal(int(paid.sum())), int(np.count_nonzero(paid))
    return Quote(*head, *charged, *cause, expected if policy.takes_estimates else None)


def scene(market: Market, dataset: Datasets, also: Iterable[str] = ()) -> Scene:
    """Of a dataset that would come next."""
    dataset = _admitted(market, dataset)
    with _offers(market, dataset) as (policy, offers, arrival):
        terms = arrival.prices, market.tick_of(dataset), bool(market.reporting())
        return Scene.of(policy, offers, offers.rows, market.buyers, *terms, also)


def beliefs(market: Market) -> Beliefs | None:
    figures = market.policies[LEARNING_POLICY].beliefs()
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
