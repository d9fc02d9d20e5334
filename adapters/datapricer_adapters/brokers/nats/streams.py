"""The streams that hold events and confirm answers. One that is there already is used as it is."""

import logging
import re
from base64 import b64decode
from itertools import chain, zip_longest
from typing import Any, TypeAlias

from ..base import BATCH_MESSAGES, TIMEOUT_S, BrokerError
from ..topics import Topics
from .connection import ApiError, Connection, lost_on
from .link import NatsLink

_log = logging.getLogger("datapricer")

Config: TypeAlias = dict[str, Any]

NO_STREAM, NO_CONSUMER = 10059, 10014
TOO_FEW_SERVERS = (10005, 10074)

_ANSWERS_KEPT_NS = 7 * 24 * 3600 * 10**9
_NO_MESSAGE, _SUBJECTS_OVERLAP, _SIZE_REQUIRED, _TOO_MANY_PENDING = 10037, 10065, 10113, 10121
_STREAM_BYTES, _STREAMS = 2**30, 5  # where a size is required: at most this, and room for so many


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


async def _streams(link: Connection, subject: str) -> list[Config]:
    """Those that take any of the subject's messages. STREAM.LIST would wait for any that has no leader."""
    names = (await link.api("STREAM.NAMES", {"subject": subject})).get("streams") or []
    with lost_on([NO_STREAM]):
        return [(await link.api(f"STREAM.INFO.{name}"))["config"] for name in names]


def _takes_all(streams: list[Config], subject: str) -> bool:
    return any(_covers(taken, subject) for stream in streams for taken in stream["subjects"])


async def _create(link: Connection, config: Config) -> None:
    call, replicas = f"STREAM.CREATE.{config['name']}", config["num_replicas"]
    try:
        await link.api(call, config, TIMEOUT_S)
    except ApiError as error:
        if error.code != _SIZE_REQUIRED:
            raise
        account = await link.api("INFO")
        limits = (account.get("tiers") or {}).get(f"R{replicas}", account)["limits"]
        shares = limits["max_storage"] // (_STREAMS * replicas), limits["storage_max_stream_bytes"]
        size_bytes = min([_STREAM_BYTES, *(share for share in shares if share > 0)])
        # Once full, it refuses what is new, unless it is one that forgets anyway.
        discard = "old" if "max_age" in config else "new"
        await link.api(call, config | {"max_bytes": size_bytes, "discard": discard}, TIMEOUT_S)
        _log.warning(
            "the account requires a size, so the stream %s has max_bytes %d; raise that before it is full",
            config["name"],
            size_bytes,
        )


async def create_stream(
    link: Connection, name: str, subjects: list[str], replicas: int, **config: Any
) -> None:
    """With as many of the replicas as there are servers for."""
    config |= {"name": name, "subjects": subjects, "storage": "file"}
    for count in range(replicas, 0, -1):
        try:
            await _create(link, config | {"num_replicas": count})
            return
        except ApiError as error:
            if count == 1 or error.code not in TOO_FEW_SERVERS:
                raise


async def create_consumer(link: Connection, stream: str, name: str, config: Config) -> None:
    """With as many messages unacknowledged as the server, the account and the stream allow."""
    pending = 8 * BATCH_MESSAGES
    while True:
        whole = config | {"durable_name": name, "ack_policy": "explicit", "max_ack_pending": pending}
        try:
            await link.api(
                f"CONSUMER.CREATE.{stream}.{name}", {"stream_name": stream, "config": whole}, TIMEOUT_S
            )
            return
        except ApiError as error:
            limit = re.search(r"limit of (\d+)$", str(error))
            if error.code != _TOO_MANY_PENDING or not limit or int(limit[1]) >= pending:
                raise
            pending = int(limit[1])


def filters_of(consumer: dict[str, Any]) -> list[str]:
    return consumer["config"].get("filter_subjects") or [consumer["config"]["filter_subject"]]


async def message_of(link: Connection, stream: str, which: dict[str, Any]) -> tuple[int, bytes] | None:
    """A message's sequence and data, from the stream's leader."""
    try:
        message = (await link.api(f"STREAM.MSG.GET.{stream}", which))["message"]
    except ApiError as error:
        if error.code == _NO_MESSAGE:
            return None
        raise
    return message["seq"], b64decode(message.get("data", ""))


async def subjects_in(link: Connection, stream: str, pattern: str) -> list[str]:
    """Those that the stream holds a message on. There are none if there is no such stream."""
    found: list[str] = []
    while True:
        try:
            page = await link.api(f"STREAM.INFO.{stream}", {"subjects_filter": pattern, "offset": len(found)})
        except ApiError as error:
            if error.code == NO_STREAM:
                return []
            raise
        found += (more := page["state"].get("subjects") or ())
        if not more or len(found) >= page.get("total", 0):
            return found


def own_streams(topics: Topics) -> tuple[str, str]:
    """The names of those made here, for events and for answers."""
    return f"{topics.name()}-events", f"{topics.name(of_answers=True)}-answers"


async def prepare_streams(
    link: NatsLink, topics: Topics, replicas: int = 1, **of_events: Any
) -> list[Config]:
    """Returns the events' stream, and then those that take answers."""
    if not (events := await _streams(link, topics.events)):
        # As a work queue it keeps a message until it is acknowledged, and no longer.
        name = own_streams(topics)[0]
        await create_stream(link, name, [topics.events], replicas, retention="workqueue", **of_events)
        events = await _streams(link, topics.events)
    if not _takes_all(events, topics.events):
        taken = "; ".join(f"{stream['name']} takes {' '.join(stream['subjects'])}" for stream in events)
        raise BrokerError(
            f"no one stream takes all of {topics.events}, so events would be lost ({taken}); "
            "narrow --topic, or widen the stream"
        )
    if not await _streams(link, topics.answers()[0]):
        try:
            name = own_streams(topics)[1]
            await create_stream(link, name, topics.answers(), replicas, max_age=_ANSWERS_KEPT_NS)
        except ApiError as error:
            if error.code != _SUBJECTS_OVERLAP:
                raise
    answers = {subject: await _streams(link, subject) for subject in topics.answers()}
    link.stored = all(_takes_all(streams, subject) for subject, streams in answers.items())
    for stream in chain.from_iterable(answers.values()):
        if stream["max_msg_size"] > 0:
            link.stream_max_bytes = min(link.stream_max_bytes, stream["max_msg_size"])
    if not link.stored:
        _log.warning("no stream can take all the answers, so only the server confirms them")
    return [events[0], *answers[topics.answers()[0]]]
