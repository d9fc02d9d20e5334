"""The greedy policy: the price that earns most right now."""

from ..kernel.curve import fits_64_bits, ranked_prices
from ..kernel.offers import Offers
from ..kernel.search import best_of_few, best_price_on_two_cores
from ..kernel.selling import ints, rule
from .base import Arrival, Policy


@rule
def _rule(count: int, _rows: int, values: int, residuals: int, _buyers: int, _funds: int) -> int:
    return best_of_few(ints(values, count), ints(residuals, count))[0]


class Greedy(Policy):
    rule = _rule
    kernels = (_rule,)

    def choose(self, offers: Offers, arrival: Arrival) -> int:
        if arrival.has_unlimited and not fits_64_bits(offers):
            [(price, _, _)] = ranked_prices(offers, 1)
            return price
        return best_price_on_two_cores(offers.values, offers.residuals)[0]


POLICY = Greedy
