"""The streams and consumers that workers need. Each worker makes what is missing, whenever it connects."""

import asyncio
import logging
from contextlib import suppress
from typing import Any

from datapricer.journal import FORMAT_VERSION

from ..brokers.base import TIMEOUT_S, BrokerError, Lost, Seqs, each
from ..brokers.nats import shards
from ..brokers.nats.connection import ApiError, Connection, lost_on
from ..brokers.nats.feed import engines
from ..brokers.nats.handover import refuse_if_behind, retire
from ..brokers.nats.link import NatsLink
from ..brokers.nats.puller import NS
from ..brokers.nats.streams import (
    NO_CONSUMER,
    NO_STREAM,
    TOO_FEW_SERVERS,
    Config,
    create_consumer,
    create_stream,
    message_of,
    own_streams,
    prepare_streams,
)
from ..brokers.topics import Topics

_log = logging.getLogger("datapricer")

EXPECTED = "Nats-Expected-Last-Subject-Sequence"
FENCED = 10071
COPY, BEGUN, DONE = ("copy", "last"), b"begun", b"done"  # a subject's last levels, and its messages
UNDER_WAY = (10158, 10164)  # an earlier write, perhaps this very one, is still being replicated

_REPLICAS = 3
_OLDEST_SERVER = (2, 14)  # the first that can reset a consumer
_FORMAT = "datapricer.format"
# Others are making the same thing, or it is being made and does not answer yet.
_RACES = (NO_STREAM, NO_CONSUMER, 10058, 10148)
_LIMITS = ("max_age", "max_msgs", "max_bytes", "max_msgs_per_subject")
_ENGINE_WATCH_S = 1
_CREATION_TRIES = 4


def journal_name(topics: Topics) -> str:
    """Of its stream, and the first level of its subjects: no wildcard on the topics' prefix reaches it."""
    return f"{topics.name(of_answers=True)}-journal"


def _check_server(link: Connection) -> None:
    version = link.client.connected_server_version
    if (version.major, version.minor) < _OLDEST_SERVER:
        oldest = ".".join(map(str, _OLDEST_SERVER))
        raise BrokerError(
            f"{link.broker} is nats-server {version.major}.{version.minor}; {oldest} or later is needed"
        )


async def _stream(link: Connection, name: str, subject: str, **config: Any) -> Config | None:
    """One of our own. With a configuration, it is made if it is missing."""
    try:
        found: Config = (await link.api(f"STREAM.INFO.{name}"))["config"]
    except ApiError as error:
        if error.code != NO_STREAM:
            raise
        if not config:
            return None
        await create_stream(link, name, [subject], _REPLICAS, metadata={_FORMAT: "1"}, **config)
        found = (await link.api(f"STREAM.INFO.{name}"))["config"]
    version = (found.get("metadata") or {}).get(_FORMAT)
    if version is None:
        raise BrokerError(f"{link.broker}: the stream {name} is another program's; choose another --prefix")
    if version not in map(str, range(1, FORMAT_VERSION + 1)):
        raise BrokerError(
            f"{link.broker}: the stream {name} has format {version}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade datapricer"
        )
    return found


async def raise_format(link: Connection, name: str, version: int) -> None:
    """So that an earlier release refuses to start. One that is running stops at a message's mark."""
    stream = (await link.api(f"STREAM.INFO.{name}"))["config"]
    if int(stream["metadata"][_FORMAT]) < version:
        stream["metadata"][_FORMAT] = str(version)
        await link.api(f"STREAM.UPDATE.{name}", stream, TIMEOUT_S)


async def _replicate(link: Connection, stream: Config) -> None:
    """Bring one that was made on fewer servers up to its replicas."""
    for count in range(_REPLICAS, stream["num_replicas"], -1):
        try:
            await link.api(f"STREAM.UPDATE.{stream['name']}", stream | {"num_replicas": count}, TIMEOUT_S)
            return
        except ApiError as error:
            if error.code not in TOO_FEW_SERVERS:
                raise


