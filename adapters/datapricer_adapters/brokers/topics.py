"""The topics of events and answers, in each kind of broker's own spelling."""

import hashlib
import re
from abc import ABC, abstractmethod
from typing import ClassVar

from .base import BrokerError

DEFAULT_PREFIX = "datapricer"
ANSWER_TOPICS = {"price": "prices", "applied": "applied", "rejected": "rejected"}

_PREFIX = re.compile(r"[A-Za-z0-9_-]+([./][A-Za-z0-9_-]+)*")


class Topics(ABC):
    """A topic under the prefix names a market and a leaf: `events`, or one of `ANSWER_TOPICS`."""

    _MARK: ClassVar[str]  # between levels

    def __init__(self, prefix: str = DEFAULT_PREFIX, topic: str | None = None) -> None:
        """`topic` is the user's own for events."""
        if not _PREFIX.fullmatch(prefix):
            raise BrokerError(
                f"the prefix {prefix!r} must be letters, digits, '_' and '-', in levels such as a/b"
            )
        self._prefix = re.sub("[./]", self._MARK, prefix) + self._MARK
        self.events = self.of_all("events") if topic is None else self._checked(topic)

    @abstractmethod
    def _checked(self, topic: str) -> str:
        """The user's topic as it is subscribed to. Raises `BrokerError` if it cannot be."""

    @abstractmethod
    def of(self, market: str, leaf: str) -> str:
        """To publish to, or to listen to."""

    @abstractmethod
    def of_all(self, leaf: str) -> str:
        """To hear every market."""

    @abstractmethod
    def split(self, topic: str) -> tuple[str | None, str | None]:
        """The market and the leaf, as far as a topic under the prefix names them."""

    def answers(self, market: str | None = None) -> list[str]:
        """Of one market, or of all."""
        return [self.of(market, leaf) if market else self.of_all(leaf) for leaf in ANSWER_TOPICS.values()]

    def name(self, *, of_answers: bool = False) -> str:
        """For a session or a stream. Engines with other topics get other names."""
        plain = self._prefix == DEFAULT_PREFIX + self._MARK and (
            of_answers or self.events == self.of_all("events")
        )
        digest = hashlib.sha256(
            (self._prefix + ("" if of_answers else f" {self.events}")).encode()
        ).hexdigest()
        return DEFAULT_PREFIX if plain else f"{DEFAULT_PREFIX}-{digest[:8]}"


class _LevelTopics(Topics):
    """The market is a level of the topic, where a wildcard may stand."""

    _ONE: ClassVar[str]  # the wildcard for one level
    _REST: ClassVar[str]  # and for all that follow

    def of(self, market: str, leaf: str) -> str:
        return f"{self._prefix}{market}{self._MARK}{leaf}"

    def of_all(self, leaf: str) -> str:
        return self.of(self._ONE, leaf)

    def split(self, topic: str) -> tuple[str | None, str | None]:
        levels = topic.removeprefix(self._prefix).split(self._MARK)
        return (levels[0], levels[1]) if topic.startswith(self._prefix) and len(levels) == 2 else (None, None)

    def _is_sound(self, topic: str) -> bool:
        levels = topic.split(self._MARK)
        if not topic or not topic.isprintable() or self._REST in levels[:-1]:
            return False
        return not any(len(level) > 1 and (self._ONE in level or self._REST in level) for level in levels)


class MqttTopics(_LevelTopics):
    _MARK, _ONE, _REST = "/", "+", "#"

    def _checked(self, topic: str) -> str:
        if not self._is_sound(topic):
            raise BrokerError(f"{topic!r} is not a topic that can be subscribed to")
        if topic.startswith("$share/"):
            raise BrokerError("a shared subscription would split a market's events between engines")
        return topic


class NatsTopics(_LevelTopics):
    _MARK, _ONE, _REST = ".", "*", ">"

    def _checked(self, topic: str) -> str:
        subject = _as_subject(topic)
        if not self._is_sound(subject) or " " in subject or "" in subject.split("."):
            raise BrokerError(f"{topic!r} is not a topic that can be subscribed to")
        return subject


def _as_subject(topic: str) -> str:
    """An MQTT topic as NATS's MQTT listener spells it. A subject stays as it is."""
    if "/" not in topic and topic not in ("+", "#"):
        return topic
    wildcards = {"+": "*", "#": ">", "": "/"}
    return ".".join(wildcards.get(level, level.replace(".", "//")) for level in topic.split("/"))


class KafkaTopics(Topics):
    """The market is a record's key. Here it follows the topic's name and a slash, which no name has."""

    _MARK = "."

    @staticmethod
    def keyed(topic: str, key: str) -> str:
        return f"{topic}/{key}" if key else topic

    @staticmethod
    def topic_and_key(keyed: str) -> tuple[str, str]:
        topic, _, key = keyed.partition("/")
        return topic, key

    def _checked(self, topic: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
            raise BrokerError(f"{topic!r} is not a Kafka topic's name: letters, digits, '.', '_' and '-'")
        if topic in self.answers():
            raise BrokerError(f"{topic!r} is where the answers go")
        return topic

    def of(self, market: str, leaf: str) -> str:
        return f"{self._prefix}{leaf}/{market}"

    def of_all(self, leaf: str) -> str:
        return self._prefix + leaf

    def split(self, topic: str) -> tuple[str | None, str | None]:
        name, key = self.topic_and_key(topic)
        if not name.startswith(self._prefix):
            return None, None
        return key or None, name.removeprefix(self._prefix)
