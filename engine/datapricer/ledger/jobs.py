"""What the engine asks of its ledger."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from ..events.messages import Message, RawEvent, is_series

if TYPE_CHECKING:
    from .ledger import Ledger


EVENT_SIZE = 50
_UNKNOWN_SIZE = 10_000


class Write(NamedTuple):
    """Its result is a list of answers for each message."""

    messages: Sequence[Message]
    source: str | None = None
    strict: bool = False  # stop at the first rejection
    single: bool = False  # refuse a message that is not exactly one event


Job: TypeAlias = Write | Callable[["Ledger"], Any]


def size_of(event: object) -> int:
    """A rough count of the values that an event holds, without reading it.

    One that brings settings may set a solver going, however short it is.
    """
    if isinstance(event, (dict, Mapping)):
        values = event.get("values", {})
        plain = "priced_with" not in event and "specversion" not in event and event.get("type") != "settings"
        return EVENT_SIZE + len(values) if plain and isinstance(values, (dict, Mapping)) else _UNKNOWN_SIZE
    if not isinstance(event, bytes | str):
        return _UNKNOWN_SIZE
    start = repr(event[:_UNKNOWN_SIZE])
    plain = "settings" not in start and "priced_with" not in start and "data_base64" not in start
    return len(event) // 4 + (EVENT_SIZE if plain else _UNKNOWN_SIZE)


def copied(event: RawEvent) -> RawEvent:
    """Events are read later, on the writer's thread, and a generator may fill one dict again and again."""
    if type(event) is not dict:
        return event
    return {
        name: value.copy() if type(value) is dict or is_series(value) else value
        for name, value in event.items()
    }
