"""Taking and giving up shards, beside the serving loop.

A shard is given up only between batches, so its next owner finds all that was priced acknowledged.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from ..brokers.base import Lost
from ..brokers.nats.connection import Connection
from ..brokers.nats.puller import Puller
from ..brokers.nats.shards import UNSORTED
from ..brokers.nats.streams import subjects_in
from ..brokers.topics import Topics
from .roster import Roster
from .shard import Shard
from .sharing import Table, fair_share, of_the_living

_log = logging.getLogger("datapricer")

_TICK_S = 0.25
# An election makes every lease run out. Others get this long to be back before their shards are taken.
_GRACE_S = 2


@dataclass
class Member:
    """What a worker keeps from one connection to the next."""

    name: str
    lease_s: int
    on_share: Callable[[int], None]  # told the number of its shards that are in use
    on_loss: Callable[[Collection[str]], None]  # told the markets that have left it
    markets: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))  # by shard

    def keep_only(self, shards: Collection[int]) -> None:
        if lost := [shard for shard in self.markets if shard not in shards]:
            self.on_loss([market for shard in lost for market in self.markets.pop(shard)])


class Owner:
    """For one connection."""

    def __init__(self, link: Connection, stream: str, topics: Topics, member: Member) -> None:
        self.roster = Roster(link, topics, member.name, member.lease_s)
        self.in_hand: set[int] = set()  # the shards of the batch being answered
        self._link, self._stream, self._topics, self._member = link, stream, topics, member
        self._shards: dict[int, Shard] = {}
        self._in_use: list[int] | None = None
        self._steady_s = time.monotonic()  # since when the cluster has answered every time
        self._keeping: asyncio.Task[None] | None = None
        self._joined = self._sorted = False

    def pullers(self) -> dict[Puller, int]:
        """Those in working order, each with its shard."""
        return {shard.puller: n for n, shard in self._shards.items() if shard.puller and not shard.broken}

    async def join(self) -> None:
        await self.roster.renew()
        while not self._joined:
            self.roster.check()
            await self._share()
        self._keeping = asyncio.create_task(self._keep_up())

    async def _keep_up(self) -> None:
        try:
            while True:
                await asyncio.sleep(_TICK_S)
                self.roster.check()
                try:
                    await self.roster.renew()
                    await self._share()
                except Lost:  # pricing goes on for as long as the lease does
                    if self._link.inbox.failure:
                        raise
                    self._steady_s = time.monotonic()
        except Exception as error:
            self._link.inbox.fail(error)

    async def _share(self) -> None:
        name, (stored, living) = self._member.name, await self.roster.read()
        if self._joined and name not in stored.owners:
            self._link.inbox.fail(Lost("other workers have taken this one's shards"))
            return
        self._member.keep_only(stored.owners.get(name, ()))
        steady = time.monotonic() - self._steady_s > _GRACE_S
        table = of_the_living(stored, living | {name}) if steady else stored
        heard = [number for puller, number in self.pullers().items() if puller.delivered]
        table = table._replace(used=sorted({*table.used, *heard} - {UNSORTED}))
        share = fair_share(table, name)
        for number in [n for n, shard in self._shards.items() if n not in share or shard.broken]:
            await self._shards.pop(number).close()
        table = table._replace(owners=table.owners | {name: sorted(share | self.in_hand)})
        if (table == stored and self._joined) or await self.roster.write(table):
            self._joined = True
            await self._start(share)
            self._report(table)

    async def _start(self, share: set[int]) -> None:
        if not self._sorted:
            # What was stored before the stream was divided comes first, whoever reads it.
            waiting = await subjects_in(self._link, self._stream, self._topics.events)
            self._sorted = not {self._topics.split(subject)[0] for subject in waiting} - {"*", ">"}
        for number in (share if self._sorted else share & {UNSORTED}) - self._shards.keys():
            self._shards[number] = Shard(self._link, self._stream, number, self.roster)

    def _report(self, table: Table) -> None:
        name = self._member.name
        if (in_use := sorted(set(table.owners[name]).intersection(table.used))) != self._in_use:
            self._in_use = in_use
            self._member.on_share(len(in_use))
            _log.info(
                "took a share", extra={"worker": name, "workers": len(table.owners), "shards": len(in_use)}
            )

    async def stop(self) -> None:
        """The lease and the shards stay, for the next connection."""
        if self._keeping:
            self._keeping.cancel()
            await asyncio.wait([self._keeping])
        for shard in self._shards.values():
            await shard.close()

    async def leave(self) -> None:
        """So that the others need not wait for the lease to run out."""
        while not self.roster.lapsed:
            table, _ = await self.roster.read()
            if await self.roster.write(of_the_living(table, table.owners.keys() - {self._member.name})):
                await self.roster.resign()
                return
