"""An engine's place in its consumer group: partitions, their records and offsets. Every call blocks.

A partition's next owner starts at the committed offset. So it may get records that this member has answered,
or is still answering, and the state sees to it that both give the same answers.
"""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ..base import TIMEOUT_S, BrokerError, Delivery, Lost, tagged_receipt
from ..partitions import seqs_in
from ..topics import KafkaTopics
from ..transport import Subscriber
from .admin import Admin
from .clients import Troubles, failure_of, patiently
from .records import READING, key_of, partitions_of, poll, span_of, tag_of

_log = logging.getLogger("datapricer")

SESSION_S = 6  # before the group gives up on a silent member; the least that Kafka allows as it comes
LONGEST_BATCH_S = 60  # before it gives up on one that does not poll

_LOOK_AROUND_S = 5  # between two looks at the markets on other members' partitions
# A commit that fails so is no trouble: the partitions' next owner answers the same records again.
_REBALANCING = (
    KafkaError.REBALANCE_IN_PROGRESS,
    KafkaError.ILLEGAL_GENERATION,
    KafkaError.UNKNOWN_MEMBER_ID,
    KafkaError._ASSIGNMENT_LOST,
)


class Member:
    def __init__(self, admin: Admin, subscriber: Subscriber, name: str) -> None:
        """`name` is its client id, which the group's other members can see."""
        self.troubles = Troubles(admin.broker)
        self.has_joined = False
        self.backlog = 0
        self._admin, self._subscriber, self._name = admin, subscriber, name
        self._topic = subscriber.topics.events
        self._has_keys = self._topic == subscriber.topics.of_all("events")
        self._next: dict[int, int] = {}  # for each of its partitions, the offset that it expects
        self._committed: dict[int, int] = {}  # for each of the topic's, at the last look
        self._looked_s = 0.0
        self._open_consumer: Consumer | None = None

    @property
    def _consumer(self) -> Consumer:
        assert self._open_consumer is not None
        return self._open_consumer

    def join(self) -> bool:
        """Begin to. Returns whether the group has read this topic before."""
        settings = {
            "group.id": self._subscriber.client_id,
            "client.id": self._name,
            "session.timeout.ms": SESSION_S * 1000,
            "heartbeat.interval.ms": 500,  # which is how it learns of a rebalance
            "max.poll.interval.ms": LONGEST_BATCH_S * 1000,
            "auto.offset.reset": "error",  # a jump must be counted, which the next assignment does
            "enable.partition.eof": True,
            "error_cb": self.troubles.note,
            "on_commit": self._on_commit,
        }
        self._open_consumer = Consumer(self._admin.settings | READING | settings)
        stored = self._stored(partitions_of(self._consumer, self._topic))
        self._committed = {place.partition: place.offset for place in stored}
        self._looked_s = time.monotonic()
        for place in stored:
            self._subscriber.partitions.noted_seqs |= seqs_in(place.metadata)
        self._consumer.subscribe([self._topic], on_assign=self._on_assign, on_lost=self._on_lost)
        return any(place.offset >= 0 for place in stored)

    def _stored(self, partitions: list[TopicPartition]) -> list[TopicPartition]:
        """With the offsets that the group has committed, which are below zero where it has none."""
        return patiently(lambda: self._consumer.committed(partitions, TIMEOUT_S)) if partitions else []

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._next = {}
        try:
            stored = self._stored(partitions)
            starts = list(map(self._start_of, stored))
        except KafkaException as exception:
            self.troubles.fail(failure_of(self._admin.broker, exception.args[0]))
            consumer.assign([])
            return
        self._next = {start.partition: start.offset for start in starts}
        # At once, so that a jump is counted only once, and the group is known to have been here.
        moved = [start for start, was in zip(starts, stored, strict=True) if start.offset != was.offset]
        if moved:
            consumer.commit(offsets=moved, asynchronous=True)
        consumer.assign(starts)
        self.has_joined = True
        _log.info("assigned", extra={"topic": self._topic, "partitions": sorted(self._next)})

    def _start_of(self, stored: TopicPartition) -> TopicPartition:
        if stored.error:
            raise KafkaException(stored.error)
        first, end = span_of(self._consumer, stored)
        if first <= stored.offset <= end:
            return TopicPartition(self._topic, stored.partition, stored.offset)
        place = {"topic": self._topic, "partition": stored.partition, "offset": stored.offset}
        if stored.offset > end:
            self._subscriber.possible_losses["session_lost"] += 1
            _log.warning("a partition is shorter than it was; reading it again from its start", extra=place)
        elif stored.offset >= 0:
            self._subscriber.possible_losses["retention"] += first - stored.offset
            _log.warning(
                "the broker removed records that were not yet read; their senders must repeat them",
                extra=place | {"records": first - stored.offset},
            )
        return TopicPartition(self._topic, stored.partition, first)

    def _on_lost(self, *_: object) -> None:
        self.troubles.fail(Lost("the group has given this engine's partitions away, as it seemed to be gone"))

    def _on_commit(self, error: KafkaError | None, places: list[TopicPartition]) -> None:
        for each in (error, *(place.error for place in places)):
            if each and each.code() not in _REBALANCING:
                self.troubles.fail(failure_of(self._admin.broker, each))

    def fetch(self, timeout_s: float) -> list[Delivery]:
        self._look_around()
        records = poll(self._consumer, timeout_s)
        self.troubles.check()
        deliveries = self._deliveries(records)
        self.backlog = sum(map(self._records_left, self._next))
        return deliveries

    def _deliveries(self, records: list[Message]) -> list[Delivery]:
        """Each one's handle is the offset to commit once it is answered. This is a hot loop."""
        topic, now_s = self._topic, time.monotonic()
        deliveries: list[Delivery] = []
        for record in records:
            if record.error():
                deliveries += self._on_notice(record)
                continue
            partition, offset, data = record.partition(), record.offset(), record.value()
            assert partition is not None
            assert offset is not None
            self._next[partition] = offset + 1
            if data is None:  # a tombstone
                deliveries.append(self._no_event(partition, offset + 1))
                continue
            name = KafkaTopics.keyed(topic, key_of(record)) if self._has_keys else topic
            tag = tag_of(record)
            if tag:
                receipt = tagged_receipt(name, tag, data)
            else:  # with the time, as a topic that is made anew has the same offsets
                receipt = f"{topic} {partition} {offset} {record.timestamp()[1]}"
            # Any may have been delivered before, or be in another member's hands right now.
            deliveries.append(
                Delivery(
                    name, data, now_s, offset + 1, receipt, redelivered=True, tag=tag, partition=partition
                )
            )
        return deliveries

    def _no_event(self, partition: int, next_offset: int) -> Delivery:
        return Delivery(
            self._topic, b"", time.monotonic(), next_offset, ignored="no_event", partition=partition
        )

    def _on_notice(self, notice: Message) -> list[Delivery]:
        """Transactions leave offsets with no record for us. A partition's end tells how far those go."""
        error, partition, end = notice.error(), notice.partition(), notice.offset()
        assert error is not None
        if error.code() == KafkaError.INVALID_SESSION_TIMEOUT:
            raise BrokerError(f"{self._admin.broker} must allow a group session of {SESSION_S} s")
        if error.code() != KafkaError._PARTITION_EOF:
            raise KafkaException(error)
        if partition is None or end is None or end <= self._next.get(partition, end):
            return []
        self._next[partition] = end
        return [self._no_event(partition, end)]

    def _records_left(self, partition: int) -> int:
        _, end = self._consumer.get_watermark_offsets(TopicPartition(self._topic, partition), cached=True)
        return max(end - self._next[partition], 0)

    def commit(self, offsets: Mapping[int, int]) -> None:
        notes = self._subscriber.partitions.notes
        places = [
            TopicPartition(self._topic, partition, offset, notes.get(partition, ""))
            for partition, offset in offsets.items()
        ]
        self._consumer.commit(offsets=places, asynchronous=True)

    def _look_around(self) -> None:
        """A market that is spread over two members' partitions looks in order to each of them."""
        if time.monotonic() - self._looked_s < _LOOK_AROUND_S:
            return
        self._looked_s = time.monotonic()
        others = [
            TopicPartition(self._topic, number) for number in self._committed if number not in self._next
        ]
        if not others:
            return
        with suppress(KafkaException):  # the next look may do better
            for place in self._consumer.committed(others, 1):
                if place.offset != self._committed[place.partition]:
                    self._committed[place.partition] = place.offset
                    for market in seqs_in(place.metadata):
                        self._subscriber.partitions.see(market, place.partition)

    def close(self) -> None:
        """It waits for its commits, and leaves the group."""
        consumer, self._open_consumer = self._open_consumer, None
        if consumer is not None:
            with suppress(KafkaException):
                consumer.close()
