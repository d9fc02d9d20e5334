"""The serving loop, the same for every broker: commit, publish, see it confirmed, acknowledge.

A crash anywhere leaves the event unacknowledged, so the broker delivers it again, and the engine
either takes it for the first time or gives its stored answer.
"""

import asyncio
import dataclasses
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from typing import Self

from datapricer import Answer, Engine, Message, Rejection, StateError

from ..brokers import open_feed
from ..brokers.address import Broker
from ..brokers.base import BrokerError, Delivery, Feed, Link, Lost, TakenOver, backoff_s
from ..brokers.topics import ANSWER_TOPICS, DEFAULT_PREFIX, Topics
from .monitor import Monitor

_log = logging.getLogger("datapricer")

_IDLE_S = 0.25  # how soon an idle loop sees that it should stop
_DRAIN_S = 20
# Long enough for an engine whose session we have just taken to take it back.
_GRACE_S, _GRACE_PROBES = 1.0, 5


class Service:
    """Prices a broker's events on an open engine, from entering `async with` until leaving it.

    Entering waits until it is subscribed, and leaving finishes the events in hand. `topic` replaces
    the events' topic; `client_id` names the session; `http` is a host and port for health and metrics.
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
        self._topics = Topics(prefix, topic, nats=self._broker.is_nats)
        self._client_id = client_id or self._topics.name()
        if self._broker.is_nats and not re.fullmatch(r"[A-Za-z0-9_-]{1,100}", self._client_id):
            raise BrokerError("on NATS, a client id is letters, digits, '_' and '-'")
        self._http = http
        self._monitor = Monitor()
        self._subscribed, self._stopping = asyncio.Event(), asyncio.Event()
        self._stack = AsyncExitStack()

    @property
    def ready(self) -> bool:
        """Whether it is subscribed and able to answer."""
        return self._monitor.ready

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            if self._http:
                stack.enter_context(self._monitor.served(*self._http))
            for market in await self._engine.markets():
                self._monitor.revenue[market] = (await self._engine.totals(market=market)).revenue
            self._task = asyncio.create_task(self._run())
            stack.push_async_callback(self._drain)
            self._task.add_done_callback(lambda _: self._subscribed.set())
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
        self._monitor.ready = False
        try:
            if not (await asyncio.wait([self._task], timeout=_DRAIN_S if self._subscribed.is_set() else 0))[
                0
            ]:
                _log.warning("stopping before all is acknowledged; the broker keeps the rest")
        finally:
            self._task.cancel()
            await asyncio.wait([self._task])
        if not self._task.cancelled():
            self._task.result()

    async def _rest(self, delays: Iterator[float]) -> None:
        self._monitor.ready = False
        with suppress(TimeoutError):
            await asyncio.wait_for(self._stopping.wait(), next(delays))

    async def _run(self) -> None:
        place = {"broker": str(self._broker), "topic": self._topics.events, "client_id": self._client_id}
        delays = backoff_s()
        while not self._stopping.is_set():
            since_s = None
            try:
                async with open_feed(self._broker, self._topics, self._client_id) as feed:
                    if feed.resumed and not self._subscribed.is_set():
                        for _ in range(_GRACE_PROBES):
                            await asyncio.sleep(_GRACE_S / _GRACE_PROBES)
                            await feed.probe()
                    _log.info("subscribed", extra=place | {"resumed": feed.resumed})
                    since_s = asyncio.get_running_loop().time()
                    self._subscribed.set()
                    await self._serve(feed)
                    return
            except TakenOver:
                # Two engines would split the events between two states. The newcomer gives way.
                if not self._subscribed.is_set():
                    raise BrokerError(
                        f"another client is using the client id {self._client_id!r} on {self._broker}; "
                        "stop it, or give this engine its own topics"
                    ) from None
                _log.error("another client took over this client id; taking it back", extra=place)
                delays = backoff_s()
            except Lost as error:
                _log.warning("no connection; trying again", extra=place | {"cause": str(error)})
                if since_s is not None and asyncio.get_running_loop().time() - since_s > 1:
                    delays = backoff_s()
            self._monitor.count_reconnection()
            await self._rest(delays)

    async def _serve(self, feed: Feed) -> None:
        while True:
            stopping = self._stopping.is_set()
            self._monitor.ready = not stopping
            if stopping:
                feed.pause()
            batch = await feed.receive(0 if stopping else _IDLE_S)
            self._monitor.backlog = feed.backlog + len(batch)
            if batch:
                await self._answer(feed, batch)
                await feed.acknowledge(batch)
                self._monitor.backlog = feed.backlog
            elif stopping:
                return

    async def _answer(self, feed: Feed, batch: Sequence[Delivery]) -> None:
        places = {topic: self._topics.split(topic) for topic in {delivery.topic for delivery in batch}}
        # A wide wildcard brings our own answers back. They are acknowledged and no more.
        events = [delivery for delivery in batch if places[delivery.topic][1] not in ANSWER_TOPICS.values()]
        markets = {topic: market if leaf == "events" else None for topic, (market, leaf) in places.items()}
        messages = [Message(d.data, markets[d.topic], d.receipt, d.redelivered) for d in events]
        groups = await self._commit(messages, feed.source)
        answers = [
            # By the topic's market where it names one, even if that is no valid name: it is the sender's.
            (
                self._topics.of(
                    answer.market if message.market is None else message.market, ANSWER_TOPICS[answer.type]
                ),
                answer,
            )
            for message, group in zip(messages, groups, strict=True)
            for answer in group
        ]
        self._monitor.count_answers([answer for _, answer in answers])
        if rejections := [answer for _, answer in answers if isinstance(answer, Rejection)]:
            first = rejections[0]
            details = {"market": first.market, "id": first.id, "code": first.code, "cause": first.message}
            _log.warning("rejected", extra=details | {"more_in_batch": len(rejections) - 1})
        await self._publish(feed.link, answers)
        self._monitor.count_latencies(events)

    async def _commit(self, messages: list[Message], source: str) -> list[list[Answer]]:
        delays = backoff_s()
        while True:
            try:
                return await self._engine.deliver(messages, source=source)
            except StateError as error:
                _log.error("cannot commit; trying again", extra={"cause": str(error)})
            await self._hold(delays)

    async def _publish(self, link: Link, answers: list[tuple[str, Answer]]) -> None:
        delays = backoff_s()
        while refusals := await link.publish(
            [(topic, _fitted(answer, link.max_bytes)) for topic, answer in answers]
        ):
            answers = [answers[index] for index in sorted(refusals)]
            details = {"topic": answers[0][0], "cause": refusals[min(refusals)], "answers": len(answers)}
            _log.error("the broker refused a publish; trying again", extra=details)
            await self._hold(delays)

    async def _hold(self, delays: Iterator[float]) -> None:
        """Wait before another try. Going on to later events instead would lose this one's answer."""
        await self._rest(delays)
        if self._stopping.is_set():
            raise Lost("stopping with events unacknowledged; the broker keeps them")


def _fitted(answer: Answer, max_bytes: int) -> bytes:
    data = answer.to_json()
    if len(data) <= max_bytes or answer.meta is None:
        return data
    _log.warning("an answer is too large for the broker, and goes without its meta", extra={"id": answer.id})
    return dataclasses.replace(answer, meta=None).to_json()
