"""Lowering prices until each dataset is taken whole by someone, at no cost in revenue.

A buyer is satisfied if she can afford all that she wants, and then takes each of those whole. A
dataset with no satisfied taker is lowered just until it has one. Its takers so far were all short,
and stay at or over their budgets, so no payment falls. New takers may stop being satisfied; each
dataset remembers one witness, and is looked at again only when she does.
"""

import numpy as np

from ..kernel.compiler import Ints, Rows, compiled
from .catalogue import COLUMNS, Catalogue
from .demand import allocation_of, desires_of, owed, wanted


@compiled(f"int64({COLUMNS}, int64[::1], int64[::1], int64[::1], int64[::1])")
def _lower(
    starts: Ints,
    buyers: Rows,
    values: Ints,
    budgets: Ints,
    floors: Ints,
    ticks: Ints,
    prices: Ints,
    desires: Ints,
) -> int:
    """Returns how many datasets a floor or a tick held up, if any price fell; else 0."""
    # Linked lists of datasets: one for each witness, and `pending`.
    witnessed, following = np.full(len(budgets), -1), np.arange(1, len(prices) + 1)
    following[-1] = -1
    pending, held, fell = 0, 0, False
    while pending >= 0:
        j, pending = pending, following[pending]
        old, price, least, witness = prices[j], 0, floors[j], -1
        for slot in range(starts[j], starts[j + 1]):
            buyer, value = buyers[slot], values[slot]
            room = budgets[buyer] - (desires[buyer] - owed(old, value, budgets[buyer]))
            affordable = old if min(room, value) >= old else min(room, value) // ticks[j] * ticks[j]
            if affordable > price:
                price, witness = affordable, buyer
            if value >= old:
                least = max(least, min(room, old))  # any lower, and she would pay less
        if price < least:
            held += 1
            continue
        if price < old:
            prices[j], fell = price, True
            for slot in range(starts[j], starts[j + 1]):
                buyer, value = buyers[slot], values[slot]
                desires[buyer] += owed(price, value, budgets[buyer]) - owed(old, value, budgets[buyer])
                while desires[buyer] > budgets[buyer] and witnessed[buyer] >= 0:
                    orphan = witnessed[buyer]
                    witnessed[buyer], following[orphan] = following[orphan], pending
                    pending = orphan
        if witness >= 0:
            following[j], witnessed[witness] = witnessed[witness], j
    return held if fell else 0


def cleared(catalogue: Catalogue, prices: Ints) -> tuple[Ints, tuple[int, ...]]:
    """The lower prices, and the datasets that a floor or a tick keeps from being taken whole."""
    prices, desires = prices.copy(), desires_of(catalogue, prices)
    # Falling prices may since have freed one that was held up.
    while len(prices) and _lower(*catalogue.columns, catalogue.floors, catalogue.ticks, prices, desires):
        pass
    whole = prices == 0
    satisfied = (desires <= catalogue.budgets)[catalogue.buyers]
    slots, datasets = wanted(catalogue, prices)
    whole[datasets[satisfied[slots]]] = True
    if not whole.all():  # a buyer who is short still takes her best bargains whole
        allocation = allocation_of(catalogue, prices)
        whole[allocation.datasets[allocation.fractions == 1]] = True
    return prices, tuple(np.flatnonzero(~whole).tolist())
