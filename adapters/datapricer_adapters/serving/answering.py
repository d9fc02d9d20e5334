"""A batch of deliveries, from its commit to the broker's confirmation of its answers."""

import dataclasses
import logging
import re
from collections.abc import Awaitable, Callable, Iterator, Sequence

from datapricer import Answer, Engine, Message, Rejection, StateError

from ..brokers.base import Delivery, Feed, Link, Lost, backoff_s
from ..brokers.topics import ANSWER_TOPICS, Topics
from .monitor import Monitor

_log = logging.getLogger("datapricer")

# What any broker takes as a level of a topic. An answer that cannot be published blocks all others.
_SAFE_LEVEL = re.compile(r"[^\s*>+#\x00-\x1f\ufffd]{1,128}")
_HANG_UPS = 3
_SMALL_BYTES = 1024  # no broker's limit is taken to be under this


class Answerer:
    def __init__(
        self,
        engine: Engine,
        topics: Topics,
        monitor: Monitor,
        hold: Callable[[Iterator[float]], Awaitable[None]],
        *,
        limit_is_told: bool,
    ) -> None:
        """`hold` waits before another try. Going on to later events would lose this one's answer."""
        self._engine, self._topics, self._monitor, self._hold = engine, topics, monitor, hold
        self._limit_is_told, self._hang_ups = limit_is_told, 0

    async def answer(self, feed: Feed, batch: Sequence[Delivery]) -> None:
        places = {topic: self._topics.split(topic) for topic in {delivery.topic for delivery in batch}}
        # A wide wildcard brings our own answers back. They are acknowledged and no more.
        events = [delivery for delivery in batch if places[delivery.topic][1] not in ANSWER_TOPICS.values()]
        markets = {topic: market if leaf == "events" else None for topic, (market, leaf) in places.items()}
        messages = [Message(d.data, markets[d.topic], d.receipt, d.redelivered) for d in events]
        groups = await self._commit(messages, feed)
        # By the topic's market where it names one, even if that is no valid name: it is the sender's.
        levels = {market for market in markets.values() if market and _SAFE_LEVEL.fullmatch(market)}
        topic_of = self._topics.of
        outgoing = [
            (
                topic_of(
                    message.market if message.market in levels else answer.market, ANSWER_TOPICS[answer.type]
                ),
                answer,
                delivery.tag,
            )
            for delivery, message, group in zip(events, messages, groups, strict=True)
            for answer in group
        ]
        answers = [answer for _, answer, _ in outgoing]
        self._monitor.count_answers(answers)
        if rejections := [answer for answer in answers if isinstance(answer, Rejection)]:
            first = rejections[0]
            details = {"market": first.market, "id": first.id, "code": first.code, "cause": first.message}
            _log.warning("rejected", extra=details | {"more_in_batch": len(rejections) - 1})
        await self._publish(feed.link, outgoing)
        self._monitor.count_latencies(events)

    async def _commit(self, messages: list[Message], feed: Feed) -> list[list[Answer]]:
        delays = backoff_s()
        while True:
            try:
                return await self._engine.deliver(messages, source=feed.source)
            except StateError as error:
                _log.error("cannot commit; trying again", extra={"cause": str(error)})
            if feed.inbox.failure:  # the events will come again, perhaps to another worker
                raise feed.inbox.failure
            await self._hold(delays)

    async def _publish(self, link: Link, outgoing: list[tuple[str, Answer, str | None]]) -> None:
        delays = backoff_s()
        while True:
            # An MQTT 3.1.1 broker tells of its limit only by hanging up.
            max_bytes = link.max_bytes if self._limit_is_told or self._hang_ups < _HANG_UPS else _SMALL_BYTES
            try:
                refusals = await link.publish(
                    [(topic, _fitted(answer, max_bytes)) for topic, answer, _ in outgoing],
                    [tag for _, _, tag in outgoing],
                )
            except Lost:
                self._hang_ups += 1
                raise
            if not refusals:
                self._hang_ups = 0
                return
            outgoing = [outgoing[index] for index in sorted(refusals)]
            details = {"topic": outgoing[0][0], "cause": refusals[min(refusals)], "answers": len(outgoing)}
            _log.error("the broker refused a publish; trying again", extra=details)
            await self._hold(delays)


def _fitted(answer: Answer, max_bytes: int) -> bytes:
    data = answer.to_json()
    if len(data) <= max_bytes or answer.meta is None:
        return data
    _log.warning("an answer is too large for the broker, and goes without its meta", extra={"id": answer.id})
    return dataclasses.replace(answer, meta=None).to_json()
