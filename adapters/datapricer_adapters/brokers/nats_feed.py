"""NATS JetStream: a stream of events, read through a pull consumer.

A consumer hands out new messages while those that a crashed engine left unacknowledged wait for
their timer, which would reorder a market. So every connection replaces the consumer with a new
one that starts at the first message not acknowledged.
"""

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import orjson
from nats.aio.msg import Msg

from .address import Broker
from .base import BATCH_BYTES, BATCH_MESSAGES, TIMEOUT_S, Delivery, Link, Lost, TakenOver
from .nats_link import NatsLink, as_lost, open_link
from .nats_streams import overlap, prepare_streams
from .topics import Topics

_NS = 10**9
_PULL_S = 5
_DESCRIPTION = "datapricer"  # marks a consumer as an engine's


async def _consumers(link: NatsLink, stream: str) -> list[dict[str, Any]]:
    found: list[dict[str, Any]] = []
    while page := (await link.api(f"CONSUMER.LIST.{stream}", {"offset": len(found)})).get("consumers"):
        found += page
    return found


class NatsFeed:
    def __init__(self, link: NatsLink, stream: dict[str, Any], subject: str, client_id: str) -> None:
        self.inbox = link.inbox
        self.link: Link = link
        self.source = f"nats {stream['name']}"
        self.resumed = False
        self._link, self._subject, self._client_id, self._name = link, subject, client_id, ""
        self._stream, self._work_queue = stream["name"], stream["retention"] == "workqueue"
        self._delivered = self._at_broker = 0
        self._replies = link.client.new_inbox()
        self._pulls = self._wanted = 0
        self._pulled_s = 0.0
        self._paused = self._orphaned = False

    @property
    def backlog(self) -> int:
        return self._at_broker + len(self.inbox)

    async def _engines(self) -> list[dict[str, Any]]:
        """The consumers of this client id; and in a work queue, any engine's that wants our messages."""
        return [
            consumer
            for consumer in await _consumers(self._link, self._stream)
            if consumer["config"].get("description") == _DESCRIPTION
            and (
                consumer["name"].rpartition("_")[0] == self._client_id
                or (self._work_queue and overlap(consumer["config"]["filter_subject"], self._subject))
            )
        ]

    async def open(self) -> None:
        link, stream, old = self._link, self._stream, await self._engines()
        generation = max((int(consumer["name"].rpartition("_")[2]) for consumer in old), default=0) + 1
        self.resumed, self._name = bool(old), f"{self._client_id}_{generation}"
        config = {
            "durable_name": self._name,
            "description": _DESCRIPTION,
            "filter_subject": self._subject,
            "ack_policy": "explicit",
            "ack_wait": 24 * 3600 * _NS,  # redelivery is by replacing the consumer, not by timer
            "max_ack_pending": 8 * BATCH_MESSAGES,
        }
        create = f"CONSUMER.CREATE.{stream}.{self._name}"
        steps: list[tuple[str, Any]] = [(f"CONSUMER.DELETE.{stream}.{info['name']}", None) for info in old]
        if self._work_queue:
            # It allows one consumer at a time, and is its own record of what is left.
            steps.append((create, {"stream_name": stream, "config": config}))
        else:
            # Here the consumer is the record, so the new one must exist before the old one goes.
            floors = (max(c["ack_floor"]["stream_seq"] + 1, c["config"].get("opt_start_seq", 1)) for c in old)
            config |= {"deliver_policy": "by_start_sequence", "opt_start_seq": max(floors, default=1)}
            steps.insert(0, (create, {"stream_name": stream, "config": config}))
        for call, body in steps:
            await link.api(call, body)
        with as_lost():
            await link.client.subscribe(f"{self._replies}.*", cb=self._on_message)
        await self._pull()

    async def _pull(self) -> None:
        """Keep one request open while there is room. Messages come as they arrive, not when it is full."""
        if self._orphaned:
            rivals = [consumer for consumer in await self._engines() if consumer["name"] != self._name]
            raise TakenOver if rivals else Lost("the consumer is gone")
        if self._wanted and time.monotonic() - self._pulled_s > _PULL_S + TIMEOUT_S:
            raise Lost("JetStream does not answer")
        if self._wanted or self._paused or self.inbox.full:
            return
        self._pulls, self._wanted, self._pulled_s = self._pulls + 1, BATCH_MESSAGES, time.monotonic()
        request = {
            "batch": self._wanted,
            "max_bytes": BATCH_BYTES + self._link.max_bytes,
            "expires": _PULL_S * _NS,
        }
        subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._name}"
        with as_lost():
            await self._link.client.publish(subject, orjson.dumps(request), f"{self._replies}.{self._pulls}")

    async def _on_message(self, message: Msg) -> None:
        if message.reply:
            # $JS.ACK.<...>.<deliveries>.<stream seq>.<consumer seq>.<time>.<pending>, after 2 or 4 names.
            tokens = message.reply.split(".")
            _, seq, delivered, stored_ns, pending = tokens[4:9] if len(tokens) == 9 else tokens[6:11]
            self._delivered, self._at_broker, self._wanted = (
                self._delivered + 1,
                int(pending),
                max(self._wanted - 1, 0),
            )
            if int(delivered) != self._delivered:
                self.inbox.fail(Lost("messages went missing on the way"))
            # To a new consumer every message is new, so any may have been delivered before.
            self.inbox.put(message.subject, message.data, message.reply, f"{seq}:{stored_ns}", True)
        elif message.subject.endswith(f".{self._pulls}"):  # the request has ended
            headers, self._wanted = message.headers or {}, 0
            if headers.get("Description") == "Consumer Deleted":
                self.inbox.fail(TakenOver())
            self._orphaned = headers.get("Status") == "503"
            self.inbox.wake()

    async def receive(self, timeout_s: float) -> list[Delivery]:
        await self._pull()
        await self.inbox.until(lambda: len(self.inbox) or not self._wanted, timeout_s)
        batch = self.inbox.take()
        await self._pull()
        return batch

    async def acknowledge(self, batch: Sequence[Delivery]) -> None:
        with as_lost():
            for delivery in batch:
                await self._link.client.publish(delivery.handle)

    async def probe(self) -> None:
        if self._name not in [consumer["name"] for consumer in await self._engines()]:
            raise TakenOver

    def pause(self) -> None:
        self._paused = True


@asynccontextmanager
async def open_feed(broker: Broker, topics: Topics, client_id: str) -> AsyncIterator[NatsFeed]:
    async with open_link(broker) as link:
        feed = NatsFeed(link, await prepare_streams(link, topics), topics.events, client_id)
        await feed.open()
        yield feed
