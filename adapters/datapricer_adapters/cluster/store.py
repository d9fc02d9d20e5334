"""Checksummed messages of any size in the journal's stream. Every request rides through an election."""

import asyncio
import itertools
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar
from zlib import crc32

import orjson

from datapricer import StateError
from datapricer.journal import FORMAT_VERSION, PAGE_ENTRIES, damaged

from ..brokers.address import Broker
from ..brokers.base import TIMEOUT_S, BrokerError, Lost, TooLarge, backoff_s, each
from ..brokers.nats.connection import ApiError, Connection, Outgoing, connect, status_of
from ..brokers.nats.streams import message_of, subjects_in
from ..brokers.topics import Topics
from .records import Parts
from .streams import EXPECTED, FENCED, UNDER_WAY, journal_name, prepare_journal, raise_format

T = TypeVar("T")

PATIENCE_S = TIMEOUT_S  # an election takes up to 9

_PART_BYTES, _PARTS_AT_ONCE = 2**19, 8
_PLACE_BYTES = 8  # in a list; twice as many would still fit
_OPEN_REQUESTS = 32  # each may bring two parts, and a server drops a client that has 64 MiB on the way
# A message is a mark, a checksum of all else, and then its content or the places of that content's
# pieces. A later format that this release would misread must take another mark.
_HEAD_BYTES = 5
_WHOLE = {1: b"=", 2: b"+", 3: b"*"}  # by format
_IN_PARTS = {1: b"@", 2: b"&", 3: b"%"}
for _version in range(4, FORMAT_VERSION + 1):
    _WHOLE[_version] = bytes([128 + _version])
    _IN_PARTS[_version] = bytes([192 + _version])


class Write(NamedTuple):
    kind: str
    market: str
    data: bytes
    expected: int | None = None  # the place of the last of its kind and market
    format: int = 1


