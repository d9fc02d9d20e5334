"""What can be asked of a market. Nothing here changes it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import numpy as np

from ..events.answers import REASONS, Decision
from ..events.money import from_decimal, to_decimal
from ..events.runs import Datasets
from ..kernel.compiler import Ints
from ..kernel.curve import ranked_prices
from ..kernel.offers import Offers
from .books import Accounts
from .market import Market
from .views import Alternative, Buyer, Explanation, Payment, Quote, Totals


@contextmanager
def _offers(market: Market, dataset: Datasets) -> Iterator[Offers]:
    books, rows = market.reporting(), market.rows_of(dataset)
    with books.holds.as_if_oldest_closed(books.accounts.window) if books else nullcontext():
        yield market.offers(dataset, 0, rows, market.tick_of(dataset))


def _payments(offers: Offers, price_micros: int) -> Ints:
    return np.where(offers.values >= price_micros, np.minimum(offers.residuals, price_micros), 0)


def quote(market: Market, dataset: Datasets) -> Quote:
    with _offers(market, dataset) as offers:
        price, reason = market.choose(dataset, 0, offers, market.arrival(dataset, 0))
        paid = _payments(offers, price)
    head, gain = (market.name, to_decimal(price) if price else None), to_decimal(int(paid.sum()))
    cause = REASONS[reason], market.policy_of(dataset)
    if market.reporting():
        return Quote(*head, to_decimal(0), 0, *cause, gain)
    return Quote(*head, gain, int(np.count_nonzero(paid)), *cause)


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
    with _offers(market, dataset) as offers:
        others = [other for other in ranked_prices(offers, runners_up + 1) if other[0] != price]
        values, due = np.zeros((2, len(buyers)), np.int64)
        values[offers.rows], due[offers.rows] = offers.values, _payments(offers, price)
        before = buyers.available.copy()

    def payment(id: str) -> Payment:
        row = buyers.rows.get(id)  # a buyer may have come after the dataset
        own, value, left = (to_decimal(0 if row is None else c.item(row)) for c in (due, values, before))
        if market.reporting():
            return Payment(id, to_decimal(bought.get(id, 0)), value, left, own)
        return Payment(id, own, value, left)

    def rank(id: str) -> tuple[int, int, str]:
        row = buyers.rows.get(id, len(ids))
        return -max(bought.get(id, 0), due.item(row) if row < len(ids) else 0), row, id

    ids, expected = list(buyers.rows), np.flatnonzero(due)
    largest = expected[np.argsort(-due[expected], kind="stable")[:payments]].tolist()
    ranked = sorted({*bought, *map(ids.__getitem__, largest)}, key=rank)[:payments]
    sales = len(expected), sum(map(bool, bought.values())), to_decimal(sum(bought.values()))
    return Explanation(
        decision,
        to_decimal(market.tick_of(dataset)),
        tuple(map(payment, ranked)),
        tuple(Alternative(to_decimal(p), to_decimal(gain), n) for p, gain, n in others[:runners_up]),
        *(sales if market.reporting() else (None, None, None)),
    )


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
    )
