"""NATS JetStream for one engine: a stream of events, read through a pull consumer.

A consumer hands out new messages while those that a crashed engine left unacknowledged wait for
their timer, which would reorder a market. So every connection replaces the consumer with a new
one that starts at the first message not acknowledged.
"""

import re
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any

from ..address import Broker
from ..base import BATCH_MESSAGES, TIMEOUT_S, BrokerError, Delivery, Link, Lost, Seqs, TakenOver
from ..topics import Topics
from ..transport import Subscriber
from . import shards
from .connection import Connection, lost_on
from .handover import refuse_if_behind, retire
from .link import NatsLink, open_link
from .puller import NS, Orphaned, Puller, acknowledge, large_pull_bytes
from .streams import NO_CONSUMER, Config, create_consumer, filters_of, overlap, prepare_streams, subjects_in

_DESCRIPTION = "datapricer"  # marks a consumer as an engine's
_NAME = re.compile(r".+_\d+")  # a client id and a generation


async def engines(
    link: Connection, stream: str, may_matter: Callable[[str], bool] = lambda _: True
) -> list[dict[str, Any]]:
    """Lone engines' consumers. Raises `Lost` while one whose name `may_matter` has no leader."""
    found: list[dict[str, Any]] = []
    offset, total = 0, 1
    while offset < total:
        page = await link.api(f"CONSUMER.LIST.{stream}", {"offset": offset}, TIMEOUT_S)
        for name in page.get("missing") or ():
            if _NAME.fullmatch(name) and may_matter(name):
                raise Lost(f"the consumer {name} has no leader")
        found += page.get("consumers") or ()
        offset, total = offset + page["limit"], page["total"]
    return [info for info in found if info["config"].get("description") == _DESCRIPTION]


class NatsFeed:
    def __init__(self, link: NatsLink, stream: Config, topics: Topics, client_id: str) -> None:
        self.inbox = link.inbox
        self.link: Link = link
        self.source = f"nats {stream['name']}"
        self.resumed = self.forgotten = False
        self.expiry_s: int | None = None
        self._link, self._topics, self._client_id, self._name = link, topics, client_id, ""
        self._stream, self._work_queue = stream["name"], stream["retention"] == "workqueue"
        self._sharded = shards.is_sharded(stream, topics)
        self._subjects = [topics.events, *([f"{topics.events}.*"] if self._sharded else [])]
        self._paused = False

    @property
    def backlog(self) -> int:
        return self._puller.at_broker + len(self.inbox)

    async def _engines(self) -> list[dict[str, Any]]:
        """The consumers of this client id; and in a work queue, any engine's that wants our messages."""

        def ours(name: str) -> bool:
            return name.rpartition("_")[0] == self._client_id

        return [
            consumer
            for consumer in await engines(
                self._link, self._stream, lambda name: self._work_queue or ours(name)
            )
            if ours(consumer["name"])
            or (self._work_queue and overlap(filters_of(consumer)[0], self._topics.events))
        ]

    async def follow_workers(self, answers: list[Config], seqs: Seqs) -> None:
        """Remove the consumers of workers that have stopped."""
        link = self._link
        if await subjects_in(link, *shards.leases(self._topics)):
            raise BrokerError(
                f"workers are serving {self._topics.events} on {link.broker}; join them with --shared, "
                "or stop them all and wait for their leases to run out"
            )
        if left := set(await shards.consumer_names(link, self._stream)) & set(shards.CONSUMERS):
            remedy = "bring the workers' state over with `datapricer copy`"
            await refuse_if_behind(link, self._topics, answers, seqs, remedy)
        for name in left:
            await retire(link, self._stream, name)

    async def open(self) -> None:
        link, stream, old = self._link, self._stream, await self._engines()
        generation = max((int(consumer["name"].rpartition("_")[2]) for consumer in old), default=0) + 1
        self.resumed, self._name = bool(old), f"{self._client_id}_{generation}"
        self.forgotten = self._work_queue and not (old or self._sharded)
        config: Config = {
            "description": _DESCRIPTION,
            **(
                {"filter_subjects": self._subjects}
                if self._sharded
                else {"filter_subject": self._subjects[0]}
            ),
            "ack_wait": 24 * 3600 * NS,  # redelivery is by replacing the consumer, not by timer
        }
        if not self._work_queue:
            # Here the consumer is the record, so the new one must exist before the old one goes.
            floors = (max(c["ack_floor"]["stream_seq"] + 1, c["config"].get("opt_start_seq", 1)) for c in old)
            config |= {"deliver_policy": "by_start_sequence", "opt_start_seq": max(floors, default=1)}
            await create_consumer(link, stream, self._name, config)
        with lost_on([NO_CONSUMER]):
            for consumer in old:
                await link.api(f"CONSUMER.DELETE.{stream}.{consumer['name']}", None, TIMEOUT_S)
        if self._work_queue:  # it allows one consumer at a time, and is its own record of what is left
            await create_consumer(link, stream, self._name, config)
        self._puller = await Puller(
            link, stream, self._name, shards.topic_of if self._sharded else str
        ).open()
        await self._pull()

    async def _pull(self) -> None:
        if not self._paused:
            await self._puller.pull(BATCH_MESSAGES, large_pull_bytes(self._link))
        if isinstance(self._puller.fault, Orphaned) and await self._is_replaced():
            raise TakenOver
        if self._puller.fault:
            raise self._puller.fault

    async def _is_replaced(self) -> bool:
        return any(consumer["name"] != self._name for consumer in await self._engines())

    async def receive(self, timeout_s: float) -> list[Delivery]:
        await self._pull()
        await self.inbox.until(lambda: len(self.inbox) or self._puller.idle or self._puller.fault, timeout_s)
        batch = self.inbox.take()
        await self._pull()
        return batch

    async def acknowledge(self, batch: Sequence[Delivery]) -> None:
        await acknowledge(self._link, batch)

    async def probe(self) -> None:
        if self._name not in [consumer["name"] for consumer in await self._engines()]:
            raise TakenOver

    def pause(self) -> None:
        self._paused = True


@asynccontextmanager
async def open_feed(broker: Broker, subscriber: Subscriber) -> AsyncIterator[NatsFeed]:
    topics = subscriber.topics
    async with open_link(broker, private=True) as link:
        events, *answers = await prepare_streams(link, topics)
        feed = NatsFeed(link, events, topics, subscriber.client_id)
        if shards.is_sharded(events, topics):
            await feed.follow_workers(answers, subscriber.seqs)
        await feed.open()
        yield feed
