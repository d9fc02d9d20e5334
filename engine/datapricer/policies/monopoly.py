"""The best price if budgets are ignored: what a marketplace has without this engine."""

from ..kernel.offers import Offers
from .base import Arrival, Policy


class Monopoly(Policy):
    def choose(self, offers: Offers, arrival: Arrival) -> int:
        return self.without_budgets(offers, arrival) if offers.residuals[offers.values > 0].any() else 0


POLICY = Monopoly
