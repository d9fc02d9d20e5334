"""What the folder of each kind of broker offers, and how the right one is found."""

import importlib
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from typing import Protocol, cast

from .address import Broker, kind_of
from .base import Feed, Link, Seqs
from .partitions import PartitionWatch
from .topics import Topics


@dataclass(frozen=True)
class Subscriber:
    """The engine that a feed is for."""

    topics: Topics
    client_id: str
    seqs: Seqs
    state_id: Callable[[], Awaitable[str]]  # gives what only engines on the same state have alike
    has_history: bool = False  # it has taken events before
    possible_losses: Counter[str] = field(default_factory=Counter)  # by cause, for the feed to add to
    partitions: PartitionWatch = field(default_factory=PartitionWatch)


class Transport(Protocol):
    def open_link(self, broker: Broker) -> AbstractAsyncContextManager[Link]: ...

    def open_feed(self, broker: Broker, subscriber: Subscriber) -> AbstractAsyncContextManager[Feed]: ...


def transport_of(broker: Broker) -> Transport:
    """It is imported on use: each client takes longer to load than `--help` should."""
    return cast(Transport, importlib.import_module(f".{kind_of(broker).folder}", __package__))


def open_link(broker: Broker) -> AbstractAsyncContextManager[Link]:
    return transport_of(broker).open_link(broker)


def open_feed(broker: Broker, subscriber: Subscriber) -> AbstractAsyncContextManager[Feed]:
    return transport_of(broker).open_feed(broker, subscriber)
