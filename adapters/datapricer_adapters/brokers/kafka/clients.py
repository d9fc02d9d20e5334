"""What every Kafka client of ours has: its settings, and a watch on its connections."""

import logging
import os
import re
import time
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from confluent_kafka import KafkaError, KafkaException

from ..address import Broker, tls_context
from ..base import TIMEOUT_S, BrokerError, Lost

T = TypeVar("T")
Settings: TypeAlias = dict[str, Any]

POLL_S = 0.1  # the longest that a thread waits before it looks for trouble

_DENIALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
)
_NO_LEADER_YET = (
    KafkaError.NOT_COORDINATOR,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_PARTITION,
)
# A login that is cut off has the same code as one that is refused.
_CUT_OFF = re.compile("transport failure|timed out|disconnected", re.IGNORECASE)
_TIMING = re.compile(r" \(after \d+ms in state .*")  # it would make each failure look like a new one

# For the client's own log, which would go to standard error among our lines of JSON. `Troubles` has its news.
_SILENT = logging.Logger("librdkafka", logging.CRITICAL + 1)


class LoginRefused(BrokerError):
    """Another SASL mechanism may be let in."""


def settings_for(broker: Broker, mechanism: str | None) -> Settings:
    settings: Settings = {
        "bootstrap.servers": ",".join(str(server).removeprefix("kafka://") for server in broker.servers),
        "client.id": "datapricer",
        "log_level": 0,
        "logger": _SILENT,
        "socket.connection.setup.timeout.ms": TIMEOUT_S * 1000,
        "socket.timeout.ms": TIMEOUT_S * 1000,
        "socket.keepalive.enable": True,
        "socket.nagle.disable": True,
        "reconnect.backoff.max.ms": 1000,
        "topic.metadata.refresh.interval.ms": 30_000,  # so that new partitions are soon read
    }
    protocol = "plaintext"
    if tls_context(broker):  # which also checks the files
        protocol = "ssl"
        if broker.tls_ca:
            settings["ssl.ca.location"] = os.fspath(broker.tls_ca)
        if broker.tls_cert:
            settings["ssl.certificate.location"] = os.fspath(broker.tls_cert)
            settings["ssl.key.location"] = os.fspath(broker.tls_key or broker.tls_cert)
    if mechanism:
        protocol = f"sasl_{protocol}"
        username, password = broker.credentials
        settings |= {"sasl.mechanism": mechanism, "sasl.username": username, "sasl.password": password}
    return settings | {"security.protocol": protocol}


def is_denial(error: KafkaError) -> bool:
    return error.code() in _DENIALS


def failure_of(broker: Broker, error: KafkaError) -> BrokerError | Lost:
    cause = _TIMING.sub("", error.str())
    if error.code() == KafkaError._AUTHENTICATION and not _CUT_OFF.search(cause):
        return LoginRefused(
            f"{broker} refused the login; check the username and password, and that this port takes SASL"
        )
    if "certificate verify failed" in cause:
        return BrokerError(f"{broker}: its certificate is not trusted, or is for another host")
    if error.code() == KafkaError.CLUSTER_AUTHORIZATION_FAILED:  # a producer's answer when it asks for an id
        return BrokerError(f"{broker} does not permit this user to write to any topic")
    if is_denial(error):
        return BrokerError(f"{broker} does not permit this user something that is needed: {cause}")
    return Lost(cause)


class Troubles:
    """A client reconnects by itself without end, and tells of its failures only to a callback."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._latest: Lost | None = None  # with one server, which others may make up for
        self._failure: Exception | None = None
        self._is_closing = False

    def note(self, error: KafkaError) -> None:
        """The callback, which runs while the client is polled."""
        failure = failure_of(self._broker, error)
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self.fail(self._latest or failure)
        elif isinstance(failure, Lost) and not error.fatal():
            self._latest = failure
        else:
            self.fail(failure)

    def fail(self, failure: Exception) -> None:
        self._failure = self._failure or failure

    def forget(self) -> None:
        """Before a new request: an idle client's connections may have come and gone."""
        self._latest = self._failure = None

    def close(self) -> None:
        """From any thread, to end the waiting."""
        self._is_closing = True

    def check(self) -> None:
        if self._is_closing:
            raise Lost("the connection is being closed")
        if self._failure:
            raise self._failure


def patiently(request: Callable[[], T]) -> T:
    """Make it again while a topic or a group is still finding its leader."""
    deadline_s = time.monotonic() + TIMEOUT_S
    while True:
        try:
            return request()
        except KafkaException as exception:
            if exception.args[0].code() not in _NO_LEADER_YET or time.monotonic() > deadline_s:
                raise
        time.sleep(POLL_S)
