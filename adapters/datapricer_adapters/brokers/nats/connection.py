"""A connection to one NATS server, and requests to JetStream over it."""

import asyncio
import logging
import random
import re
import ssl
import time
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias, TypeVar

import nats.errors
import orjson
from nats.aio.msg import Msg

from ..address import Broker, distrusted, tls_context
from ..base import TIMEOUT_S, BrokerError, Inbox, Lost
from .client import Client

_log = logging.getLogger("datapricer")

Outgoing: TypeAlias = tuple[str, bytes, dict[str, str] | None]  # subject, data, headers

_DENIAL = re.compile(r'permissions violation for (publish|subscription) to "(.*?)"')
UNAVAILABLE = 503
_PASSING_REFUSALS = (10008, 10118, 10119, 10167)  # no leader; stream or consumer offline; too many requests
_LIMITS_REACHED = (10002, 10026, 10027, 10047)  # an account's; consumers; streams; storage
# Events and the journal arrive in an engine's inbox. Tenants are often allowed all of _INBOX.
_PRIVATE_INBOX = "_DATAPRICER"
# What is sent to a leader that has just died is never answered, so a cluster is not waited for long.
_CLUSTER_TIMEOUT_S = 2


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


@contextmanager
def lost_on(codes: Container[int]) -> Iterator[None]:
    """Where these refusals mean only that something is still being made."""
    try:
        yield
    except ApiError as error:
        raise Lost(str(error)) if error.code in codes else error from None


@cache
def _warn_of_shared_inbox(broker: str) -> None:
    _log.warning(
        "%s: tenants that may subscribe to _INBOX.> can read every market's budgets and values; "
        "let this user subscribe to %s.> instead",
        broker,
        _PRIVATE_INBOX,
    )


def status_of(message: Msg) -> str | None:
    """Set on a message that is the server's own word."""
    return message.headers.get("Status") if message.headers else None


def is_passing(error: dict[str, Any]) -> bool:
    """Whether a refusal is for the moment only. One with no code comes from a change of leader."""
    return error.get("err_code") in _PASSING_REFUSALS or "err_code" not in error


@dataclass(slots=True)
class _Exchange:
    replies: dict[str, list[Msg]]  # by reply subject
    is_last: Callable[[Msg], object] | None  # by default, a message has one reply
    left: int
    subjects: list[str]
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class _Inbox(Inbox):
    def __init__(self) -> None:
        super().__init__()
        self.exchanges: dict[str, _Exchange] = {}  # by reply subject

    def fail(self, error: Exception) -> None:
        super().fail(error)
        for exchange in self.exchanges.values():
            exchange.ended.set()


