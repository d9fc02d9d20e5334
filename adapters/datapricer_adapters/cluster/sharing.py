"""Which worker owns which shards. Each worker edits its own row, and strikes out those of the dead."""

from collections.abc import Collection
from typing import NamedTuple

from ..brokers.nats.shards import CONSUMERS

SHARDS = frozenset(range(len(CONSUMERS)))


class Table(NamedTuple):
    owners: dict[str, list[int]]
    used: list[int]  # the shards that have had an event


def fair_share(table: Table, worker: str) -> set[int]:
    """The shards that a worker should hold next: of its own, and of those that nobody holds.

    The used ones are dealt out apart, so that two markets go to two workers.
    """
    own = set(table.owners.get(worker, ()))
    others = [set(shards) for other, shards in table.owners.items() if other != worker]
    share: set[int] = set()
    for group in (SHARDS.intersection(table.used), SHARDS.difference(table.used)):
        each, odd = divmod(len(group), len(others) + 1)
        count = each + (sum(len(held & group) > each for held in others) < odd)
        share.update([*sorted(own & group), *sorted(group.difference(own, *others))][:count])
    return share


def of_the_living(table: Table, living: Collection[str]) -> Table:
    return Table({worker: shards for worker, shards in table.owners.items() if worker in living}, table.used)
