"""Messages that a session still gets for a topic that an earlier engine subscribed to."""

import logging
from collections.abc import Iterator, Set
from itertools import product
from typing import Any

from paho.mqtt.matcher import MQTTMatcher

from .client import Client

_log = logging.getLogger("datapricer")

_MOST_LEVELS, _MOST_TOPICS = 6, 32  # past these, a stray is ignored but its subscription stays


def _filters_of(topic: str) -> Iterator[str]:
    """All that match it."""
    levels = topic.split("/")
    for count in range(len(levels) + 1):
        for start in product(*((level, "+") for level in levels[:count])):
            yield "/".join((*start, "#"))
            if count == len(levels):
                yield "/".join(start)


def _as_delivered(topic: str) -> str:
    """RabbitMQ delivers dots as slashes."""
    return topic.replace(".", "/")


class Strays:
    def __init__(self, wanted: str, client: Client) -> None:
        self._wanted, self._client = wanted, client
        self._met: set[str] = set()
        self._spellings: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._spellings[wanted] = self._spellings[_as_delivered(wanted)] = True
        # Some brokers take a first level such as $queue as an instruction, and deliver the rest.
        if wanted.startswith("$"):
            self._spellings[wanted.partition("/")[2]] = True

    def among(self, topics: Set[str]) -> set[str]:
        strays = {topic for topic in topics if not any(self._spellings.iter_match(topic))}
        for topic in strays - self._met:
            if len(self._met) < _MOST_TOPICS:
                self._met.add(topic)
                self._leave(topic)
        return strays

    def _leave(self, topic: str) -> None:
        """MQTT does not list a session's subscriptions, so each that could have brought it is ended."""
        _log.warning(
            "ignoring a topic that this client id subscribed to earlier",
            extra={"topic": topic[:256], "subscribed": self._wanted},
        )
        if topic.count("/") < _MOST_LEVELS and len(topic) <= 256:
            self._client.start_unsubscribing([old for old in _filters_of(topic) if old != self._wanted])