async def prepare_journal(link: Connection, topics: Topics, *, write: bool) -> Config:
    _check_server(link)
    name = journal_name(topics)
    config = {"discard": "new", "allow_direct": True, "deny_purge": True} if write else {}
    with lost_on(_RACES):
        stream = await _stream(link, name, f"{name}.>", **config)
    if stream is None:
        raise BrokerError(
            f"{link.broker}: holds no state under this prefix; workers or `copy` make the stream {name}"
        )
    # Once it is full, a stream that discards the new refuses commits, which loses nothing.
    for limit in _LIMITS if stream["discard"] == "old" else ("max_age", "max_msgs_per_subject"):
        if write and stream.get(limit, 0) > 0:
            raise BrokerError(f"{link.broker}: {limit} on the stream {name} would delete prices; remove it")
    return stream


async def _stopped_engines(link: Connection, stream: str, topics: Topics) -> list[str]:
    """The consumers that lone engines have left."""

    async def look() -> dict[str, tuple[int, int, int]]:
        return {
            info["name"]: (info["num_waiting"], info["delivered"]["consumer_seq"], info["num_ack_pending"])
            for info in await engines(link, stream)
        }

    if before := await look():
        await asyncio.sleep(_ENGINE_WATCH_S)
        for name, signs in (await look()).items():
            if signs[0] or signs != before.get(name):
                raise BrokerError(
                    f"an engine with a state file is serving {topics.events} on {link.broker}; "
                    "stop it, and bring its state over with `datapricer copy`"
                )
    return list(before)


async def _make_consumers(link: Connection, stream: str, topics: Topics, names: list[str]) -> None:
    async def make(shard: int, name: str) -> None:
        config = {
            "filter_subject": shards.subject_of(topics, shard),
            "ack_wait": 600 * NS,  # only for a lost acknowledgement: a new owner resets the consumer
        }
        for _ in range(_CREATION_TRIES - 1):  # it is refused while the stream is gaining replicas
            with suppress(Lost):
                await create_consumer(link, stream, name, config)
                return
            await asyncio.sleep(0 if link.inbox.failure else 0.5)
        await create_consumer(link, stream, name, config)

    await each(make(shard, name) for shard, name in enumerate(shards.CONSUMERS) if name not in names)


async def prepare_cluster(link: NatsLink, topics: Topics, seqs: Seqs) -> str:
    """Returns the name of the events' stream."""
    journal, transform = await prepare_journal(link, topics, write=True), shards.transform(topics)
    with lost_on(_RACES):
        mark = await message_of(link, journal["name"], {"last_by_subj": ".".join((journal["name"], *COPY))})
        if mark and mark[1].endswith(BEGUN):
            raise Lost("a `datapricer copy` to this cluster is unfinished; if it has stopped, run it again")
        events, *answers = await prepare_streams(link, topics, _REPLICAS, subject_transform=transform)
        name, own = events["name"], own_streams(topics)
        sharded = shards.is_sharded(events, topics)
        if events["retention"] != "workqueue" or not (sharded or name in own):
            raise BrokerError(
                f"{link.broker}: your stream {name} takes {topics.events}; for --shared, make it a work "
                f"queue with the subject transform {transform['src']!r} to {transform['dest']!r}, "
                "or choose another --prefix"
            )
        names = await shards.consumer_names(link, name)
        left = await _stopped_engines(link, name, topics) if set(names) - set(shards.CONSUMERS) else []
        if left or not sharded:
            remedy = "bring the engine's file over with `datapricer copy`"
            await refuse_if_behind(link, topics, answers, seqs, remedy)
        for consumer in left:
            await retire(link, name, consumer)
        if not sharded:
            events |= {"subject_transform": transform}
            await link.api(f"STREAM.UPDATE.{name}", events, TIMEOUT_S)
        bucket = shards.bucket(topics)
        key_value = {"max_msgs_per_subject": 1, "discard": "new", "allow_msg_ttl": True, "allow_direct": True}
        roster = await _stream(link, f"KV_{bucket}", f"$KV.{bucket}.>", **key_value)
        assert roster
        for stream in (journal, roster, events, *answers):
            if stream["name"] in (*own, journal["name"], roster["name"]):
                await _replicate(link, stream)
            elif stream["num_replicas"] < journal["num_replicas"]:
                _log.warning(
                    "a stream of yours has fewer replicas than the journal", extra={"stream": stream["name"]}
                )
        await _make_consumers(link, name, topics, names)
    return str(name)
