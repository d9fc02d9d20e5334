"""How workers divide the stream of events. A lone engine that comes after them must know it too.

The server appends a hash of the market to each event's subject as it stores it, and each of those
shards has a consumer.
"""

from ..topics import Topics
from .connection import Connection
from .streams import Config

HASHED = 64
# For events stored before the stream was divided, and those whose subject has a wildcard in it.
UNSORTED = HASHED
CONSUMERS = [f"datapricer-shard-{shard}" for shard in range(HASHED + 1)]


def transform(topics: Topics) -> dict[str, str]:
    stored = topics.of("{{wildcard(1)}}", "events.{{partition(%d,1)}}" % HASHED)  # noqa: UP031
    return {"src": topics.of("*", "events"), "dest": stored}


def is_sharded(stream: Config, topics: Topics) -> bool:
    return bool(stream.get("subject_transform") == transform(topics))


def subject_of(topics: Topics, shard: int) -> str:
    return topics.events if shard == UNSORTED else f"{topics.events}.{shard}"


def topic_of(subject: str) -> str:
    """The subject that an event was sent to."""
    return subject if subject.endswith(".events") else subject.rpartition(".")[0]


def bucket(topics: Topics) -> str:
    """The key-value bucket in which the workers agree."""
    return f"{topics.name(of_answers=True)}-workers"


def leases(topics: Topics) -> tuple[str, str]:
    """The stream, and the subjects, of the leases that have not run out."""
    return f"KV_{bucket(topics)}", f"$KV.{bucket(topics)}.lease.*"


async def consumer_names(link: Connection, stream: str) -> list[str]:
    return (await link.api(f"CONSUMER.NAMES.{stream}")).get("consumers") or []
