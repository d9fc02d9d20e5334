"""A pull consumer's messages in a link's inbox, from its first delivery on and with none skipped."""

import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import orjson
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.protocol.command import pub_cmd

from ..base import BATCH_BYTES, BATCH_MESSAGES, Delivery, Ignored, Lost, TakenOver, tagged_receipt
from .connection import Connection, as_lost, status_of
from .link import tag_of

NS = 10**9

_PULL_S, _HEARTBEAT_S = 3, 1
_BATCH_LIMIT = re.compile(r"Exceeded MaxRequestBatch of (\d+)")
_NO_ROOM = "Message Size Exceeds MaxBytes"


class Orphaned(Lost):
    """Nothing answers to the consumer's name."""


def large_pull_bytes(link: Connection) -> int:
    """Room for a batch, or for the largest message with its subjects."""
    return BATCH_BYTES + link.client.max_payload


class Puller:
    """After a fault it puts nothing more in the inbox, as later messages would overtake lost ones."""

    def __init__(
        self, link: Connection, stream: str, consumer: str, topic_of: Callable[[str], str] = str
    ) -> None:
        self.fault: Lost | None = None
        self.at_broker = 0  # messages still to come
        self.cut_short = False  # the last request ended at a message that did not fit
        self._link, self._topic_of = link, topic_of
        self._subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}"
        self._replies = link.client.new_inbox()
        self._subscription: Subscription | None = None
        self.delivered = self._pulls = self.wanted = 0
        self.pulled_s = self._heard_s = 0.0
        self._most = BATCH_MESSAGES  # in a request; the server may allow fewer
        self._asked = 0, 0  # the last request's count and size
        self._stuck = False  # the next message fits no request, as limits were wider when it was stored

    async def open(self) -> Self:
        with as_lost():
            self._subscription = await self._link.client.subscribe(f"{self._replies}.*", cb=self._on_message)
        return self

    @property
    def idle(self) -> bool:
        """Whether it waits to be told to pull."""
        return not (self.wanted or self.fault)

    async def pull(self, count: int, size_bytes: int) -> None:
        """Keep one request open. Messages come as they arrive, not when it is full."""
        link = self._link
        if self.wanted and self._has_expired_unsaid():
            self.wanted = 0
        if self.wanted and time.monotonic() - self._heard_s > _HEARTBEAT_S + link.timeout_s:
            self._fail(Lost("JetStream does not answer"))
        if not self.idle or link.inbox.full:
            return
        count, size_bytes = self._asked = (1, 0) if self._stuck else (min(count, self._most), size_bytes)
        self._pulls, self.wanted, self.cut_short, self._stuck = self._pulls + 1, count, False, False
        self.pulled_s = self._heard_s = time.monotonic()
        request = {
            "batch": count,
            "max_bytes": size_bytes,
            "expires": _PULL_S * NS,
            "idle_heartbeat": _HEARTBEAT_S * NS,
        }
        with as_lost():
            await link.client.publish(self._subject, orjson.dumps(request), f"{self._replies}.{self._pulls}")

    async def close(self) -> None:
        self._fail(Lost("closed"))
        if subscription := self._subscription:
            self._subscription = None
            with suppress(Lost), as_lost():
                await subscription.unsubscribe()  # which ends the open request

    def _has_expired_unsaid(self) -> bool:
        """Whether the server took the open request, and has gone quiet past its end.

        Under load, NATS 2.9 ends some requests without a status. One that was never answered is not
        asked again, so that a JetStream that does not answer is still noticed.
        """
        now_s = time.monotonic()
        was_answered = self._heard_s > self.pulled_s
        is_quiet = now_s - self._heard_s > _HEARTBEAT_S
        return was_answered and is_quiet and now_s - self.pulled_s > _PULL_S + _HEARTBEAT_S

    def _fail(self, fault: Lost) -> None:
        self.fault = self.fault or fault
        self._link.inbox.wake()

    async def _on_message(self, message: Msg) -> None:
        self._heard_s = time.monotonic()
        if message.reply:
            self._on_delivery(message)
        elif (status := status_of(message)) == "100":
            if int((message.headers or {}).get("Nats-Last-Consumer", self.delivered)) != self.delivered:
                self._fail(Lost("messages went missing on the way"))
        elif message.subject.endswith(f".{self._pulls}"):
            self._on_end(status, (message.headers or {}).get("Description", ""))

    def _on_end(self, status: str | None, cause: str) -> None:
        """Of the open request."""
        count, size_bytes = self._asked
        self.cut_short = cause == _NO_ROOM
        self._stuck = self.cut_short and self.wanted == count and size_bytes >= BATCH_BYTES
        self.wanted = 0
        if status == "503":
            self._fail(Orphaned("the consumer is gone"))
        elif cause == "Consumer Deleted":
            self._fail(TakenOver())
        elif cause in ("Leadership Change", "Server Shutdown"):  # acknowledgements may be lost with it
            self._fail(Lost("the consumer has lost its leader"))
        elif (limit := _BATCH_LIMIT.fullmatch(cause)) and 0 < int(limit[1]) < count:
            self._most = int(limit[1])
        elif status not in ("404", "408") and cause not in (_NO_ROOM, "Batch Completed"):
            # The whole connection, so that this is logged, and not asked again at once.
            self._link.inbox.fail(Lost(f"JetStream refused a request for events: {status} {cause}"))
        self._link.inbox.wake()

    def _on_delivery(self, message: Msg) -> None:
        # $JS.ACK.<...>.<deliveries>.<stream seq>.<consumer seq>.<time>.<pending>, after 2 or 4 names.
        tokens = message.reply.split(".")
        _, seq, delivered, stored_ns, pending = tokens[4:9] if len(tokens) == 9 else tokens[6:11]
        self.delivered, self.at_broker = self.delivered + 1, int(pending)
        self.wanted = max(self.wanted - 1, 0)
        if int(delivered) != self.delivered:
            self._fail(Lost("messages went missing on the way"))
        if self.fault:
            return
        topic, data, tag = self._topic_of(message.subject), message.data, tag_of(message)
        receipt = tagged_receipt(topic, tag, data) if tag else f"{seq}:{stored_ns}"
        # An empty message is how MQTT removes a retained one.
        ignored: Ignored = "no_event" if not data and "Nmqtt-Pub" in (message.headers or ()) else None
        # The count of deliveries starts again with each engine, so any may have been delivered before.
        self._link.inbox.put(topic, data, (self, message.reply), receipt, True, tag, ignored)


async def acknowledge(link: Connection, batch: Sequence[Delivery]) -> None:
    with as_lost():
        await link.client.send_all([pub_cmd(delivery.handle[1], "", b"") for delivery in batch])
