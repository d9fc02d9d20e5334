"""A worker's share of the events, as a feed for the serving loop.

Beside that loop, a task renews the lease, and takes and gives up shards. A shard is given up only
between batches, so its next owner finds all that was priced acknowledged.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from ..brokers import nats_shards
from ..brokers.address import Broker
from ..brokers.base import BATCH_BYTES, BATCH_MESSAGES, TIMEOUT_S, BrokerError, Delivery, Link, Lost
from ..brokers.nats_link import NatsLink, open_link
from ..brokers.nats_puller import Puller, acknowledge
from ..brokers.nats_streams import subjects_in
from ..brokers.topics import Topics
from .roster import Roster
from .shard import Shard
from .sharing import fair_share, of_the_living
from .streams import prepare_cluster

_log = logging.getLogger("datapricer")

_TICK_S = 0.25
# An election makes every lease run out. Others get this long to be back before their shards are taken.
_GRACE_S = 2
_SMALL_PULL = 64


@dataclass
class Member:
    """What a worker keeps from one connection to the next."""

    name: str
    lease_s: int
    on_share: Callable[[int], None]  # told the number of its shards that are in use
    on_loss: Callable[[Collection[str]], None]  # told the markets that have left it
    markets: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))  # by shard
    found: tuple[str, bool] | None = None  # the events' stream, and whether a stream takes the answers
    troubled_s: float = -math.inf  # when a run of new connections began
    tried_s: float = -math.inf  # when the last of them did

    def keep_only(self, shards: Collection[int]) -> None:
        if lost := [shard for shard in self.markets if shard not in shards]:
            self.on_loss([market for shard in lost for market in self.markets.pop(shard)])


class SharedFeed:
    resumed = False

    def __init__(self, link: NatsLink, stream: str, topics: Topics, member: Member) -> None:
        self.inbox = link.inbox
        self.link: Link = link
        self.source = f"nats {stream}"
        self._link, self._stream, self._topics, self._member = link, stream, topics, member
        self._roster = Roster(link, topics, member.name, member.lease_s)
        self._shards: dict[int, Shard] = {}
        self._in_hand: set[int] = set()
        self._held_back: set[Puller] = set()
        self._in_use: list[int] | None = None
        self._steady_s = time.monotonic()  # since when the cluster has answered every time
        self._joined = self._sorted = self._paused = False

    def _pullers(self) -> dict[Puller, int]:
        return {shard.puller: n for n, shard in self._shards.items() if shard.puller and not shard.broken}

    @property
    def backlog(self) -> int:
        return sum(puller.at_broker for puller in self._pullers()) + len(self.inbox)

    async def join(self) -> None:
        await self._roster.renew()
        while not self._joined:
            self._roster.check()
            await self._share()

    async def keep_up(self) -> None:
        try:
            while True:
                await asyncio.sleep(_TICK_S)
                self._roster.check()
                try:
                    await self._roster.renew()
                    await self._share()
                except Lost:  # pricing goes on for as long as the lease does
                    if self.inbox.failure:
                        raise
                    self._steady_s = time.monotonic()
        except Exception as error:
            self.inbox.fail(error)

    async def _share(self) -> None:
        name, (stored, living) = self._member.name, await self._roster.read()
        if self._joined and name not in stored.owners:
            self.inbox.fail(Lost("other workers have taken this one's shards"))
            return
        self._member.keep_only(stored.owners.get(name, ()))
        table = (
            of_the_living(stored, living | {name}) if time.monotonic() - self._steady_s > _GRACE_S else stored
        )
        heard = [number for puller, number in self._pullers().items() if puller.delivered]
        table = table._replace(used=sorted({*table.used, *heard} - {nats_shards.UNSORTED}))
        share = fair_share(table, name)
        for number in [n for n, shard in self._shards.items() if n not in share or shard.broken]:
            await self._shards.pop(number).close()
        table = table._replace(owners=table.owners | {name: sorted(share | self._in_hand)})
        if table != stored or not self._joined:
            if not await self._roster.write(table):
                share &= set(stored.owners.get(name, ())) if self._joined else set()
                table = stored
            else:
                self._joined = True
        if not self._sorted:
            # What was stored before the stream was divided comes first, whoever reads it.
            waiting = await subjects_in(self._link, self._stream, self._topics.events)
            self._sorted = not {self._topics.split(subject)[0] for subject in waiting} - {"*", ">"}
        for number in (share if self._sorted else share & {nats_shards.UNSORTED}) - self._shards.keys():
            self._shards[number] = Shard(self._link, self._stream, number, self._roster)
        in_use = sorted(set(table.owners.get(name, ())).intersection(table.used))
        if self._joined and in_use != self._in_use:
            self._in_use = in_use
            self._member.on_share(len(in_use))
            _log.info("share", extra={"worker": name, "workers": len(table.owners), "shards": len(in_use)})

    async def _pull(self) -> None:
        """Shards with a backlog take turns at large pulls: a commit costs more, the more markets it has."""
        self._roster.check()
        pullers = [] if self._paused else sorted(self._pullers(), key=lambda puller: puller.pulled_s)
        room = (
            2 * BATCH_MESSAGES - len(self.inbox) - sum(p.wanted for p in pullers if p.at_broker > _SMALL_PULL)
        )
        self._held_back = set()
        for puller in pullers:
            if puller.at_broker <= _SMALL_PULL:
                await puller.pull(_SMALL_PULL, 0)
            elif not puller.idle or room > 0:
                count = min(puller.at_broker, BATCH_MESSAGES)
                room -= count if puller.idle else 0
                await puller.pull(count, BATCH_BYTES)
            else:
                self._held_back.add(puller)

    def _has_work(self) -> bool:
        return bool(len(self.inbox)) or any(p.idle and p not in self._held_back for p in self._pullers())

    async def receive(self, timeout_s: float) -> list[Delivery]:
        await self._pull()
        await self.inbox.until(self._has_work, timeout_s)
        # Checked after they came: so they came before any other worker could have reset their shard.
        self._roster.check()
        pullers, batch = self._pullers(), list[Delivery]()
        while not batch and len(self.inbox):
            batch = [delivery for delivery in self.inbox.take() if delivery.handle[0] in pullers]
        places = {(pullers[delivery.handle[0]], delivery.topic) for delivery in batch}
        self._in_hand = {number for number, _ in places}
        for number, topic in places:
            self._member.markets[number].add(self._topics.split(topic)[0] or "")
        await self._pull()
        return batch

    async def acknowledge(self, batch: Sequence[Delivery]) -> None:
        await acknowledge(self._link, batch)
        self._in_hand = set()

    async def probe(self) -> None:
        """Nobody takes a worker's place; they share."""

    def pause(self) -> None:
        self._paused = True

    async def close(self) -> None:
        for shard in list(self._shards.values()):
            await shard.close()

    async def leave(self) -> None:
        """So that the others need not wait for the lease to run out."""
        while not self._roster.lapsed:
            table, _ = await self._roster.read()
            if await self._roster.write(of_the_living(table, table.owners.keys() - {self._member.name})):
                await self._roster.resign()
                return


async def _events_stream(link: NatsLink, topics: Topics, member: Member) -> str:
    """Looking everything over needs every leader, so for as long as an election may last it is left out."""
    now_s = time.monotonic()
    if now_s - member.tried_s > 2 * TIMEOUT_S:
        member.troubled_s = now_s
    member.tried_s = now_s
    if not member.found or now_s - member.troubled_s > TIMEOUT_S:
        member.found = await prepare_cluster(link, topics), link.stored
        member.tried_s = -math.inf
    stream, link.stored = member.found
    return stream


@asynccontextmanager
async def open_feed(broker: Broker, topics: Topics, member: Member) -> AsyncIterator[SharedFeed]:
    async with open_link(broker) as link:
        feed = SharedFeed(link, await _events_stream(link, topics, member), topics, member)
        keeping = None
        try:
            await feed.join()
            keeping = asyncio.create_task(feed.keep_up())
            yield feed
        finally:
            if keeping:
                keeping.cancel()
                await asyncio.wait([keeping])
            await feed.close()
        with suppress(Lost, BrokerError):
            await feed.leave()
