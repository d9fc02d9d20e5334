"""Hearing topics from their ends on, in no consumer group. Every call blocks."""

import time
from collections.abc import Sequence

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from ..base import Delivery
from ..topics import KafkaTopics
from .admin import Admin
from .clients import Troubles
from .records import READING, key_of, partitions_of, poll, span_of, tag_of

_LOOK_S = 0.02  # short, as a call to `listen` waits its turn behind it
_QUIET_S = 3  # after which it looks whether the answers go to partitions that have been added


class Listener:
    def __init__(self, admin: Admin) -> None:
        self.troubles = Troubles(admin.broker)
        self._admin = admin
        self._consumer: Consumer | None = None
        self._wanted: set[str] = set()
        self._partition_counts: dict[str, int] = {}  # by topic
        self._quiet_since_s = time.monotonic()

    def _note(self, error: KafkaError) -> None:
        if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
            self.troubles.note(error)

    def listen(self, names: Sequence[str]) -> None:
        """Kafka sends all of a topic's records, so those with other keys are dropped here."""
        if self._consumer is None:
            # The client wants a group's name, though it never joins it and needs no right to.
            settings = {"group.id": "datapricer-listener", "error_cb": self._note}
            self._consumer = Consumer(self._admin.settings | READING | settings)
        self._wanted.update(names)
        topics = {KafkaTopics.topic_and_key(name)[0] for name in names} - self._partition_counts.keys()
        ends = []
        for topic in topics:
            partitions = partitions_of(self._consumer, topic)
            self._partition_counts[topic] = len(partitions)
            for partition in partitions:
                _, end = span_of(self._consumer, partition)
                ends.append(TopicPartition(topic, partition.partition, end))
        if ends:
            self._consumer.incremental_assign(ends)

    def _assign_new_partitions(self, consumer: Consumer) -> None:
        for topic, count in self._partition_counts.items():
            new = partitions_of(consumer, topic)[count:]
            self._partition_counts[topic] += len(new)
            if new:
                consumer.incremental_assign(
                    [TopicPartition(topic, p.partition, OFFSET_BEGINNING) for p in new]
                )

    def fetch(self) -> list[Delivery]:
        assert self._consumer is not None
        deliveries = []
        for record in poll(self._consumer, _LOOK_S):
            if error := record.error():
                if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                    continue
                raise KafkaException(error)
            topic = record.topic() or ""
            name = KafkaTopics.keyed(topic, key_of(record))
            if name in self._wanted or topic in self._wanted:
                deliveries.append(Delivery(name, record.value() or b"", time.monotonic(), tag=tag_of(record)))
        self.troubles.check()
        if deliveries:
            self._quiet_since_s = time.monotonic()
        elif time.monotonic() - self._quiet_since_s > _QUIET_S:
            self._assign_new_partitions(self._consumer)
            self._quiet_since_s = time.monotonic()
        return deliveries

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            consumer.close()
