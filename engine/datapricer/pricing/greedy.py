"""The greedy policy: the price that earns most right now."""

from .kernel import best_price
from .offers import Offers


def choose(offers: Offers, _market: object, _dataset: object) -> int:
    return best_price(offers.values, offers.residuals)[0]
