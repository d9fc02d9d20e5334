"""What an event will need, so that an event loop can leave a long one, or the compiler, to a thread."""

import math

from msgspec import Struct

from ..events.limits import UNLIMITED_MICROS
from ..events.money import MICROS
from ..events.types import (
    BuyerUpdate,
    Close,
    Dataset,
    Delist,
    Event,
    NewBuyer,
    Purchase,
    Refund,
    Reprice,
    TopUp,
    View,
)
from ..kernel.compiler import Kernels
from ..kernel.holding import ESTIMATE_KERNELS, HOLD_KERNELS
from ..kernel.offers import OFFER_KERNELS, TOPIC_KERNELS
from ..kernel.search import best_price
from ..kernel.selling import SAFE_VALUE
from .market import EVENT_US, Market
from .selling import sells_in_one_call


class Needs(Struct, frozen=True, gc=False):
    cost_us: float  # at most
    kernels: Kernels = ()  # that it may call


_NOTHING = Needs(0)
_LITTLE = Needs(EVENT_US)
_UNKNOWN = Needs(math.inf)


def needs(market: Market, event: Event, imposed_policy: str | None, *, quoting: bool) -> Needs:
    """A type that is not named here goes to the thread.

    So do periods, renewals, settings and the first unlimited budget, which also change what the events after
    them need.
    """
    if isinstance(event, Dataset):
        return _pricing(market, event, imposed_policy, quoting)
    if isinstance(event, Close):
        closing = _closing(market)
        return Needs(EVENT_US + closing.cost_us, closing.kernels)
    if isinstance(event, (Reprice, Delist)):
        gets_values = isinstance(event, Reprice) and event.has_valuation
        if gets_values or not market.listing_of(event.dataset):
            return _UNKNOWN
        own_policy = event.priced_with.policy if isinstance(event, Reprice) else None
        return _listing(market, imposed_policy or own_policy or market.counters.policy)
    if isinstance(event, (NewBuyer, BuyerUpdate)) and event.budget_micros == UNLIMITED_MICROS:
        return _LITTLE if market.books and market.books.accounts.unlimited_buyers else _UNKNOWN
    if isinstance(event, (Purchase, View, Refund, NewBuyer, TopUp, BuyerUpdate)):
        return _LITTLE
    return _UNKNOWN


def _listing(market: Market, policy_name: str) -> Needs:
    """A policy that prices listings may find a fit due."""
    return _UNKNOWN if policy_name in market.policies.for_listings else _LITTLE


def _closing(market: Market) -> Needs:
    """Of one dataset, and of all those that a lowered window has left open."""
    if not market.books:
        return _NOTHING
    holds = market.books.holds
    cost_us: float = holds.size_bytes() // 2000  # at worst, all the holds are released or moved
    kernels: Kernels = HOLD_KERNELS
    if holds.estimated:
        lessons = 1 + max(len(holds) - market.books.accounts.window, 0)
        kernels += ESTIMATE_KERNELS
        for learner in market.policies.learners:
            cost_us += lessons * learner.cost_us(len(market.buyers))
            kernels += learner.kernels
    return Needs(cost_us, kernels)


def _pricing(market: Market, dataset: Dataset, imposed_policy: str | None, quoting: bool) -> Needs:
    if dataset.priced_with.history:
        return _UNKNOWN
    policy_name = imposed_policy or market.policy_of(dataset)
    if dataset.list_price_micros:
        return _listing(market, policy_name)
    policy = market.policies.by_name[policy_name]
    closing = _closing(market)
    kernels = closing.kernels + policy.kernels
    if policy.takes_estimates and market.books:
        kernels += ESTIMATE_KERNELS
    values = dataset.values
    if values is None:
        kernels += best_price, *OFFER_KERNELS, *TOPIC_KERNELS
    elif (
        quoting
        or not sells_in_one_call(market, values, policy, market.reporting())
        or _has_huge_value(dataset)
    ):
        kernels += best_price, *OFFER_KERNELS
    most_offers = len(market.buyers) if values is None else len(values)
    return Needs(policy.cost_us(most_offers) + closing.cost_us, kernels)


def _has_huge_value(dataset: Dataset) -> bool:
    amounts = (dataset.values or {}).values()
    return sum(map(float, amounts)) * MICROS >= SAFE_VALUE // 2
