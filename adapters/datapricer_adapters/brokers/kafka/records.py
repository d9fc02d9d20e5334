"""Reading records, whether they are events or answers."""

from operator import methodcaller

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition

from ..base import BATCH_MESSAGES, TAG_HEADER, TIMEOUT_S, is_tag
from .clients import Settings, patiently

READING: Settings = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "queued.max.messages.kbytes": 8192,  # that it fetches ahead
    "fetch.queue.backoff.ms": 10,  # before it fetches again, once so many are waiting
}

# At a header's name that is not UTF-8, the client sets an exception and yet returns a value. Called this
# way, that is always raised at once. A plain call in a hot loop would leave it for some later line.
_headers_of = methodcaller("headers")


def key_of(record: Message) -> str:
    """A key that is not UTF-8 becomes one that names no market."""
    return (record.key() or b"").decode(errors="replace")


def tag_of(record: Message) -> str | None:
    try:
        headers = _headers_of(record)
    except (SystemError, UnicodeDecodeError):
        return None
    value = dict(headers).get(TAG_HEADER) if headers else None
    if not isinstance(value, bytes):
        return None
    tag = value.decode(errors="replace")
    return tag if is_tag(tag) else None


def partitions_of(consumer: Consumer, topic: str) -> list[TopicPartition]:
    def ask() -> list[TopicPartition]:
        found = consumer.list_topics(topic, TIMEOUT_S).topics[topic]
        if found.error:
            raise KafkaException(found.error)
        return [TopicPartition(topic, number) for number in sorted(found.partitions)]

    return patiently(ask)


def span_of(consumer: Consumer, partition: TopicPartition) -> tuple[int, int]:
    """Its first offset, and the one after its last."""
    return patiently(lambda: consumer.get_watermark_offsets(partition, TIMEOUT_S))


def poll(consumer: Consumer, timeout_s: float) -> list[Message]:
    """Wait for a record, and take it with those behind it. `consume` alone would wait for a full batch."""
    first = consumer.poll(timeout_s)
    return [] if first is None else [first, *consumer.consume(BATCH_MESSAGES - 1, 0)]
