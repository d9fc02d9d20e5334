"""The events of a worker's shards, as a feed for the serving loop."""

from collections.abc import Sequence

from ..brokers.base import BATCH_BYTES, BATCH_MESSAGES, Delivery, Link
from ..brokers.nats_link import NatsLink
from ..brokers.nats_puller import Puller, acknowledge
from ..brokers.topics import Topics
from .owner import Member, Owner

_SMALL_PULL = 64


class SharedFeed:
    resumed = False

    def __init__(self, link: NatsLink, stream: str, topics: Topics, member: Member) -> None:
        self.inbox = link.inbox
        self.link: Link = link
        self.source = f"nats {stream}"
        self.owner = Owner(link, stream, topics, member)
        self._link, self._topics, self._member = link, topics, member
        self._held_back: set[Puller] = set()
        self._paused = False

    @property
    def backlog(self) -> int:
        return sum(puller.at_broker for puller in self.owner.pullers()) + len(self.inbox)

    async def _pull(self) -> None:
        """Shards with a backlog take turns at large pulls: a commit costs more, the more markets it has."""
        self.owner.roster.check()
        pullers = [] if self._paused else sorted(self.owner.pullers(), key=lambda puller: puller.pulled_s)
        coming = sum(puller.wanted for puller in pullers if puller.at_broker > _SMALL_PULL)
        room, self._held_back = 2 * BATCH_MESSAGES - len(self.inbox) - coming, set()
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
        return bool(len(self.inbox)) or any(p.idle and p not in self._held_back for p in self.owner.pullers())

    async def receive(self, timeout_s: float) -> list[Delivery]:
        await self._pull()
        await self.inbox.until(self._has_work, timeout_s)
        # Checked after they came: so they came before any other worker could have reset their shard.
        self.owner.roster.check()
        pullers, batch = self.owner.pullers(), list[Delivery]()
        while not batch and len(self.inbox):
            batch = [delivery for delivery in self.inbox.take() if delivery.handle[0] in pullers]
        places = {(pullers[delivery.handle[0]], delivery.topic) for delivery in batch}
        self.owner.in_hand = {number for number, _ in places}
        for number, topic in places:
            self._member.markets[number].add(self._topics.split(topic)[0] or "")
        await self._pull()
        return batch

    async def acknowledge(self, batch: Sequence[Delivery]) -> None:
        await acknowledge(self._link, batch)
        self.owner.in_hand = set()

    async def probe(self) -> None:
        """Nobody takes a worker's place; they share."""

    def pause(self) -> None:
        self._paused = True
