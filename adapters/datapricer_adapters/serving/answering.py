"""A batch of deliveries, from its commit to the broker's confirmation of its answers."""

import dataclasses
import logging
import re
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress, repeat
from math import inf

from datapricer import Engine, Rejection, StateError, read_answer
from datapricer.engine import exchange
from datapricer.events import Answers, is_market

from ..brokers.base import Delivery, Feed, Link, Lost, TooLarge, backoff_s
from ..brokers.topics import ANSWER_TOPICS, Topics
from .keys import places_of_markets, warn_of_ids_as_keys
from .monitor import Monitor

_log = logging.getLogger("datapricer")

# What any broker takes as a level of a topic. An answer that cannot be published blocks all others.
_SAFE_LEVEL = re.compile(r"[^\s*>+#\x00-\x1f\ufffd]{1,128}")
_TYPE_BYTES = len('{"type":"price')  # an answer begins with its type
_LEAVES = {f'{{"type":"{kind}'.encode()[:_TYPE_BYTES]: leaf for kind, leaf in ANSWER_TOPICS.items()}
# An MQTT 3.1.1 broker tells of its limit only by hanging up. These are the guesses after each time: the
# size past which an answer loses its meta, and is left out. Then they start again, as the cause is another.
_GUESSES = [*[(inf, inf)] * 3, (1024, inf), (512, inf), (256, inf), (256, 1024), (256, 512)]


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
        events = [d for d in batch if not d.ignored and places[d.topic][1] not in ANSWER_TOPICS.values()]
        self._monitor.possible_losses["old_topic"] += sum(d.ignored == "old_topic" for d in batch)
        markets = {topic: market if leaf == "events" else None for topic, (market, leaf) in places.items()}
        answers = await self._commit(events, markets, feed)
        if "rejected" in answers.outcomes:
            _drop_echoes(events, answers)
        # By the topic's market where it names one, even if that is no valid name: it is the sender's.
        levels = {topic: name for topic, name in markets.items() if name and _SAFE_LEVEL.fullmatch(name)}
        senders = list(chain.from_iterable(map(repeat, events, answers.counts)))  # of each answer
        topic_of = self._topics.of
        outgoing = [
            (topic_of(levels.get(delivery.topic, market), _LEAVES[text[:_TYPE_BYTES]]), text, delivery.tag)
            for delivery, market, text in zip(senders, answers.markets, answers.texts, strict=True)
        ]
        if batch[0].partition is not None:
            self._monitor.partitions.see_batch(places_of_markets(senders, answers))
            warn_of_ids_as_keys(answers, self._monitor.takings)
        self._monitor.count_answers(answers)
        if refused := answers.outcomes.count("rejected"):
            first = read_answer(answers.texts[answers.outcomes.index("rejected")])
            assert isinstance(first, Rejection)
            details = {"market": first.market, "id": first.id, "code": first.code, "cause": first.message}
            _log.warning("rejected", extra=details | {"more_in_batch": refused - 1})
        await self._publish(feed.link, outgoing)
        self._monitor.count_latencies(events)

    async def _commit(self, events: list[Delivery], markets: dict[str, str | None], feed: Feed) -> Answers:
        messages = [(d.data, markets[d.topic], d.receipt, d.redelivered) for d in events]
        delays = backoff_s()
        while True:
            try:
                return await self._deliver(messages, feed.source)
            except StateError as error:
                _log.error("cannot commit; trying again", extra={"cause": str(error)})
            if feed.inbox.failure:  # the events will come again, perhaps to another worker
                raise feed.inbox.failure
            await self._hold(delays)

    async def _deliver(
        self, messages: list[tuple[bytes, str | None, str | None, bool]], source: str
    ) -> Answers:
        """In halves if the messages are the trouble. One that fails alone is rejected, as it always would."""
        for _ in range(1 if len(messages) > 1 else 2):  # the second time finds it if it was stored after all
            try:
                return await exchange(self._engine, *zip(*messages, strict=True), source=source)
            except Exception as error:
                if isinstance(error, StateError) and not isinstance(error, TooLarge):
                    raise
                fault = error
                await self._engine.deliver([])  # raises if the engine fails whatever it is sent
        if half := len(messages) // 2:
            answers = await self._deliver(messages[:half], source)
            answers.extend(await self._deliver(messages[half:], source))
            return answers
        market = named if is_market(named := messages[0][1] or "") else "default"
        if isinstance(fault, TooLarge):
            return Answers.of(
                [[Rejection(market, None, "too_large", "the broker cannot store so many events at once")]]
            )
        _log.error("the engine failed on a message", exc_info=fault, extra={"market": market})
        cause = "the engine failed on this message; its log has the cause"
        return Answers.of([[Rejection(market, None, "invalid", cause)]])

    async def _publish(self, link: Link, outgoing: list[tuple[str, bytes, str | None]]) -> None:
        delays = backoff_s()
        while True:
            max_bytes = link.max_bytes
            guess = _GUESSES[0 if self._limit_is_told else self._hang_ups % len(_GUESSES)]
            meta_bytes, answer_bytes = (min(max_bytes, size) for size in guess)
            texts = [t if len(t) <= meta_bytes else self._fitted(t, answer_bytes) for _, t, _ in outgoing]
            messages = [(topic, text) for (topic, _, _), text in zip(outgoing, texts, strict=True) if text]
            outgoing = list(compress(outgoing, texts))
            try:
                refusals = await link.publish(messages, [tag for _, _, tag in outgoing])
            except Lost:
                self._hang_ups += 1
                raise
            if not refusals:
                self._hang_ups = 0
                return
            outgoing = [outgoing[index] for index in sorted(refusals)]
            if link.max_bytes == max_bytes:  # or else a limit has just been learned, and the next try fits it
                details = {"topic": outgoing[0][0], "cause": refusals[min(refusals)]}
                _log.error(
                    "the broker refused a publish; trying again", extra=details | {"answers": len(outgoing)}
                )
                await self._hold(delays)

    def _fitted(self, text: bytes, answer_bytes: float) -> bytes | None:
        answer = read_answer(text)
        data = dataclasses.replace(answer, meta=None).to_json()
        place = {"market": answer.market, "id": answer.id}
        if len(data) > answer_bytes:
            self._monitor.possible_losses["answer_too_large"] += 1
            _log.error("an answer is too large for the broker, and is not published", extra=place)
            return None
        if answer.meta is not None:
            _log.warning("an answer is too large for the broker, and goes without its meta", extra=place)
        return data


def _drop_echoes(events: list[Delivery], answers: Answers) -> None:
    """Two engines that hear each other would reject each other's rejections without end."""
    for index, (start, stop) in reversed(list(enumerate(answers.spans()))):
        if (
            stop - start == 1
            and answers.outcomes[start] == "rejected"
            and b',"message":"type:' in answers.texts[start]
        ):
            with suppress(ValueError):
                read_answer(events[index].data)
                del answers.texts[start], answers.outcomes[start], answers.markets[start]
                answers.counts[index] = 0
