"""Pricing a dataset that has values or topics, and charging or holding the payments."""

import struct
from collections.abc import Collection

from ..events import limits
from ..events.answers import REASONS, Reason
from ..events.checks import Values
from ..events.errors import Rejected
from ..events.types import Dataset
from ..events.values import values_to_micros
from ..kernel.curve import exact_sum, payments_at
from ..kernel.offers import Offers, settle_on_two_cores
from ..kernel.search import FEW_BUYERS
from ..kernel.selling import UNPRICED, UNROUNDED, sell_few
from ..policies.base import Policy
from .books import Books
from .effects import Priced
from .market import Market
from .offering import ListedValues, choose, listed_values, offered, paying, present, true_offers

_STEPS_US = 24
# An unlimited buyer's holds come off `UNLIMITED_MICROS`, and what is left must cover any price.
_MOST_HELD_MICROS = limits.MAX_BUDGETS_MICROS - limits.MAX_AMOUNT_MICROS

# By the number of buyers: their rows, and then their values as floats or as micros.
_PACK_FLOATS = [struct.Struct(f"{count}q{count}d").pack_into for count in range(FEW_BUYERS + 1)]
_PACK_MICROS = [struct.Struct(f"{count}q{count}q").pack_into for count in range(FEW_BUYERS + 1)]


def sell(
    market: Market,
    dataset: Dataset,
    books: Books | None,
    price_micros: int | None = None,
    told: ListedValues | None = None,
    owners: Collection[str] = (),
) -> Priced:
    """With `books` its sales are reported. Its policy is asked unless it has its price.

    Its `owners` are left out. A simulation may have the policy `told` other values than the dataset's own.
    """
    name = dataset.priced_with.policy or market.counters.policy
    policy = market.policies.by_name[name]
    values, priced = dataset.values, None
    if told is None and values is not None and sells_in_one_call(market, values, policy, books):
        if owners:
            values = {buyer: value for buyer, value in values.items() if buyer not in owners}
        priced = _sell_in_one_call(market, dataset, books, values, name, policy, price_micros, False)
    if priced is None:
        listed = told or listed_values(market, dataset)
        priced = _sell_in_steps(market, dataset, books, listed, name, price_micros, owners)
    if books:
        books.accounts.expected_micros += priced.expected_micros
    return priced


def check_holds(market: Market, books: Books) -> None:
    """Before a dataset is sold in a market with unlimited buyers."""
    if books.accounts.expected_micros <= _MOST_HELD_MICROS:
        return
    buyers = market.buyers
    if (buyers.held[buyers.are_unlimited(slice(None))] > _MOST_HELD_MICROS).any():
        cause = "more than 8 x 10^12 is held for an unlimited buyer; close some datasets first"
        raise Rejected("too_large", cause)


def sells_in_one_call(market: Market, values: Values, policy: Policy, reporting: Books | None) -> bool:
    if len(values) > FEW_BUYERS or policy.rule is None or market.keeps_offers:
        return False
    books = market.books
    if not books:
        return True
    # Compiled code would close the oldest datasets with their lessons untaught, sell fractions, and take
    # payments off an unlimited residual.
    charges_unlimited = books.accounts.unlimited_buyers and not reporting
    return not (books.holds.estimated or books.accounts.whole or charges_unlimited)


def _sell_in_steps(
    market: Market,
    dataset: Dataset,
    books: Books | None,
    listed: ListedValues | None,
    name: str,
    price: int | None,
    owners: Collection[str],
) -> Priced:
    policy = market.policies.by_name[name]
    if books:
        if books.holds.estimated:
            market.teach(books.holds.lessons(books.holds.due(books.accounts.window)))
        books.holds.close_oldest(books.accounts.window)

    true = true_offers(market, dataset, policy, owners) if market.keeps_offers else None
    offers, arrival = present(market, dataset, listed, policy, owners)
    reason: Reason = "priced"
    if price is None:
        price, reason = choose(policy, offers, arrival)
    priced = Priced(name, price, reason, 0, 0, 0, bool(books), policy.takes_estimates)
    if market.keeps_offers:
        priced.offered = offered(market, dataset, policy, offers, arrival, true)
    policy.observe(offers, arrival)

    offers = paying(policy, offers, arrival, price)
    in_order = listed is None  # by topic, the offers' rows rise
    if policy.takes_estimates:
        _, payments = policy.expect(offers, price)
        priced.expected_micros = exact_sum(payments)
        if books:
            books.holds.open_expected(dataset.id, offers, payments, price, in_order=in_order)
    elif books and arrival.has_unlimited:  # compiled code's sum could overflow
        priced.expected_micros = exact_sum(payments_at(offers, price))
        books.holds.open(dataset.id, offers, price, in_order=in_order)
    elif books:
        priced.expected_micros = books.holds.open(dataset.id, offers, price, in_order=in_order)
    if not books:
        if arrival.has_unlimited:
            offers = _charge_unlimited(market, offers, priced)
        revenue_micros, payers = settle_on_two_cores(offers, price, market.buyers.available)
        priced.revenue_micros += revenue_micros
        priced.payers += payers
    market.work_us += _STEPS_US + len(offers.rows) // 80
    return priced


def _charge_unlimited(market: Market, offers: Offers, priced: Priced) -> Offers:
    """Their payments go into the effect, and come off no residual. Returns the other buyers' offers."""
    assert market.books
    price = priced.price_micros
    is_unlimited = market.buyers.are_unlimited(offers.rows)
    payers = offers.rows[is_unlimited & (offers.values >= max(price, 1))]
    market.buyers.add_spent(payers, price)
    priced.payers = len(payers)
    priced.revenue_micros = price * len(payers)
    market.books.accounts.unfunded_micros += priced.revenue_micros
    market.counters.residuals_micros += priced.revenue_micros  # all revenue is about to be taken off it
    return offers._replace(values=offers.values * ~is_unlimited)


def _sell_in_one_call(
    market: Market,
    dataset: Dataset,
    books: Books | None,
    values: Values,
    name: str,
    policy: Policy,
    price: int | None,
    rounded: bool,
) -> Priced | None:
    """`_sell_in_steps` as compiled code, which is the hot path. None if that cannot do it after all."""
    buyers, workspace, count = market.buyers, market.workspace, len(values)
    try:
        rows = buyers.few_rows_of(values)
    except KeyError:
        return None
    if rounded:
        _PACK_MICROS[count](workspace.few_bytes, 0, *rows, *values_to_micros(values).tolist())
    else:
        try:
            _PACK_FLOATS[count](workspace.few_bytes, 0, *rows, *values.values())
        except struct.error:  # one is text
            return _sell_in_one_call(market, dataset, books, values, name, policy, price, rounded=True)
    ask = (
        count,
        not rounded,
        policy.rule_address if price is None else 0,
        price or 0,
        dataset.min_price_micros,
        dataset.max_price_micros,
        dataset.priced_with.tick_micros or market.counters.tick_micros,
    )
    revenue = payers = held = 0
    if books:
        reason, chosen, held = books.holds.open_few(dataset.id, books.accounts.window, ask, workspace)
    else:
        reason, chosen, revenue, payers = sell_few.unchecked(
            ask, workspace.few_values, workspace.few_table, buyers.available, buyers.funds, buyers.active
        )
    if reason == UNROUNDED:
        return _sell_in_one_call(market, dataset, books, values, name, policy, price, rounded=True)
    if reason == UNPRICED:
        return None
    return Priced(name, chosen, REASONS[reason], revenue, payers, held, books is not None, False)
