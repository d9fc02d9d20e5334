"""The best price if budgets are ignored: what a marketplace has without this engine."""

from ..kernel.curve import price_without_budgets
from ..kernel.offers import Offers


def choose(offers: Offers, _market: object, _dataset: object) -> int:
    return price_without_budgets(offers.values) if offers.residuals[offers.values > 0].any() else 0
