"""The topics of events and answers, in a broker's own spelling."""

import hashlib
import re

from .base import BrokerError

DEFAULT_PREFIX = "datapricer"
ANSWER_TOPICS = {"price": "prices", "applied": "applied", "rejected": "rejected"}

_PREFIX = re.compile(r"[A-Za-z0-9_-]+([./][A-Za-z0-9_-]+)*")


def _as_subject(topic: str) -> str:
    """An MQTT topic as NATS's MQTT listener spells it. A subject stays as it is."""
    if "/" not in topic and topic not in ("+", "#"):
        return topic
    wildcards = {"+": "*", "#": ">", "": "/"}
    return ".".join(wildcards.get(level, level.replace(".", "//")) for level in topic.split("/"))


class Topics:
    def __init__(self, prefix: str = DEFAULT_PREFIX, topic: str | None = None, *, nats: bool) -> None:
        if not _PREFIX.fullmatch(prefix):
            raise BrokerError(
                f"the prefix {prefix!r} must be letters, digits, '_' and '-', in levels such as a/b"
            )
        self._mark, self._one, rest = (".", "*", ">") if nats else ("/", "+", "#")
        self._prefix = re.sub("[./]", self._mark, prefix) + self._mark
        self.events = self.of(self._one, "events") if topic is None else _as_subject(topic) if nats else topic
        levels = self.events.split(self._mark)
        if (
            not self.events
            or not self.events.isprintable()
            or (nats and (" " in self.events or "" in levels))
            or rest in levels[:-1]
            or any(len(level) > 1 and (self._one in level or rest in level) for level in levels)
        ):
            raise BrokerError(f"{topic!r} is not a topic that can be subscribed to")
        if self.events.startswith("$share/"):
            raise BrokerError("a shared subscription would split a market's events between engines")

    def of(self, market: str, leaf: str) -> str:
        return f"{self._prefix}{market}{self._mark}{leaf}"

    def answers(self, market: str | None = None) -> list[str]:
        """Of one market, or of all."""
        return [self.of(market or self._one, leaf) for leaf in ANSWER_TOPICS.values()]

    def split(self, topic: str) -> tuple[str | None, str | None]:
        """The market and the last level, if the topic is under the prefix."""
        levels = topic.removeprefix(self._prefix).split(self._mark)
        return (levels[0], levels[1]) if topic.startswith(self._prefix) and len(levels) == 2 else (None, None)

    def name(self, *, of_answers: bool = False) -> str:
        """For a session or a stream. Engines with other topics get other names."""
        plain = self._prefix == DEFAULT_PREFIX + self._mark and (
            of_answers or self.events == self.of(self._one, "events")
        )
        digest = hashlib.sha256(
            (self._prefix + ("" if of_answers else f" {self.events}")).encode()
        ).hexdigest()
        return DEFAULT_PREFIX if plain else f"{DEFAULT_PREFIX}-{digest[:8]}"
