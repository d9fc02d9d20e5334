"""A NATS connection for events and answers, whose publishes are confirmed by JetStream."""

import math
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import orjson
from nats.aio.msg import Msg
from nats.protocol.command import hpub_cmd, pub_cmd

from ..address import Broker
from ..base import BATCH_MESSAGES, OVER_LIMIT, TAG_HEADER, TIMEOUT_S, Lost, is_tag
from .client import SLOWEST_BYTES_PER_S
from .connection import UNAVAILABLE, Connection, as_lost, connect, is_passing, status_of

_TAG_BYTES = 100  # headers count towards max_payload
_TOO_LARGE = 10054
_MESSAGES_A_WRITE = 128  # the server stores these while the next are framed


def tag_of(message: Msg) -> str | None:
    tag = message.headers.get(TAG_HEADER) if message.headers else None
    return tag if tag and is_tag(tag) else None


class NatsLink(Connection):
    def __init__(self, broker: Broker) -> None:
        super().__init__(broker)
        self.stored = True  # whether a stream takes what is published, and so confirms it
        self.stream_max_bytes = math.inf  # of a message, as far as is known
        self._unconfirmed: dict[str, tuple[int, str, int]] = {}  # by reply subject: index, subject and size
        self._refusals: dict[int, str] = {}

    @property
    def max_bytes(self) -> int:
        return int(min(self.client.max_payload, self.stream_max_bytes))

    async def listen(self, topics: Sequence[str]) -> None:
        async def keep(message: Msg) -> None:
            self.inbox.put(message.subject, message.data, tag=tag_of(message))

        with as_lost():
            for topic in topics:
                await self.client.subscribe(topic, cb=keep)
            await self.client.round_trip(TIMEOUT_S)

    async def publish(
        self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None] = ()
    ) -> dict[int, str]:
        # Not nats-py's JetStream publishing, which costs a task a message or never learns of a refusal.
        self._refusals = {}
        for start in range(0, len(messages), 2 * BATCH_MESSAGES):
            stop = min(start + 2 * BATCH_MESSAGES, len(messages))
            with as_lost():
                for first in range(start, stop, _MESSAGES_A_WRITE):
                    await self._send(messages, tags, range(first, min(first + _MESSAGES_A_WRITE, stop)))
                if not self.stored:
                    await self.client.round_trip(TIMEOUT_S)  # any refusal comes ahead of its reply
                    self._unconfirmed.clear()
            await self._confirmations(sum([len(data) for _, data in messages[start:stop]]))
        return self._refusals

    async def _send(
        self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None], indexes: range
    ) -> None:
        max_bytes = self.max_bytes
        commands = []
        for index in indexes:
            subject, data = messages[index]
            if len(data) > max_bytes:
                self._refusals[index] = OVER_LIMIT
                continue
            reply = self._next_reply()
            reply_to = reply if self.stored else ""
            tag = tags[index] if tags else None
            if tag and len(data) + _TAG_BYTES <= max_bytes:
                self._unconfirmed[reply] = index, subject, len(data) + _TAG_BYTES
                headers = f"NATS/1.0\r\n{TAG_HEADER}: {tag}\r\n\r\n".encode()
                commands.append(hpub_cmd(subject, reply_to, headers, data))
            else:
                self._unconfirmed[reply] = index, subject, len(data)
                commands.append(pub_cmd(subject, reply_to, data))
        await self.client.send_all(commands)

    async def _confirmations(self, size_bytes: int) -> None:
        """Wait for all, as long as some are coming."""
        timeout_s = self.timeout_s + size_bytes / SLOWEST_BYTES_PER_S
        left = len(self._unconfirmed)
        while not await self.inbox.until(lambda: not self._unconfirmed, timeout_s):
            if left == (left := len(self._unconfirmed)):
                raise Lost(f"no confirmation from the broker in {timeout_s:.0f} s")

    def _on_denial(self, action: str, lowered: str) -> None:
        # One comes for each message refused, so this one is for the first.
        for reply, (_, subject, _) in self._unconfirmed.items():
            if action == "publish" and subject.lower() == lowered:
                self._confirm(reply, "not permitted")
                return
        super()._on_denial(action, lowered)

    async def _on_reply(self, message: Msg) -> None:
        if message.subject not in self._unconfirmed:
            await super()._on_reply(message)
        elif message.data.startswith(b'{"stream"'):
            self._confirm(message.subject, None)
        elif message.data.startswith(b'{"error"'):
            error = orjson.loads(message.data)["error"]
            refusal = error.get("description", "refused")
            if is_passing(error):
                self.inbox.fail(Lost(error["description"]))
            elif error["err_code"] == _TOO_LARGE:
                self.stream_max_bytes = min(self.stream_max_bytes, self._unconfirmed[message.subject][2] - 1)
                refusal = OVER_LIMIT
            self._confirm(message.subject, refusal)
        elif status_of(message) == str(UNAVAILABLE):
            leaf = self._unconfirmed[message.subject][1].rpartition(".")[2]
            self.inbox.fail(
                Lost(f"no stream takes the {leaf}: no engine has served this prefix, or there is no leader")
            )

    def _confirm(self, reply: str, refusal: str | None) -> None:
        if (sent := self._unconfirmed.pop(reply, None)) and refusal:
            self._refusals[sent[0]] = refusal
        if not self._unconfirmed:
            self.inbox.wake()


@asynccontextmanager
async def open_link(broker: Broker, *, private: bool = False) -> AsyncIterator[NatsLink]:
    link = await connect(broker, NatsLink, private=private)
    try:
        yield link
    except Lost as error:
        link.inbox.fail(error)  # so that closing does not wait for it
        raise
    finally:
        await link.close()
