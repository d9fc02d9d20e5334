"""The events of a worker's shards, as a feed for the serving loop."""

from collections.abc import Sequence

from ..brokers.base import BATCH_MESSAGES, Delivery, Link
from ..brokers.nats.link import NatsLink
from ..brokers.nats.puller import Puller, acknowledge, large_pull_bytes
from ..brokers.topics import Topics
from .owner import Member, Owner

# A server drops a client that has 64 MiB on the way, so all open requests together stay well under that.
_SMALL_PULL, _SMALL_PULL_BYTES = 64, 2**18
_LARGE_PULLS_BYTES = 24 * 2**20


class SharedFeed:
    resumed = forgotten = False
    expiry_s: int | None = None

    def __init__(self, link: NatsLink, stream: str, topics: Topics, member: Member) -> None:
        self.inbox = link.inbox
        self.link: Link = link
        self.source = f"nats {stream}"
        self.owner = Owner(link, stream, topics, member)
        self._link, self._topics, self._member = link, topics, member
        self._large: set[Puller] = set()  # with a large request open
        self._held_back: set[Puller] = set()
        self._paused = False

    @property
    def backlog(self) -> int:
        return sum(puller.at_broker for puller in self.owner.pullers()) + len(self.inbox)

    async def _pull(self) -> None:
        """Shards with a backlog take turns at large pulls: a commit costs more, the more markets it has."""
        self.owner.roster.check()
        pullers = [] if self._paused else sorted(self.owner.pullers(), key=lambda puller: puller.pulled_s)
        self._large = {puller for puller in self._large.intersection(pullers) if not puller.idle}
        room = 2 * BATCH_MESSAGES - len(self.inbox) - sum(puller.wanted for puller in self._large)
        size_bytes, self._held_back = large_pull_bytes(self._link), set()
        for puller in pullers:
            if not puller.idle or (puller.at_broker <= _SMALL_PULL and not puller.cut_short):
                await puller.pull(_SMALL_PULL, _SMALL_PULL_BYTES)
            elif room > 0 and len(self._large) < max(_LARGE_PULLS_BYTES // size_bytes, 1):
                await puller.pull(min(puller.at_broker, BATCH_MESSAGES) or 1, size_bytes)
                room -= puller.wanted
                self._large.add(puller)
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
