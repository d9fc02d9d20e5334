"""A short cut for a stretch: many neighbouring events of one type and one market, as an import sends them.

Python then spends most of its time on the steps that it repeats for each event, so here the usual stretches
are taken by column. The market ends up as `handlers.apply` would leave it, and the answers are the same. A
stretch with anything unusual in it is declined, with nothing changed. No type needs a short cut.
"""

import struct
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from ..events import limits
from ..events.answers import REASONS
from ..events.checks import Values
from ..events.types import Dataset, Event, NewBuyer
from ..events.values import packer
from ..kernel import selling
from ..kernel.selling import CAP, FLOOR, LINES, LISTED, PAYERS, PRICE, REASON, REVENUE
from .answering import write_applied_by_column, write_prices_by_column
from .market import Market
from .selling import sells_in_one_call


class Answered(NamedTuple):
    """For each of a stretch's first events; as a rule, for all."""

    answers: list[bytes]
    outcomes: Sequence[str]


def _register_all(market: Market, buyers: list[NewBuyer]) -> Answered | None:
    counters = market.counters
    budgets = [buyer.budget_micros for buyer in buyers]
    added_micros = sum(budgets)
    most_micros = max(counters.budgets_micros, counters.residuals_micros) + added_micros
    if most_micros > limits.MAX_BUDGETS_MICROS or len(market.buyers) + len(buyers) > limits.MAX_BUYERS:
        return None  # also where a budget is unlimited
    ids = [buyer.id for buyer in buyers]
    market.buyers.add_all(ids, budgets, [buyer.interests or {} for buyer in buyers])
    counters.budgets_micros += added_micros
    counters.residuals_micros += added_micros
    answers = write_applied_by_column(market.name, NewBuyer.type, ids, counters.seq + 1)
    return Answered(answers, [NewBuyer.type] * len(ids))


def _sell_all(market: Market, datasets: list[Dataset]) -> Answered | None:
    """Where sales are assumed, and each would be sold in one call, on the same terms."""
    first, buyers, counters = datasets[0], market.buyers, market.counters
    policy_name = market.policy_of(first)
    policy = market.policies.by_name[policy_name]
    valuations = [dataset.values for dataset in datasets]
    terms = [dataset.priced_with for dataset in datasets]
    if market.reporting() or None in valuations or terms.count(first.priced_with) < len(terms):
        return None
    all_values = cast(list[Values], valuations)
    if not sells_in_one_call(market, max(all_values, key=len), policy, None):
        return None
    try:
        rows = buyers.few_rows_of(list(chain.from_iterable(all_values)))
        amounts = packer(len(rows), "d")(*chain.from_iterable(map(dict.values, all_values)))
    except (KeyError, struct.error):  # an unknown buyer, or a value that is text
        return None

    sales = np.empty((LINES, len(datasets)), np.int64)
    sales[LISTED] = list(map(len, all_values))
    sales[FLOOR] = [dataset.min_price_micros for dataset in datasets]
    sales[CAP] = [dataset.max_price_micros for dataset in datasets]
    sold = selling.sell_many(
        sales,
        np.frombuffer(packer(len(rows), "q")(*rows), np.int64),
        np.frombuffer(amounts, np.int64),
        policy.rule_address,
        market.tick_of(first),
        market.workspace.few_values,
        market.workspace.few_table,
        buyers.available,
        buyers.funds,
        buyers.active,
    )
    sales = sales[:, :sold]

    reasons = [REASONS[reason] for reason in sales[REASON].tolist()]
    answers = write_prices_by_column(
        market.name,
        policy_name,
        ids=[dataset.id for dataset in datasets[:sold]],
        first_seq=counters.seq + 1,
        prices_micros=sales[PRICE],
        revenues_micros=sales[REVENUE],
        payers=sales[PAYERS].tolist(),
        earlier_revenue_micros=counters.revenue_micros,
        reasons=reasons,
    )
    market.count_sales(sold, int(sales[REVENUE].sum()))
    return Answered(answers, reasons)


_SHORT_CUTS = cast(
    dict[str, Callable[[Market, list[Event]], Answered | None]],
    {NewBuyer.type: _register_all, Dataset.type: _sell_all},
)
TYPES_WITH_SHORT_CUTS = _SHORT_CUTS.keys()


def apply_stretch(market: Market, events: list[Event]) -> Answered | None:
    """The events must be new to the market and to each other. Their answers do not echo `meta`."""
    answered = _SHORT_CUTS[events[0].type](market, events)
    if answered:
        market.count(events[0], times=len(answered.answers))
    return answered
