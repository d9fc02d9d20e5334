"""A NATS connection whose publishes are confirmed by JetStream."""

import re
import ssl
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import nats.errors
import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg

from .address import Broker, tls_context
from .base import BATCH_MESSAGES, TIMEOUT_S, BrokerError, Inbox, Lost

_DENIAL = re.compile(r'permissions violation for (publish|subscription) to "(.*?)"')
_UNAVAILABLE = 503


class ApiError(BrokerError):
    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


@contextmanager
def as_lost() -> Iterator[None]:
    try:
        yield
    except (nats.errors.Error, OSError) as error:
        raise Lost(str(error) or "the broker did not reply") from None


class _Client(Client):
    def _build_message(self, sid: int, subject: bytes, *rest: Any) -> Any:
        # The server passes on a subject that is not UTF-8, and nats-py would stop reading at it.
        return super()._build_message(
            sid, subject if subject.isascii() else subject.decode(errors="replace").encode(), *rest
        )


class NatsLink:
    def __init__(self, broker: Broker) -> None:
        self.inbox = Inbox()
        self.max_bytes = 0
        self.client = _Client()
        self.stored = True  # whether a stream takes what is published, and so confirms it
        self._broker = broker
        self._replies = ""
        self._sent = 0
        self._api_reply: Msg | None = None
        self._unconfirmed: dict[str, tuple[int, str]] = {}  # by reply subject: index and subject
        self._refusals: dict[int, str] = {}

    async def open(self) -> None:
        broker, (username, password) = self._broker, self._broker.credentials
        with as_lost():
            try:
                await self.client.connect(
                    [str(broker)],
                    name="datapricer",
                    tls=tls_context(broker),
                    user=username,
                    password=password if username else None,
                    token=None if username else password,
                    # Its own reconnection would carry on past messages lost in between.
                    allow_reconnect=False,
                    connect_timeout=5,
                    ping_interval=10,
                    error_cb=self._on_error,
                    closed_cb=self._on_closed,
                )
            except ssl.SSLCertVerificationError as error:
                raise BrokerError(
                    f"{broker}: its certificate is not trusted: {error.verify_message}"
                ) from None
            except nats.errors.SecureConnWantedError:
                raise BrokerError(f"{broker} does not offer TLS") from None
            except nats.errors.Error as error:
                if "authorization violation" in str(error).lower():
                    raise BrokerError(
                        f"{broker} refused the login; check the username and password"
                    ) from None
                raise
            self.max_bytes, self._replies = self.client.max_payload, self.client.new_inbox()
            await self.client.subscribe(f"{self._replies}.*", cb=self._on_reply)

    async def close(self) -> None:
        with suppress(Lost), as_lost():
            if self.client.is_connected:
                await self.client.flush(2)  # the last acknowledgements
        with suppress(Lost), as_lost():
            await self.client.close()

    async def _on_closed(self) -> None:
        self.inbox.fail(Lost(f"the connection closed: {self.client.last_error or 'by the broker'}"))

    async def _on_error(self, error: Exception) -> None:
        denial = _DENIAL.search(str(error).lower())  # nats-py has lowered the subject's case
        if not denial:
            # A broken connection is reported by its closing, and one message's bad headers harm nothing.
            if isinstance(error, nats.errors.SlowConsumerError):
                self.inbox.fail(Lost(str(error)))
            return
        if denial[1] == "publish":
            # One comes for each message refused, so this one is for the first.
            for reply, (_, subject) in self._unconfirmed.items():
                if subject.lower() == denial[2]:
                    self._confirm(reply, "not permitted")
                    return
        self.inbox.fail(
            BrokerError(f"{self._broker} refused the {denial[1]} to {denial[2]!r}: not permitted")
        )

    async def api(self, call: str, body: dict[str, Any] | None = None) -> dict[str, Any]:
        """Ask JetStream. A refusal that is not for the moment only is an `ApiError`."""
        reply = f"{self._replies}.api"
        self._api_reply = None
        with as_lost():
            await self.client.publish(f"$JS.API.{call}", orjson.dumps(body) if body else b"", reply)
        await self.inbox.expect(lambda: self._api_reply, "reply from JetStream")
        assert self._api_reply
        if not self._api_reply.data:
            raise Lost("JetStream does not answer; is it enabled (nats-server --jetstream)?")
        result: dict[str, Any] = orjson.loads(self._api_reply.data)
        if error := result.get("error"):
            message = f"JetStream refused {call}: {error.get('description')}"
            raise (
                Lost(message)
                if error.get("code") == _UNAVAILABLE
                else ApiError(f"{self._broker}: {message}", error.get("err_code"))
            )
        return result

    async def listen(self, topics: Sequence[str]) -> None:
        async def keep(message: Msg) -> None:
            self.inbox.put(message.subject, message.data)

        with as_lost():
            for topic in topics:
                await self.client.subscribe(topic, cb=keep)
            await self.client.flush(TIMEOUT_S)

    async def publish(self, messages: Sequence[tuple[str, bytes]]) -> dict[int, str]:
        # Not nats-py's JetStream publishing, which costs a task a message or never learns of a refusal.
        self._refusals = {}
        for start in range(0, len(messages), 2 * BATCH_MESSAGES):
            with as_lost():
                for index, (subject, data) in enumerate(messages[start : start + 2 * BATCH_MESSAGES], start):
                    if len(data) > self.max_bytes:
                        self._refusals[index] = "larger than max_payload"
                        continue
                    self._sent += 1
                    reply = f"{self._replies}.{self._sent}"
                    self._unconfirmed[reply] = index, subject
                    await self.client.publish(subject, data, reply if self.stored else "")
                if not self.stored:
                    await self.client.flush(TIMEOUT_S)  # any refusal comes ahead of its reply
                    self._unconfirmed.clear()
            await self.inbox.expect(lambda: not self._unconfirmed, "confirmation")
        return self._refusals

    async def _on_reply(self, message: Msg) -> None:
        if message.data.startswith(b'{"stream"'):
            self._confirm(message.subject, None)
        elif message.subject.endswith(".api"):
            self._api_reply = message
            self.inbox.wake()
        elif message.data.startswith(b'{"error"'):
            self._confirm(message.subject, orjson.loads(message.data)["error"].get("description", "refused"))
        elif message.headers and message.headers.get("Status") == str(_UNAVAILABLE):
            self.inbox.fail(
                Lost("no stream takes these messages; has an engine been started on this broker?")
            )

    def _confirm(self, reply: str, refusal: str | None) -> None:
        if (sent := self._unconfirmed.pop(reply, None)) and refusal:
            self._refusals[sent[0]] = refusal
        if not self._unconfirmed:
            self.inbox.wake()


@asynccontextmanager
async def open_link(broker: Broker) -> AsyncIterator[NatsLink]:
    link = NatsLink(broker)
    try:
        await link.open()
        yield link
    finally:
        await link.close()
