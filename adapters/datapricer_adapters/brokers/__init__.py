"""Broker adapters. Each only receives, publishes and acknowledges; `base` says how."""

from contextlib import AbstractAsyncContextManager

from .address import Broker
from .base import Feed, Link, Seqs
from .topics import Topics

# The clients are imported on use: each takes longer to load than `--help` should.


def open_link(broker: Broker) -> AbstractAsyncContextManager[Link]:
    if broker.is_nats:
        from .nats import link

        return link.open_link(broker, private=False)
    from .mqtt import feed as mqtt

    return mqtt.open_link(broker)


def open_feed(
    broker: Broker, topics: Topics, client_id: str, seqs: Seqs, *, has_history: bool = False
) -> AbstractAsyncContextManager[Feed]:
    """`has_history`: the engine has taken events before."""
    if broker.is_nats:
        from .nats import feed

        return feed.open_feed(broker, topics, client_id, seqs)
    from .mqtt import feed as mqtt

    return mqtt.open_feed(broker, topics, client_id, has_history=has_history)
