"""The greedy policy: the price that earns most right now."""

from ..kernel.offers import Offers
from ..kernel.search import best_price


def choose(offers: Offers, _market: object, _dataset: object) -> int:
    return best_price(offers.values, offers.residuals)[0]