class Store:
    def __init__(self, broker: Broker, topics: Topics, *, write: bool) -> None:
        self.name, self._stream = str(broker), journal_name(topics)
        self._broker, self._topics, self._write = broker, topics, write
        self._link: Connection | None = None
        self._connecting, self._room = asyncio.Lock(), asyncio.Semaphore(_OPEN_REQUESTS)
        self._reached = self._prepared = False
        self._format = 1  # that the stream is known to have, at least
        self._id, self._numbers = secrets.token_urlsafe(9), itertools.count()

    async def close(self, cause: Exception | None = None) -> None:
        link, self._link = self._link, None
        if link:
            link.inbox.fail(Lost(str(cause or "closed")))
            await link.close()

    async def _connected(self) -> Connection:
        async with self._connecting:
            if not self._link:
                try:
                    self._link = await connect(self._broker, Connection, private=True)
                except Lost as error:
                    if self._reached:
                        raise
                    raise BrokerError(f"{self.name}: cannot connect: {error}") from None
                self._reached = True
                self._link.patient = True  # requests queue behind each other
            if not self._prepared:
                try:
                    await prepare_journal(self._link, self._topics, write=self._write)
                except BaseException:
                    await self.close()
                    raise
                self._prepared = True
            return self._link

    async def _ask(self, ask: Callable[[Connection], Awaitable[T]]) -> T:
        deadline, delays = time.monotonic() + PATIENCE_S, backoff_s(0.5)
        async with self._room:
            while True:
                link = self._link
                try:
                    return await ask(link := link if link and self._prepared else await self._connected())
                except Lost as error:
                    cause: Exception = error
                    if link is self._link:
                        await self.close(error)  # its server may be the one that is cut off
                except BrokerError as error:
                    if not (isinstance(error, ApiError) and error.code in UNDER_WAY):
                        await self.close(error)
                        raise StateError(str(error)) from None
                    cause = error
                if time.monotonic() > deadline:
                    raise StateError(f"{self.name}: gave up after {PATIENCE_S} s ({cause})")
                await asyncio.sleep(next(delays))

    async def _put(self, writes: Sequence[Write]) -> list[int | None]:
        """Each one's place, or None if it is not where expected. No two may expect one subject."""
        messages: list[Outgoing] = []
        for kind, market, data, expected, _ in writes:
            # With its id, a second try learns where the first went, and stores nothing.
            headers = {"Nats-Msg-Id": f"{self._id}{next(self._numbers)}"}
            if expected is not None:
                headers[EXPECTED] = str(expected)
            messages.append((f"{self._stream}.{kind}.{market}", data, headers))

        async def put(link: Connection) -> list[int | None]:
            results = await link.store_all(messages)
            for result in results:
                if isinstance(result, ApiError) and result.code != FENCED:
                    raise result
            return [None if isinstance(result, ApiError) else result for result in results]

        return await self._ask(put)

    async def _part_bytes(self) -> int:
        async def part_bytes(link: Connection) -> int:
            return min(_PART_BYTES, link.client.max_payload // 2)

        return await (part_bytes(self._link) if self._link else self._ask(part_bytes))

    async def put_parts(self, kind: str, market: str, data: bytes) -> Parts:
        size, places = await self._part_bytes(), list[int]()
        starts = range(0, len(data), size)
        for first in range(0, len(starts), _PARTS_AT_ONCE):
            some = starts[first : first + _PARTS_AT_ONCE]
            places += filter(
                None, await self._put([Write(kind, market, data[at : at + size]) for at in some])
            )
        return Parts(crc32(data), places)

    async def put(self, writes: Sequence[Write]) -> list[int | None]:
        """Each one's place, or None if it is not where expected.

        Pieces then stay: what came first may be this very write, from a try whose reply was lost.
        """
        size, framed = await self._part_bytes(), []
        for kind, market, data, expected, version in writes:
            if version > self._format:
                await self._ask(partial(raise_format, name=self._stream, version=version))
                self._format = version
            mark = _WHOLE[version]
            if len(data) > size:
                if len(data) // size * _PLACE_BYTES > size:  # the list of its pieces is one message
                    raise TooLarge(
                        f"{self.name}: max_payload is too small for a commit of {len(data):,} bytes"
                    )
                parts = await self.put_parts("piece", market, data)
                mark, data = _IN_PARTS[version], orjson.dumps(tuple(parts))
            framed.append(Write(kind, market, mark + crc32(data, crc32(mark)).to_bytes(4) + data, expected))
        return await self._put(framed)

    async def delete(self, places: Iterable[int]) -> None:
        """What is left by a failure only takes room."""

        async def delete(place: int) -> None:
            body = {"seq": place, "no_erase": True}
            with suppress(Lost, BrokerError):
                if self._link:
                    await self._link.api(f"STREAM.MSG.DELETE.{self._stream}", body)

        await each(map(delete, places))

    async def _from_leader(self, body: dict[str, Any]) -> tuple[int, bytes] | None:
        return await self._ask(lambda link: message_of(link, self._stream, body))

    async def _page(self, subject: str, start: int, count: int) -> list[tuple[int, bytes]]:
        """From any replica, which may lag: what it gives is right, but may end early."""
        body = {"seq": start, "next_by_subj": subject, "batch": count, "max_bytes": _PART_BYTES}

        async def read(link: Connection) -> list[tuple[int, bytes]]:
            call, page = f"$JS.API.DIRECT.GET.{self._stream}", list[tuple[int, bytes]]()
            for reply in (await link.request(call, orjson.dumps(body), status_of))[:-1]:
                headers = reply.headers or {}
                if int(headers["Nats-Last-Sequence"]) != (page[-1][0] if page else 0):
                    raise Lost("messages went missing on the way")
                page.append((int(headers["Nats-Sequence"]), reply.data))
            return page

        return await self._ask(read)

    async def _sure_page(self, subject: str, start: int, count: int) -> list[tuple[int, bytes]]:
        """Empty only if there is nothing from `start` on."""
        if page := await self._page(subject, start, count):
            return page
        found = await self._from_leader({"seq": start, "next_by_subj": subject})
        return [found] if found else []

    async def get_parts(self, kind: str, market: str, parts: Parts) -> bytes | None:
        """None if they have been deleted."""
        pieces = []
        for place in parts.places:
            page = await self._sure_page(f"{self._stream}.{kind}.{market}", place, 1)
            if not page or page[0][0] != place:
                return None
            pieces.append(page[0][1])
        if crc32(data := b"".join(pieces)) != parts.checksum:
            raise damaged(self.name, f"message {parts.places[0]} of {self._stream} fails its checksum")
        return data

    async def _content(self, place: int, message: bytes) -> bytes:
        data = message[_HEAD_BYTES:]
        if message[1:_HEAD_BYTES] != crc32(data, crc32(message[:1])).to_bytes(4):
            raise damaged(self.name, f"message {place} of {self._stream} fails its checksum")
        if message[:1] in _WHOLE.values():
            return data
        if message[:1] not in _IN_PARTS.values():
            raise StateError(
                f"{self.name}: message {place} of {self._stream} is of a newer format; upgrade datapricer"
            )
        if (whole := await self.get_parts("piece", "*", Parts(*orjson.loads(data)))) is None:
            raise damaged(self.name, f"a piece of message {place} of {self._stream} is missing")
        return whole

    async def last(self, kind: str, market: str) -> tuple[int, bytes] | None:
        """Its place and content, with every write that has been confirmed to anyone."""
        found = await self._from_leader({"last_by_subj": f"{self._stream}.{kind}.{market}"})
        return found and (found[0], await self._content(*found))

    async def read(
        self,
        kind: str,
        market: str,
        first: int,
        last: int | None,
        count: int = PAGE_ENTRIES,
        *,
        sure: bool = True,
    ) -> AsyncIterator[tuple[int, bytes]]:
        """Places and contents from `first` to `last` or a little past it; with no `last`, to the end.

        Unless `sure`, the end may be that of a replica that lags.
        """
        read = self._sure_page if sure else self._page
        while last is None or first <= last:
            if not (page := await read(f"{self._stream}.{kind}.{market}", first, count)):
                return
            for place, message in page:
                yield place, await self._content(place, message)
            first = page[-1][0] + 1

    async def markets(self) -> list[str]:
        """Those that have a record."""
        subjects = await self._ask(lambda link: subjects_in(link, self._stream, f"{self._stream}.record.*"))
        return sorted(subject.rpartition(".")[2] for subject in subjects)

    async def market_count(self) -> int:
        # Past the end of the list, so that only its length is sent.
        body = {"subjects_filter": f"{self._stream}.record.*", "offset": 2**31 - 1}
        return int((await self._ask(lambda link: link.api(f"STREAM.INFO.{self._stream}", body)))["total"])
