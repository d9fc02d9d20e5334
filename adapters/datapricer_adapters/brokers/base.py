"""What the serving loop and the publisher need of a broker."""

import asyncio
import random
import re
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar
from zlib import crc32

from datapricer import StateError

T = TypeVar("T")
Ignored: TypeAlias = Literal["no_event", "old_topic"] | None
Seqs: TypeAlias = Callable[[], Awaitable[Mapping[str, int]]]  # gives each market's last, in an engine's state

TIMEOUT_S = 15  # for any reply from a broker

# The most that is taken at once. An inbox holds about twice as much before its broker must wait.
BATCH_MESSAGES = 1024  # more would share a commit better, but hold up the event loop for longer
BATCH_BYTES = 4 * 2**20

OVER_LIMIT = "larger than the broker takes"  # why a publish is refused, if it is for its size

TAG_HEADER = "Datapricer-Tag"
is_tag = re.compile(r"[A-Za-z0-9_-]{1,64}").fullmatch


class BrokerError(Exception):
    """The broker cannot be used as it was described, and trying again would not help."""


class Lost(Exception):
    """The connection is gone or no longer to be trusted. A new one may work."""


class TakenOver(Lost):
    """Another client has our session. Its text, if any, adds to the remedy."""


class TooLarge(StateError):
    """A journal on the broker cannot take a commit of this size. Nothing of it was stored."""


def backoff_s(longest_s: float = 5) -> Iterator[float]:
    delay_s = 0.1
    while True:
        yield delay_s * random.uniform(0.5, 1)  # so that clients cut off together do not return together
        delay_s = min(2 * delay_s, longest_s)


async def each(calls: Iterable[Awaitable[T]], at_once: int | None = None) -> list[T]:
    """At the same time, or so many at a time. A failure is raised only once those that have begun have
    ended, so that none writes later."""
    waiting, results = iter(calls), list[Any]()
    while some := list(islice(waiting, at_once)):
        ended = await asyncio.gather(*some, return_exceptions=True) if some[1:] else [await some[0]]
        for result in ended:
            if isinstance(result, BaseException):
                raise result
        results += ended
    return results


def tagged_receipt(topic: str, tag: str, data: bytes) -> str:
    """A sender's copies of one message are one delivery, so that what was rejected stays so."""
    return f"{topic} {tag} {crc32(data):x}"


class Delivery(NamedTuple):
    topic: str  # as `Topics` spells it, which on Kafka is with the record's key
    data: bytes
    received_s: float
    handle: Any = None  # what its feed needs to acknowledge it
    receipt: str | None = None
    redelivered: bool = False
    tag: str | None = None  # the sender's own name for it, which its answers repeat
    ignored: Ignored = None  # why it is only to be acknowledged
    partition: int | None = None  # if its broker keeps order only within each


class Inbox:
    """One connection's messages, and the means to wait on that connection without missing its end."""

    def __init__(self) -> None:
        self.failure: Exception | None = None
        self._messages: deque[Delivery] = deque()
        self._bytes = 0
        self._changed = asyncio.Event()

    def __len__(self) -> int:
        return len(self._messages)

    @property
    def full(self) -> bool:
        return len(self._messages) >= 2 * BATCH_MESSAGES or self._bytes >= 2 * BATCH_BYTES

    def put(
        self,
        topic: str,
        data: bytes,
        handle: Any = None,
        receipt: str | None = None,
        again: bool = False,
        tag: str | None = None,
        ignored: Ignored = None,
    ) -> None:
        if not self.failure:  # after a gap, a later message must not overtake those lost in it
            self._messages.append(
                Delivery(topic, data, time.monotonic(), handle, receipt, again, tag, ignored)
            )
            self._bytes += len(data)
            self._changed.set()

    def put_all(self, deliveries: list[Delivery]) -> None:
        if deliveries and not self.failure:
            self._messages += deliveries
            self._bytes += sum([len(delivery.data) for delivery in deliveries])
            self._changed.set()

    def take(self) -> list[Delivery]:
        """What is waiting, up to a batch."""
        batch: list[Delivery] = []
        enough = self._bytes - BATCH_BYTES
        while self._messages and len(batch) < BATCH_MESSAGES and self._bytes > enough:
            batch.append(self._messages.popleft())
            self._bytes -= len(batch[-1].data)
        return batch

    def wake(self) -> None:
        self._changed.set()

    def fail(self, error: Exception) -> None:
        self.failure = self.failure or error
        self._changed.set()

    async def until(self, done: Callable[[], object], timeout_s: float | None) -> bool:
        """False if the time ran out first. Raises the connection's failure."""
        deadline = None if timeout_s is None else asyncio.get_running_loop().time() + timeout_s
        try:
            while not self.failure and not done():
                self._changed.clear()
                async with asyncio.timeout_at(deadline):
                    await self._changed.wait()
        except TimeoutError:
            return False
        if self.failure:
            raise self.failure
        return True

    async def expect(self, done: Callable[[], object], what: str) -> None:
        if not await self.until(done, TIMEOUT_S):
            raise Lost(f"no {what} from the broker in {TIMEOUT_S} s")


class Link(Protocol):
    """A connection that the broker forgets when it ends."""

    inbox: Inbox

    @property
    def max_bytes(self) -> int:
        """Of one message. It falls when the broker refuses one for its size."""

    async def listen(self, topics: Sequence[str]) -> None:
        """Have these topics' messages put in the inbox: at most once, and each topic's in order."""

    async def publish(
        self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None] = ()
    ) -> dict[int, str]:
        """Send in order, and wait for the broker's word on each. Returns why it refused some, by index.

        `tags` has one for each message, or none. A broker that cannot carry them leaves them out.
        """


class Feed(Protocol):
    """A durable subscription: what is not acknowledged comes again, first and in order, on the next."""

    inbox: Inbox
    link: Link  # for the answers
    source: str  # of the deliveries' receipts
    resumed: bool  # the subscription was there already, so another engine may be using it
    forgotten: bool  # the broker had nothing of an earlier one, nor of the events that waited there
    expiry_s: int | None  # how long the broker will keep it with nobody connected, if not for good

    @property
    def backlog(self) -> int:
        """Messages still to come, as far as the broker tells."""

    async def receive(self, timeout_s: float) -> list[Delivery]:
        """Wait for a message, and return it with those behind it; none if the time runs out."""

    async def acknowledge(self, batch: Sequence[Delivery]) -> None: ...

    async def probe(self) -> None:
        """Make a takeover show, even while nothing is being taken."""

    def pause(self) -> None:
        """Ask for no more messages."""
