"""What the engine asks of its ledger: to write, or to call a function that reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from ..events.answers import Answers
from ..events.messages import RawEvent, Unpacked, is_series
from .turns import Turn

_NESTED = frozenset({"history", "priced_with", "specversion"})
_MAPPINGS = "values", "topics", "interests", "meta"
_UNKNOWN_BYTES = 2**15


def size_of(message: object) -> int:
    """In bytes. For a Python value, about what its JSON will have."""
    if not (isinstance(message, (dict, Mapping)) and _NESTED.isdisjoint(message)):
        return len(message) if isinstance(message, (bytes, str)) else _UNKNOWN_BYTES
    size_bytes = 200
    for name in _MAPPINGS:
        if (given := message.get(name)) is not None:
            size_bytes += 16 * len(given) if isinstance(given, (dict, Mapping)) else _UNKNOWN_BYTES
    return size_bytes


class Lines(NamedTuple):
    """One message's part of `Answers`."""

    texts: list[bytes]
    outcomes: list[str]
    takings: dict[str, tuple[int, int]]


@dataclass(slots=True)
class Write:
    """`Message`s by column, where an empty column stands for the default.

    The result is a list of answers for each message, or `Answers` if it is `raw`. With `lines` it has one
    message, and the result is `Lines`: for only its first events, if its `turn` ends among them.
    """

    data: Sequence[RawEvent | Unpacked] = ()
    markets: Sequence[str | None] = ()
    receipts: Sequence[str | None] = ()
    redelivered: Sequence[bool] = ()
    source: str | None = None
    strict: bool = False  # stop at the first rejection
    single: bool = False  # refuse a message that is not exactly one event
    raw: bool = False
    lines: bool = False
    sizes: Sequence[int] = ()
    turn: Turn | None = None
    answers: Answers = field(init=False)  # made anew for each attempt

    def __post_init__(self) -> None:
        if not self.sizes:
            plain = set(map(type, self.data)) == {bytes}
            self.sizes = list(map(len if plain else size_of, self.data))
        self.markets = self.markets or [None] * len(self.data)


Job: TypeAlias = Write | Callable[[Any], Any]  # a read gets the ledger


def copied(event: RawEvent) -> RawEvent:
    """Events are read later, on the writer's thread, and a generator may fill one dict again and again."""
    if type(event) is not dict:
        return event
    return {
        name: value.copy() if type(value) is dict or is_series(value) else value
        for name, value in event.items()
    }
