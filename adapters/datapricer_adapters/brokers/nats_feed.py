"""NATS JetStream: a stream of events, read through a pull consumer.

A consumer hands out new messages while those that a crashed engine left unacknowledged wait for
their timer, which would reorder a market. So every connection replaces the consumer with a new
one that starts at the first message not acknowledged.
"""

import logging
import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import orjson
from nats.aio.msg import Msg

from .address import Broker
from .base import BATCH_BYTES, BATCH_MESSAGES, TIMEOUT_S, BrokerError, Delivery, Link, Lost, TakenOver
from .nats_link import ApiError, NatsLink, as_lost, open_link
from .topics import Topics

_log = logging.getLogger("datapricer")

_NS = 10**9
_PULL_S = 5
_ANSWERS_KEPT_S = 7 * 24 * 3600
_SUBJECTS_OVERLAP = 10065


async def _streams(link: NatsLink, subject: str) -> list[str]:
    return (await link.api("STREAM.NAMES", {"subject": subject})).get("streams") or []


async def _create_stream(link: NatsLink, name: str, subjects: list[str], **config: Any) -> None:
    await link.api(f"STREAM.CREATE.{name}", {"name": name, "subjects": subjects, "storage": "file", **config})


async def _prepare_streams(link: NatsLink, topics: Topics) -> str:
    """Returns the stream of events. Streams that are there already are used as they are."""
    answers = f"{topics.name(of_answers=True)}-answers"
    found = [name for name in await _streams(link, topics.events) if name != answers]
    if len(found) > 1:
        raise BrokerError(
            f"{topics.events!r} spans the streams {', '.join(found)}, which have no common order"
        )
    events = found[0] if found else f"{topics.name()}-events"
    if not found:
        # As a work queue it keeps a message until it is acknowledged, and no longer.
        await _create_stream(link, events, [topics.events], retention="workqueue")
    if not await _streams(link, topics.answers()[0]):
        try:
            await _create_stream(link, answers, topics.answers(), max_age=_ANSWERS_KEPT_S * _NS)
        except ApiError as error:
            if error.code != _SUBJECTS_OVERLAP:
                raise
    link.stored = all([await _is_stored(link, subject) for subject in topics.answers()])
    if not link.stored:
        _log.warning("no stream can take all the answers, so only the server confirms them")
    return events


async def _is_stored(link: NatsLink, subject: str) -> bool:
    # Asked of a market that no stream would name, so that only a wildcard can match.
    return bool(await _streams(link, subject.replace("*", "any~market")))


async def _consumers(link: NatsLink, stream: str, client_id: str) -> dict[int, dict[str, Any]]:
    """Those that are, or were, this client's, by generation."""
    ours, offset = {}, 0
    while page := (await link.api(f"CONSUMER.LIST.{stream}", {"offset": offset})).get("consumers"):
        offset += len(page)
        for info in page:
            if match := re.fullmatch(f"{re.escape(client_id)}_([0-9]+)", info["name"]):
                ours[int(match[1])] = info
    return ours


class NatsFeed:
    def __init__(self, link: NatsLink, stream: str, client_id: str) -> None:
        self.inbox = link.inbox
        self.link: Link = link
        self.source = f"nats {stream}"
        self.resumed = False
        self._link, self._stream, self._client_id = link, stream, client_id
        self._generation = self._delivered = self._at_broker = 0
        self._replies = link.client.new_inbox()
        self._pulls = self._wanted = 0
        self._pulled_s = 0.0
        self._paused = self._orphaned = False

    @property
    def _name(self) -> str:
        return f"{self._client_id}_{self._generation}"

    @property
    def backlog(self) -> int:
        return self._at_broker + len(self.inbox)

    async def open(self, subject: str) -> None:
        link, stream = self._link, self._stream
        old = await _consumers(link, stream, self._client_id)
        self.resumed, self._generation = bool(old), max(old, default=0) + 1
        config = {
            "durable_name": self._name,
            "filter_subject": subject,
            "ack_policy": "explicit",
            "ack_wait": 24 * 3600 * _NS,  # redelivery is by replacing the consumer, not by timer
            "max_ack_pending": 8 * BATCH_MESSAGES,
        }
        create = f"CONSUMER.CREATE.{stream}.{self._name}"
        steps: list[tuple[str, Any]] = [
            (f"CONSUMER.DELETE.{stream}.{info['name']}", None) for info in old.values()
        ]
        if (await link.api(f"STREAM.INFO.{stream}"))["config"]["retention"] == "workqueue":
            # It allows one consumer at a time, and is its own record of what is left.
            steps.append((create, {"stream_name": stream, "config": config}))
        else:
            # Here the consumer is the record, so the new one must exist before the old one goes.
            floors = (
                max(c["ack_floor"]["stream_seq"] + 1, c["config"].get("opt_start_seq", 1))
                for c in old.values()
            )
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
            rivals = await _consumers(self._link, self._stream, self._client_id)
            raise TakenOver if max(rivals, default=0) > self._generation else Lost("the consumer is gone")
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
        if self._generation not in await _consumers(self._link, self._stream, self._client_id):
            raise TakenOver

    def pause(self) -> None:
        self._paused = True


@asynccontextmanager
async def open_feed(broker: Broker, topics: Topics, client_id: str) -> AsyncIterator[NatsFeed]:
    async with open_link(broker) as link:
        feed = NatsFeed(link, await _prepare_streams(link, topics), client_id)
        await feed.open(topics.events)
        yield feed
