"""Publishing, confirmed by all of a partition's replicas that are in sync. Every call blocks."""

from collections.abc import Iterable, Sequence
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from ..base import OVER_LIMIT, TAG_HEADER, TIMEOUT_S, Lost
from ..topics import KafkaTopics
from .admin import Admin
from .clients import POLL_S, Troubles

_LARGEST_BYTES = 64 * 2**20  # until a topic's limit is known
_USUAL_LIMIT_BYTES = 2**20
_BATCH_BYTES = 1_000_000
_FRAME_BYTES = 700  # the most that a batch's header, a key and a tag add to a lone message
_PATIENCE_S = 2 * TIMEOUT_S  # long enough for a partition to get a new leader
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)


def _is_refusal(error: KafkaError) -> bool:
    """A new connection would get the same. The client's own errors have codes below zero."""
    return error.code() > 0 and error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART and not error.retriable()


class Sender:
    def __init__(self, admin: Admin) -> None:
        self.troubles = Troubles(admin.broker)
        self._admin = admin
        self._topics: set[str] = set()
        self._limit_bytes = _LARGEST_BYTES  # of a batch: the least of those topics'
        self._producer: Producer | None = None

    @property
    def max_bytes(self) -> int:
        return self._limit_bytes - _FRAME_BYTES

    def prepare(self, topics: Iterable[str]) -> None:
        """Make sure that they exist, and learn their limits. The client never splits a refused batch."""
        new = sorted(set(topics) - self._topics)
        if new:
            self._admin.ensure(new)
            self._topics.update(new)
            self._read_limits(new)
            self._renew_producer()  # so that its batches fit

    def _read_limits(self, topics: Iterable[str]) -> None:
        for topic in topics:
            self._limit_bytes = min(self._limit_bytes, self._admin.limit_bytes(topic) or _USUAL_LIMIT_BYTES)

    def _lower_limit(self) -> None:
        """After a refusal for size, when the limit has been changed or is not told."""
        before_bytes = self._limit_bytes
        self._read_limits(self._topics)
        if self._limit_bytes == before_bytes:
            self._limit_bytes //= 2

    def _renew_producer(self) -> None:
        self.close()
        settings = {
            "error_cb": self.troubles.note,
            "acks": "all",
            "enable.idempotence": True,  # so that its own retries neither repeat nor reorder
            "partitioner": "murmur2_random",  # as Java's client hashes a key
            "batch.size": min(self._limit_bytes, _BATCH_BYTES),
            "message.max.bytes": _LARGEST_BYTES,
            "queue.buffering.max.messages": 0,  # no limit: it is flushed after each call
            "request.timeout.ms": TIMEOUT_S * 1000,
            "delivery.timeout.ms": _PATIENCE_S * 1000,
            "delivery.report.only.error": True,
        }
        self._producer = Producer(self._admin.settings | settings)

    def publish(self, messages: Sequence[tuple[str, bytes]], tags: Sequence[str | None]) -> dict[int, str]:
        """As `Link.publish`."""
        places = {name: KafkaTopics.topic_and_key(name) for name, _ in messages}
        self.prepare(topic for topic, _ in places.values())
        refusals: dict[int, str] = {}
        waiting: Sequence[int] = range(len(messages))
        while waiting:
            errors = self._send(messages, tags, places, waiting, refusals)
            for index, error in errors.items():
                if error.code() == KafkaError._MSG_TIMED_OUT:
                    topic, _ = places[messages[index][0]]
                    raise Lost(
                        f"no confirmation from {topic} in {_PATIENCE_S} s; has it enough replicas in sync?"
                    )
                if not _is_refusal(error):
                    raise Lost(error.str())
            waiting = sorted(index for index, error in errors.items() if error.code() in _TOO_LARGE)
            refusals |= {
                index: error.str() for index, error in errors.items() if error.code() not in _TOO_LARGE
            }
            if waiting:
                self._lower_limit()
            if errors:
                self._renew_producer()  # for any new limit, and as it remembers a refused topic
        return refusals

    def _send(
        self,
        messages: Sequence[tuple[str, bytes]],
        tags: Sequence[str | None],
        places: dict[str, tuple[str, str]],
        indexes: Sequence[int],
        refusals: dict[int, str],
    ) -> dict[int, KafkaError]:
        assert self._producer is not None
        producer, max_bytes = self._producer, self.max_bytes
        producer.poll(0)
        self.troubles.forget()
        errors: dict[int, KafkaError] = {}

        def note(index: int, error: KafkaError | None, _: Message) -> None:
            if error:
                errors[index] = error

        for index in indexes:
            name, data = messages[index]
            if len(data) > max_bytes:
                refusals[index] = OVER_LIMIT
                continue
            topic, key = places[name]
            tag = tags[index] if tags else None
            headers: dict[str, str | bytes | None] | None = {TAG_HEADER: tag} if tag else None
            try:
                producer.produce(topic, data, key or None, on_delivery=partial(note, index), headers=headers)
            except KafkaException as exception:
                errors[index] = exception.args[0]
        while producer.flush(POLL_S):
            self.troubles.check()
        return errors

    def close(self) -> None:
        """What is not yet confirmed is given up."""
        producer, self._producer = self._producer, None
        if producer is not None:
            producer.purge()
            producer.close()
