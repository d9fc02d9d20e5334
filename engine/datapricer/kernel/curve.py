"""The whole curve of gains, and the best price without budgets."""

import numpy as np

from .compiler import Ints
from .offers import Offers
from .search import best_price


def exact_sum(amounts: Ints) -> int:
    """Also where it outgrows 64 bits."""
    return (int((amounts >> 30).sum()) << 30) + int((amounts & (2**30 - 1)).sum())


def fits_64_bits(offers: Offers) -> bool:
    """Whether any sum of their payments does. Only unlimited budgets can make it too large."""
    return exact_sum(np.minimum(offers.values, offers.residuals)) < 2**63


def price_without_budgets(values: Ints) -> int:
    """The lowest of the prices that would earn most if every buyer could pay."""
    if int(values.max()) * len(values) < 2**63:
        return best_price(values, values)[0]
    # No limit holds the sum of values to 64 bits: shortlist in floats, decide in Python's integers.
    prices = np.sort(values)
    takers = np.arange(len(prices), 0, -1)
    rough = prices.astype(np.float64) * takers
    close = rough >= rough.max() * (1 - 1e-12)
    pairs = zip(prices[close].tolist(), takers[close].tolist(), strict=True)
    return int(max(pairs, key=lambda pair: pair[0] * pair[1])[0])


def payments_at(offers: Offers, price: int) -> Ints:
    return np.where(offers.values >= price, np.minimum(offers.residuals, price), 0)


def affordable(offers: Offers, price: int) -> Offers:
    """Without the values of those who cannot pay all of it."""
    return offers._replace(values=offers.values * (offers.residuals >= price))


def all_gains(offers: Offers, prices: Ints | None = None) -> tuple[Ints, Ints, Ints]:
    """These prices, or else every candidate in rising order; their gains; and the number who would pay."""
    paying = (offers.residuals > 0) & (offers.values > 0)
    order = offers.values[paying].argsort()
    values = offers.values[paying][order]
    stakes = np.minimum(values, offers.residuals[paying][order])
    if not fits_64_bits(offers):
        stakes = stakes.astype(object)
    prices, below = (
        np.unique(values, return_index=True) if prices is None else (prices, values.searchsorted(prices))
    )
    lost = np.append(0, stakes.cumsum())[below]
    stakes.sort()
    short = stakes.searchsorted(prices)
    paying_all = (len(stakes) - short).astype(stakes.dtype)
    gains = np.append(0, stakes.cumsum())[short] + prices * paying_all - lost
    return prices, gains, len(values) - below


def ranked_prices(offers: Offers, most: int) -> list[tuple[int, int, int]]:
    """The `most` of `all_gains` that earn most, best first."""
    prices, gains, payers = all_gains(offers)
    return [(int(prices[i]), int(gains[i]), int(payers[i])) for i in np.argsort(-gains, kind="stable")[:most]]
