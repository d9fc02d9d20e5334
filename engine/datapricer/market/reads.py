"""What can be asked of a market. Nothing here changes it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from copy import deepcopy

import numpy as np

from ..events.answers import REASONS, Decision
from ..events.money import from_decimal, to_decimal
from ..events.registry import LEARNING_POLICY
from ..events.runs import Datasets
from ..kernel.curve import payments_at, ranked_prices
from ..kernel.offers import Offers
from ..policies.base import Arrival, Policy
from .books import Accounts
from .market import Market, choose
from .views import Alternative, Beliefs, Buyer, Explanation, Payment, Quote, Totals

_NEARBY = [share for step in range(1, 10) for share in (10 - step, 10 + step)]  # in tenths of a price


@contextmanager
def _offers(market: Market, dataset: Datasets) -> Iterator[tuple[Policy, Offers, Arrival]]:
    """As the dataset would find them, once the oldest had closed and taught a copy of the policy."""
    books, rows, policy = (
        market.reporting(),
        market.rows_of(dataset),
        market.policies[market.policy_of(dataset)],
    )
    if books and policy.takes_estimates:
        for number, lesson in enumerate(books.holds.lessons(books.holds.oldest(books.accounts.window))):
            policy = policy if number else deepcopy(policy)
            policy.learn(lesson)
    with books.holds.as_if_oldest_closed(books.accounts.window) if books else nullcontext():
        yield policy, *market.present(dataset, 0, rows, policy)


def quote(market: Market, dataset: Datasets) -> Quote:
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


def _nearby(
    policy: Policy, offers: Offers, price: int, prices: tuple[int, int, int], most: int
) -> list[tuple[int, int, int]]:
    """As `ranked_prices`, for the allowed prices that are nearest in steps of a tenth."""
    lowest, highest, tick = prices
    near = dict.fromkeys(min(max(price * share // 10 // tick * tick, lowest), highest) for share in _NEARBY)
    others = [other for other in near if other != price and len(offers.rows)][:most]
    outlooks = ((other, *policy.expect(offers, other)) for other in others)
    ranked = [(other, int(payments.sum()), round(chances.sum())) for other, chances, payments in outlooks]
    return sorted(ranked, key=lambda other: (-other[1], other[0]))


def explain(
    market: Market,
    dataset: Datasets,
    decision: Decision,
    bought: Mapping[str, int],
    payments: int | None,
    runners_up: int,
) -> Explanation:
    """Of the market as it was just before the dataset. `bought` is what each buyer has reportedly paid."""
    price, buyers = from_decimal(decision.price) if decision.price else 0, market.buyers
    with _offers(market, dataset) as (policy, offers, arrival):
        if estimated := policy.takes_estimates:
            others = _nearby(policy, offers, price, arrival.prices, runners_up)
        else:
            others = [other for other in ranked_prices(offers, runners_up + 1) if other[0] != price]
        chances, (values, charged, due) = np.zeros(len(buyers)), np.zeros((3, len(buyers)), np.int64)
        values[offers.rows], charged[offers.rows] = offers.values, payments_at(offers, price)
        chances[offers.rows], due[offers.rows] = policy.expect(offers, price)
        before = buyers.available.copy()

    def payment(id: str) -> Payment:
        row = buyers.rows.get(id)  # a buyer may have come after the dataset
        own, value, left, hold = (0 if row is None else c.item(row) for c in (charged, values, before, due))
        paid = to_decimal(bought.get(id, 0) if market.reporting() else own)
        expected = to_decimal(hold) if market.reporting() or estimated else None
        chance = round(0.0 if row is None else chances.item(row), 4) if estimated else None
        return Payment(id, paid, to_decimal(value), to_decimal(left), expected, chance)

    def rank(id: str) -> tuple[int, int, str]:
        row = buyers.rows.get(id, len(ids))
        return -max(bought.get(id, 0), stakes.item(row) if row < len(ids) else 0), row, id

    stakes = due if market.reporting() else np.maximum(due, charged)
    ids, listed = list(buyers.rows), np.flatnonzero(values if estimated else due)
    largest = listed[np.argsort(-stakes[listed], kind="stable")[:payments]].tolist()
    ranked = sorted({*bought, *map(ids.__getitem__, largest)}, key=rank)[:payments]
    sales = round(chances.sum()), sum(map(bool, bought.values())), to_decimal(sum(bought.values()))
    return Explanation(
        decision,
        to_decimal(market.tick_of(dataset)),
        tuple(map(payment, ranked)),
        tuple(Alternative(to_decimal(p), to_decimal(gain), n) for p, gain, n in others[:runners_up]),
        *(sales if market.reporting() else (None, None, None)),
    )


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
