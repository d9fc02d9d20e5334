"""What a run will need, so that an event loop can leave a long one, or the compiler, to a thread."""

import math

from ..events.answers import PAYMENTS
from ..events.registry import LEARNING_POLICY
from ..events.runs import Changes, Datasets, Run, Settings
from ..kernel import selling
from ..kernel.compiler import Kernels
from ..kernel.holding import ESTIMATE_KERNELS, HOLD_KERNELS
from ..kernel.offers import OFFER_KERNELS, TOPIC_KERNELS
from ..kernel.search import FEW_BUYERS, best_price
from .market import EVENT_US, RUN_US, Market


def _closings(market: Market, run: Run) -> tuple[float, Kernels]:
    if not (books := market.books) or run.type in PAYMENTS:
        return 0, HOLD_KERNELS if books else ()
    holds, learner = books.holds, market.policies[LEARNING_POLICY]
    moving_us = holds.size_bytes() // 2000  # at worst, all the holds are released or moved
    if not holds.estimated or run.type not in ("dataset", "close", "period"):
        return moving_us, HOLD_KERNELS
    lessons = (
        len(holds) if run.type == "period" else len(run.ids) + max(len(holds) - books.accounts.window, 0)
    )
    return moving_us + lessons * learner.cost_us(
        len(market.buyers)
    ), HOLD_KERNELS + ESTIMATE_KERNELS + learner.kernels


def needs(market: Market, run: Run, imposed_policy: str | None, *, quoting: bool) -> tuple[float, Kernels]:
    """The most microseconds that a run should take, and the compiled code that it may call."""
    closing_us, kernels = _closings(market, run)
    if not isinstance(run, Datasets):
        change = run.changes[0] if isinstance(run, Changes) else None
        if isinstance(change, Settings) and change.uncertainty is not None:
            kernels += market.policies[LEARNING_POLICY].kernels
        return RUN_US + len(run.ids) * EVENT_US + closing_us, kernels
    policy, widest = market.policies[imposed_policy or market.policy_of(run)], run.widest
    kernels += policy.kernels + (ESTIMATE_KERNELS if policy.takes_estimates and market.books else ())
    if quoting or widest > FEW_BUYERS or not market.takes_runs(policy) or _has_huge_value(run):
        kernels += best_price, *OFFER_KERNELS, *(TOPIC_KERNELS if widest == selling.BY_TOPIC else ())
    if run.priced_with.history:
        return math.inf, kernels
    most_offers = min(widest, len(market.buyers))
    return len(run.ids) * policy.cost_us(most_offers) + closing_us, kernels


def _has_huge_value(run: Datasets) -> bool:
    return len(run.micros) > 0 and run.micros.item(run.micros.argmax()) >= selling.SAFE_VALUE
