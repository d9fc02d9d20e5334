"""What can be asked of a market. Nothing here changes it."""

import numpy as np

from ..events.answers import REASONS, Decision
from ..events.money import from_decimal, to_decimal
from ..events.runs import Datasets
from ..kernel.compiler import Ints
from ..kernel.curve import ranked_prices
from ..kernel.offers import Offers
from .market import Market
from .views import Alternative, Buyer, Explanation, Payment, Quote, Totals


def _offers(market: Market, dataset: Datasets) -> Offers:
    return market.offers(dataset, 0, market.rows_of(dataset), market.tick_of(dataset))


def _payments(offers: Offers, price_micros: int) -> Ints:
    return np.where(offers.values >= price_micros, np.minimum(offers.residuals, price_micros), 0)


def quote(market: Market, dataset: Datasets) -> Quote:
    offers = _offers(market, dataset)
    price, reason = market.choose(dataset, 0, offers, market.arrival(dataset, 0))
    paid = _payments(offers, price)
    sale = to_decimal(price) if price else None, to_decimal(int(paid.sum())), int(np.count_nonzero(paid))
    return Quote(market.name, *sale, REASONS[reason], market.policy_of(dataset))


def explain(
    market: Market, dataset: Datasets, decision: Decision, payments: int | None, runners_up: int
) -> Explanation:
    """Of the market as it was just before the dataset."""
    price = from_decimal(decision.price) if decision.price else 0
    offers, ids = _offers(market, dataset), list(market.buyers.rows)
    paid = _payments(offers, price)
    payers = np.lexsort((offers.rows, -paid))[: decision.buyers][:payments]
    columns = (column[payers].tolist() for column in (offers.rows, paid, offers.values, offers.residuals))
    others = [other for other in ranked_prices(offers, runners_up + 1) if other[0] != price]
    return Explanation(
        decision,
        to_decimal(market.tick_of(dataset)),
        tuple(Payment(ids[row], *map(to_decimal, rest)) for row, *rest in zip(*columns, strict=True)),
        tuple(Alternative(to_decimal(p), to_decimal(gain), n) for p, gain, n in others[:runners_up]),
    )


def buyer(market: Market, id: str) -> Buyer:
    buyers, row = market.buyers, market.row_of(id)
    budget, residual = to_decimal(int(buyers.budgets[row])), to_decimal(int(buyers.residuals[row]))
    return Buyer(market.name, id, budget, residual, bool(buyers.active[row]), to_decimal(buyers.spent(row)))


def totals(market: Market) -> Totals:
    counters, buyers = market.counters, market.buyers
    return Totals(
        market=market.name,
        events=counters.seq,
        datasets=counters.datasets,
        revenue=to_decimal(counters.revenue_micros),
        funds=to_decimal(counters.revenue_micros + counters.lapsed_micros + counters.residuals_micros),
        residual=to_decimal(counters.residuals_micros),
        buyers=len(buyers),
        buyers_out_of_budget=len(buyers) - int(np.count_nonzero(buyers.residuals)),
        period=counters.period,
        policy=counters.policy,
        tick=to_decimal(counters.tick_micros),
        seed=counters.seed,
    )
