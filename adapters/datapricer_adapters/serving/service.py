"""The serving loop, the same for every broker: commit, publish, see it confirmed, acknowledge.

A crash anywhere leaves the event unacknowledged, so the broker delivers it again, and the engine
either takes it for the first time or gives its stored answer.
"""

import asyncio
import logging
import math
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from typing import Self

from datapricer import Engine
from datapricer.engine import identity_of
from datapricer.events import from_decimal

from ..brokers import Subscriber, open_feed
from ..brokers.address import Broker, kind_of
from ..brokers.base import BrokerError, Feed, Lost, TakenOver, backoff_s
from ..brokers.topics import DEFAULT_PREFIX
from .answering import Answerer
from .monitor import Monitor

_log = logging.getLogger("datapricer")

_IDLE_S = 0.25  # how soon an idle loop sees that it should stop
_DRAIN_S = 20
_REPEAT_S = 10  # before the same trouble is logged again
# Long enough for an engine whose session we have just taken to take it back.
_GRACE_S, _GRACE_PROBES = 1.0, 5


class Service:
    """Prices a broker's events on an open engine, from entering `async with` until leaving it.

    Entering waits until it is subscribed, and leaving finishes the events in hand. `topic` replaces
    the events' topic; `client_id` names the session or the consumer group; `http` is a host and port for
    health and metrics.
    """

    def __init__(
        self,
        engine: Engine,
        broker: Broker | str,
        *,
        topic: str | None = None,
        prefix: str = DEFAULT_PREFIX,
        client_id: str | None = None,
        http: tuple[str, int] | None = None,
    ) -> None:
        self._engine = engine
        self._broker = Broker(broker) if isinstance(broker, str) else broker
        kind = kind_of(self._broker)
        self._topics = kind.topics(prefix, topic)
        self._client_id = client_id or self._topics.name()
        if kind.client_ids:
            pattern, description = kind.client_ids
            if not re.fullmatch(pattern, self._client_id):
                raise BrokerError(f"on {kind.name}, a client id is {description}")
        self._own_id = secrets.token_hex(8)
        self._http = http
        self._monitor = Monitor()
        self._answerer = Answerer(
            engine, self._topics, self._monitor, self._hold, limit_is_told=kind.tells_limit
        )
        self._subscribed, self._stopping = asyncio.Event(), asyncio.Event()
        self._stack = AsyncExitStack()

    @property
    def ready(self) -> bool:
        """Whether it is subscribed and able to answer."""
        return self._monitor.ready

    async def __aenter__(self) -> Self:
        if self._subscribed.is_set():
            raise RuntimeError("a Service runs once; make a new one")
        async with AsyncExitStack() as stack:
            if self._http:
                stack.enter_context(self._monitor.served(*self._http))
            for market in await self._engine.markets():
                totals = await self._engine.totals(market=market)
                net, refunded = map(from_decimal, (totals.revenue, totals.refunded))
                self._monitor.takings[market] = net + refunded, refunded
            self._task = asyncio.create_task(self._run())
            stack.push_async_callback(self._drain)
            self._task.add_done_callback(self._ended)
            await self._subscribed.wait()
            if self._task.done():
                self._task.result()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def wait(self) -> None:
        """Until cancelled. Raises `BrokerError` if the service cannot go on."""
        await asyncio.shield(self._task)

    async def _drain(self) -> None:
        self._stopping.set()
        self._monitor.answering = None
        try:
            if self._subscribed.is_set():
                done, _ = await asyncio.wait([self._task], timeout=_DRAIN_S)
                if not done:
                    _log.warning("stopping before all is acknowledged; the broker keeps the rest")
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])
        if not self._task.cancelled():
            self._task.result()

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._monitor.answering = None
        if self._subscribed.is_set() and not task.cancelled() and task.exception():
            _log.error("no longer serving", extra={"cause": str(task.exception())})
        self._subscribed.set()

    async def _rest(self, delays: Iterator[float]) -> None:
        self._monitor.answering = None
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), next(delays))

    async def _hold(self, delays: Iterator[float]) -> None:
        await self._rest(delays)
        if self._stopping.is_set():
            raise Lost("stopping with events unacknowledged; the broker keeps them")

    def _open_feed(self) -> AbstractAsyncContextManager[Feed]:
        subscriber = Subscriber(
            self._topics,
            self._client_id,
            self._seqs,
            self._state_id,
            self._has_history,
            self._monitor.possible_losses,
            self._monitor.partitions,
        )
        return open_feed(self._broker, subscriber)

    @property
    def _has_history(self) -> bool:
        return bool(self._monitor.takings) or self._subscribed.is_set()  # the first has every market

    def _warn_of_losses(self, feed: Feed, place: dict[str, str]) -> None:
        if feed.forgotten and self._has_history:
            self._monitor.possible_losses["session_lost"] += 1
            _log.warning(
                "the broker had no session for this engine; unless this state is new to it, "
                "events that waited there are lost, and their senders must repeat them",
                extra=place,
            )
        if feed.expiry_s is not None:
            self._monitor.possible_losses["session_expires"] += 1
            _log.warning(
                "the broker limits this session's life; events are lost if the engine is away longer",
                extra=place | {"expiry_s": feed.expiry_s},
            )

    async def _warn_if_behind(self, place: dict[str, str]) -> None:
        noted_seqs = self._monitor.partitions.noted_seqs
        seqs = await self._seqs() if noted_seqs else {}
        behind = [market for market, seq in noted_seqs.items() if seqs.get(market, 0) < seq]
        if behind:
            self._monitor.possible_losses["state_behind"] += 1
            _log.warning(
                "this state lacks events that its consumer group has answered, and they will not come "
                "again; if it is the wrong state, stop now, and if it is a backup, rewind the offsets",
                extra=place | {"markets": behind},
            )

    async def _seqs(self) -> dict[str, int]:
        return {
            name: (await self._engine.totals(market=name)).events for name in await self._engine.markets()
        }

    async def _state_id(self) -> str:
        return await identity_of(self._engine) or self._own_id

    def _backoff_s(self) -> Iterator[float]:
        return backoff_s(1 if len(self._broker.servers) > 1 else 5)  # a cluster is soon back

    async def _run(self) -> None:
        """Two engines on one session would split the events between two states. So one that may be
        taking a session from another first waits, and gives way if that one takes it back."""
        place = {"broker": str(self._broker), "topic": self._topics.events, "client_id": self._client_id}
        delays, contested = self._backoff_s(), True
        told: dict[str, float] = {}
        while not self._stopping.is_set():
            since_s = math.inf
            try:
                async with self._open_feed() as feed:
                    self._warn_of_losses(feed, place)
                    if not self._subscribed.is_set():
                        await self._warn_if_behind(place)
                    for _ in range(_GRACE_PROBES if contested and feed.resumed else 0):
                        await asyncio.sleep(_GRACE_S / _GRACE_PROBES)
                        await feed.probe()
                    _log.info("subscribed", extra=place | {"resumed": feed.resumed})
                    since_s, contested = time.monotonic(), False
                    self._subscribed.set()
                    await self._serve(feed)
                    return
            except TakenOver as error:
                if contested:
                    more = f" ({error})" if str(error) else ""
                    raise BrokerError(
                        f"another client is using the client id {self._client_id!r} on {self._broker}; "
                        f"stop it, or give this engine its own topics{more}"
                    ) from None
                _log.error("another client took over this client id; taking it back", extra=place)
                delays, contested = self._backoff_s(), True
            except Lost as error:
                now_s, cause = time.monotonic(), str(error)
                if now_s - since_s > _GRACE_S:
                    delays, told = self._backoff_s(), {}
                told = {earlier: at_s for earlier, at_s in told.items() if now_s - at_s < _REPEAT_S}
                if cause not in told:
                    _log.warning("no connection; trying again", extra=place | {"cause": cause})
                    told[cause] = now_s
            self._monitor.count_reconnection()
            await self._rest(delays)

    async def _serve(self, feed: Feed) -> None:
        while True:
            stopping = self._stopping.is_set()
            self._monitor.answering = None if stopping else feed.inbox
            if stopping:
                feed.pause()
            batch = await feed.receive(0 if stopping else _IDLE_S)
            self._monitor.backlog = feed.backlog + len(batch)
            if batch:
                await self._answerer.answer(feed, batch)
                await feed.acknowledge(batch)
                self._monitor.backlog = feed.backlog
            elif stopping:
                return