class Connection:
    def __init__(self, broker: Broker) -> None:
        self.inbox: Inbox = (inbox := _Inbox())
        self.client = Client()
        self.timeout_s: float = TIMEOUT_S
        self.patient = False  # whether a request goes on waiting while others get replies
        self.broker = broker
        self._exchanges = inbox.exchanges
        self._heard_s = 0.0
        self._replies = ""
        self._sent = 0
        self._private_is_denied = False

    async def open(self, connect_timeout_s: int, *, private: bool) -> None:
        broker, (username, password) = self.broker, self.broker.credentials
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
                    connect_timeout=connect_timeout_s,
                    ping_interval=10,
                    error_cb=self._on_error,
                    closed_cb=self._on_closed,
                )
            except ssl.SSLCertVerificationError as error:
                raise distrusted(broker, error) from None
            except nats.errors.SecureConnWantedError:
                raise BrokerError(f"{broker} does not offer TLS") from None
            except nats.errors.Error as error:
                if "authorization violation" in str(error).lower():
                    raise BrokerError(
                        f"{broker} refused the login; check the username and password"
                    ) from None
                raise
            if private:
                await self._open_inbox(_PRIVATE_INBOX, connect_timeout_s)
                if not self._private_is_denied:
                    return
                _warn_of_shared_inbox(str(broker))
            # Under the user's name, so that each tenant can be allowed an inbox of its own.
            own = "." + re.sub(r"[^A-Za-z0-9_-]", "_", username) if username else ""
            await self._open_inbox(f"_INBOX{own}", connect_timeout_s)

    async def _open_inbox(self, prefix: str, timeout_s: int) -> None:
        self.client.use_inbox(prefix)
        self._replies = self.client.new_inbox()
        await self.client.subscribe(f"{self._replies}.*", cb=self._on_reply)
        await self.client.round_trip(timeout_s)  # a refusal, and an account's limits, come ahead of it

    async def close(self) -> None:
        try:
            with suppress(Lost), as_lost():
                if self.client.is_connected:
                    # For the last acknowledgements.
                    await asyncio.wait_for(self.client.round_trip(2), 0.2 if self.inbox.failure else 2)
        finally:
            with suppress(Lost), as_lost():
                await self.client.close()

    async def _on_closed(self) -> None:
        self.inbox.fail(Lost(f"the connection closed: {self.client.last_error or 'by the broker'}"))

    async def _on_error(self, error: Exception) -> None:
        if isinstance(error, OSError) and not self._replies:
            raise error  # while connecting, or nats-py would try this one server for two minutes
        denial = _DENIAL.search(str(error).lower())  # nats-py has lowered the subject's case
        if not denial:
            return  # a broken connection is reported by its closing, and one odd message harms nothing
        if denial[2] == f"{self._replies}.*".lower() and self._replies.startswith(_PRIVATE_INBOX):
            self._private_is_denied = True
        else:
            self._on_denial(denial[1], denial[2])

    def _on_denial(self, action: str, lowered: str) -> None:
        asked = (subject for exchange in self._exchanges.values() for subject in exchange.subjects)
        guess = re.sub(r"^(\$js\.\w+|_[a-z]+)", lambda start: start[0].upper(), lowered)
        subject = next((subject for subject in asked if subject.lower() == lowered), guess)
        self.inbox.fail(BrokerError(f"{self.broker} refused the {action} to {subject!r}: not permitted"))

    def _next_reply(self) -> str:
        self._sent += 1
        return f"{self._replies}.{self._sent}"

    async def _exchange(
        self, messages: Sequence[Outgoing], is_last: Callable[[Msg], object] | None, timeout_s: float
    ) -> list[list[Msg]]:
        """Each message's replies. Any number of exchanges may be open."""
        exchange = _Exchange(
            {self._next_reply(): [] for _ in messages}, is_last, len(messages), [sent[0] for sent in messages]
        )
        self._exchanges.update(dict.fromkeys(exchange.replies, exchange))
        try:
            with as_lost():
                for reply, (subject, data, headers) in zip(exchange.replies, messages, strict=True):
                    await self.client.publish(subject, data, reply, headers)
            sent_s = time.monotonic()
            while exchange.left and not self.inbox.failure:
                left_s = max(sent_s, self._heard_s if self.patient else 0) + timeout_s - time.monotonic()
                if left_s <= 0:
                    raise Lost(f"no reply from JetStream in {timeout_s:g} s: it has no leader, or no quorum")
                with suppress(TimeoutError):
                    async with asyncio.timeout(left_s):
                        await exchange.ended.wait()
        finally:
            for reply in exchange.replies:
                self._exchanges.pop(reply, None)
        if self.inbox.failure:
            raise self.inbox.failure
        if any(status_of(replies[-1]) == str(UNAVAILABLE) for replies in exchange.replies.values()):
            raise Lost(
                "JetStream does not answer: it has no leader, or is not enabled (nats-server --jetstream)"
            )
        return list(exchange.replies.values())

    async def request(self, subject: str, data: bytes, is_last: Callable[[Msg], object]) -> list[Msg]:
        """For one that has many replies."""
        return (await self._exchange([(subject, data, None)], is_last, self.timeout_s))[0]

    def _result(self, what: str, reply: Msg) -> dict[str, Any] | ApiError:
        result: dict[str, Any] = orjson.loads(reply.data)
        if not (error := result.get("error")):
            return result
        message, code = f"JetStream refused {what}: {error.get('description')}", error.get("err_code")
        if error.get("code") == UNAVAILABLE or is_passing(error):
            raise Lost(message)
        remedy = (
            "; raise that limit of the server, the account or the stream" if code in _LIMITS_REACHED else ""
        )
        return ApiError(f"{self.broker}: {message}{remedy}", code)

    async def api(
        self, call: str, body: dict[str, Any] | None = None, timeout_s: float | None = None
    ) -> dict[str, Any]:
        """Ask JetStream. A refusal that is not for the moment only is an `ApiError`."""
        message = f"$JS.API.{call}", orjson.dumps(body) if body else b"", None
        [[reply]] = await self._exchange([message], None, timeout_s or self.timeout_s)
        if isinstance(result := self._result(call, reply), ApiError):
            raise result
        return result

    async def store_all(self, messages: Sequence[Outgoing]) -> list[int | ApiError]:
        """Each message's sequence in its stream, or why it was refused."""
        replies = await self._exchange(messages, None, self.timeout_s)
        results = (self._result(sent[0], reply) for sent, [reply] in zip(messages, replies, strict=True))
        return [result if isinstance(result, ApiError) else result["seq"] for result in results]

    async def store(self, subject: str, data: bytes, headers: dict[str, str] | None = None) -> int:
        [result] = await self.store_all([(subject, data, headers)])
        if isinstance(result, ApiError):
            raise result
        return result

    async def _on_reply(self, message: Msg) -> None:
        if exchange := self._exchanges.get(message.subject):
            self._heard_s = time.monotonic()
            exchange.replies[message.subject].append(message)
            if not exchange.is_last or exchange.is_last(message):
                del self._exchanges[message.subject]
                exchange.left -= 1
                if not exchange.left:
                    exchange.ended.set()


C = TypeVar("C", bound=Connection)


async def connect(broker: Broker, kind: type[C], *, private: bool) -> C:
    """To any of its servers. They are tried in random order, as one may listen and yet be cut off.

    `private` is for whatever reads events or the journal.
    """
    servers = broker.servers
    for tried, server in enumerate(random.sample(servers, len(servers)), 1):
        link = kind(server)
        try:
            await link.open(_CLUSTER_TIMEOUT_S if len(servers) > 1 else 5, private=private)
        except BaseException as error:
            await link.close()
            if not isinstance(error, Lost) or tried == len(servers):
                raise
        else:
            break
    if len(servers) > 1 or link.client.discovered_servers:
        link.timeout_s = link.client.timeout_s = _CLUSTER_TIMEOUT_S
    return link
