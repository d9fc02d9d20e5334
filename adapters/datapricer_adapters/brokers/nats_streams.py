"""The streams that hold events and confirm answers. One that is there already is used as it is."""

import logging
from itertools import zip_longest
from typing import Any

from .base import BrokerError
from .nats_link import ApiError, NatsLink
from .topics import Topics

_log = logging.getLogger("datapricer")

_ANSWERS_KEPT_NS = 7 * 24 * 3600 * 10**9
_SUBJECTS_OVERLAP = 10065


def _covers(wide: str, narrow: str) -> bool:
    """Whether `wide` matches every subject that `narrow` does."""
    for ours, theirs in zip_longest(wide.split("."), narrow.split(".")):
        if ours == ">":
            return theirs is not None
        if ours != theirs and (ours != "*" or theirs in (None, ">")):
            return False
    return True


def overlap(one: str, other: str) -> bool:
    """Whether some subject matches both."""
    for tokens in zip_longest(one.split("."), other.split(".")):
        if None in tokens or ">" in tokens:
            return None not in tokens
        if tokens[0] != tokens[1] and "*" not in tokens:
            return False
    return True


async def _streams(link: NatsLink, subject: str) -> list[dict[str, Any]]:
    """The configurations of those that take any of the subject's messages."""
    return [
        info["config"] for info in (await link.api("STREAM.LIST", {"subject": subject})).get("streams") or []
    ]


def _takes_all(streams: list[dict[str, Any]], subject: str) -> bool:
    return any(_covers(taken, subject) for stream in streams for taken in stream["subjects"])


async def _create(link: NatsLink, name: str, subjects: list[str], **config: Any) -> None:
    await link.api(f"STREAM.CREATE.{name}", {"name": name, "subjects": subjects, "storage": "file", **config})


async def prepare_streams(link: NatsLink, topics: Topics) -> dict[str, Any]:
    """Returns the configuration of the events' stream."""
    if not await _streams(link, topics.events):
        # As a work queue it keeps a message until it is acknowledged, and no longer.
        await _create(link, f"{topics.name()}-events", [topics.events], retention="workqueue")
    events = await _streams(link, topics.events)
    if not _takes_all(events, topics.events):
        taken = "; ".join(f"{stream['name']} takes {' '.join(stream['subjects'])}" for stream in events)
        raise BrokerError(
            f"no one stream takes all of {topics.events}, so events would be lost ({taken}); "
            "narrow --topic, or widen the stream"
        )
    if not await _streams(link, topics.answers()[0]):
        try:
            await _create(
                link, f"{topics.name(of_answers=True)}-answers", topics.answers(), max_age=_ANSWERS_KEPT_NS
            )
        except ApiError as error:
            if error.code != _SUBJECTS_OVERLAP:
                raise
    link.stored = all([_takes_all(await _streams(link, subject), subject) for subject in topics.answers()])
    if not link.stored:
        _log.warning("no stream can take all the answers, so only the server confirms them")
    return events[0]
