"""Logging in to a cluster, and asking it about topics and groups. Every call blocks."""

import logging
import time
from collections.abc import Collection
from concurrent.futures import Future, wait
from contextlib import ExitStack
from typing import TypeVar

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, ResourceType  # type: ignore[attr-defined]

from ..address import Broker
from ..base import TIMEOUT_S, BrokerError, Lost
from .clients import LoginRefused, Settings, Troubles, is_denial, patiently, settings_for

T = TypeVar("T")

_log = logging.getLogger("datapricer")

_MECHANISMS = ("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN")  # the one that sends the password comes last
_LOOK_S = 0.02
_MISSING = KafkaError.UNKNOWN_TOPIC_OR_PART
_NOT_TO_BE_CREATED = (
    KafkaError.POLICY_VIOLATION,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.INVALID_REQUEST,
    KafkaError._UNSUPPORTED_FEATURE,
)


class Admin:
    def __init__(self, broker: Broker) -> None:
        self.broker = broker
        self.troubles = Troubles(broker)
        self.settings: Settings = {}  # with which it was let in, for the other clients
        self._open_client: AdminClient | None = None
        self._closing = ExitStack()
        self._ensured: set[str] = set()  # topics

    def log_in(self) -> None:
        username, password = self.broker.credentials
        if not username:
            self._connect(None)
            return
        if not password:
            raise BrokerError("on Kafka, a username needs a password")
        for mechanism in _MECHANISMS:
            try:
                self._connect(mechanism)
                return
            except LoginRefused:
                if mechanism == _MECHANISMS[-1]:
                    raise

    def _connect(self, mechanism: str | None) -> None:
        self.settings = settings_for(self.broker, mechanism)
        callbacks: Settings = {"error_cb": self.troubles.note}
        self.close()
        self._open_client = self._closing.enter_context(AdminClient(self.settings | callbacks))
        self.troubles.forget()
        try:
            self._result(self._open_client.describe_cluster(request_timeout=TIMEOUT_S))
        except Lost as error:
            if "brokers are down" not in str(error):
                raise
            # This is all that the client says of a server that hangs up on it.
            raise Lost(
                "the connection was closed; does this port need TLS (--tls-ca) or a login (--username)?"
            ) from None

    def close(self) -> None:
        self._open_client = None
        self._closing.close()

    def _client(self) -> AdminClient:
        """For a new request."""
        assert self._open_client is not None
        self._open_client.poll(0)
        self.troubles.forget()
        return self._open_client

    def _result(self, future: Future[T]) -> T:
        assert self._open_client is not None
        while not wait([future], _LOOK_S).done:
            self._open_client.poll(0)
            self.troubles.check()
        return future.result()

    def _error(self, future: Future[T]) -> KafkaError | None:
        try:
            self._result(future)
        except KafkaException as exception:
            error: KafkaError = exception.args[0]
            return error
        return None

    def ensure(self, topics: Collection[str]) -> None:
        """Create those that are missing, and wait until the cluster knows them."""
        new = [topic for topic in topics if topic not in self._ensured]
        missing = self._missing(new) if new else []
        if missing:
            self._create(missing)
        deadline_s = time.monotonic() + TIMEOUT_S
        while missing and (missing := self._missing(missing)):
            if time.monotonic() > deadline_s:
                raise Lost(f"the new topic {missing[0]} has not appeared")
            time.sleep(_LOOK_S)
        self._ensured.update(new)

    def _missing(self, topics: Collection[str]) -> list[str]:
        futures = self._client().describe_topics(TopicCollection(list(topics)), request_timeout=TIMEOUT_S)
        errors = {topic: error for topic, future in futures.items() if (error := self._error(future))}
        denied = [topic for topic, error in errors.items() if is_denial(error)]
        if denied:
            raise BrokerError(f"{self.broker} does not permit this user to use {', '.join(denied)}")
        for error in errors.values():
            if error.code() != _MISSING:
                raise KafkaException(error)
        return list(errors)

    def _create(self, topics: list[str]) -> None:
        """With the cluster's default numbers of partitions and replicas."""
        futures = self._client().create_topics(list(map(NewTopic, topics)), request_timeout=TIMEOUT_S)
        refusals: dict[str, str] = {}
        for topic, future in futures.items():
            error = self._error(future)
            if error is None:
                _log.info("created a topic", extra={"topic": topic})
            elif is_denial(error) or error.code() in _NOT_TO_BE_CREATED:
                refusals[topic] = error.str()
            elif error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise KafkaException(error)
        if refusals:
            cause = next(iter(refusals.values())).rstrip(".")
            raise BrokerError(
                f"{self.broker} lacks {', '.join(refusals)}, and refused to create what it lacks ({cause}); "
                "have its operator do that"
            )

    def limit_bytes(self, topic: str) -> int | None:
        """Of a batch of records. None if this user may not know."""

        def ask() -> int | None:
            resource = ConfigResource(ResourceType.TOPIC, topic)
            [future] = self._client().describe_configs([resource], request_timeout=TIMEOUT_S).values()
            error = self._error(future)
            if error and is_denial(error):
                return None
            entry = future.result().get("max.message.bytes")
            return int(entry.value) if entry else None

        return patiently(ask)

    def members(self, group: str) -> list[str]:
        """Their client ids."""

        def ask() -> list[str]:
            [future] = self._client().describe_consumer_groups([group], request_timeout=TIMEOUT_S).values()
            error = self._error(future)
            if error and is_denial(error):
                raise BrokerError(f"{self.broker} does not permit this user to join the group {group!r}")
            if error and error.code() == KafkaError.GROUP_ID_NOT_FOUND:
                return []
            return [member.client_id for member in future.result().members]

        return patiently(ask)
