"""Hearing topics from their ends on, in no consumer group. Every call blocks."""

import time
from collections.abc import Sequence

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from ..base import Delivery
from ..topics import KafkaTopics
from .admin import Admin
from .clients import Troubles
from .records import READING, key_of, partitions_of, poll, span_of, tag_of

_LOOK_S = 0.02  # short, as a call to `listen` waits its turn behind it


class Listener:
    def __init__(self, admin: Admin) -> None:
        self.troubles = Troubles(admin.broker)
        self._admin = admin
        self._consumer: Consumer | None = None
        self._wanted: set[str] = set()
        self._topics: set[str] = set()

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
        topics = {KafkaTopics.topic_and_key(name)[0] for name in names} - self._topics
        ends = []
        for topic in topics:
            for partition in partitions_of(self._consumer, topic):
                _, end = span_of(self._consumer, partition)
                ends.append(TopicPartition(topic, partition.partition, end))
        if ends:
            self._consumer.incremental_assign(ends)
        self._topics |= topics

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
        return deliveries

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            consumer.close()
