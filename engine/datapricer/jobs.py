"""What the engine asks of its ledger."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from .market.messages import Message

if TYPE_CHECKING:
    from .ledger import Ledger


class Write(NamedTuple):
    """Its result is a list of answers for each message."""

    messages: Sequence[Message]
    source: str | None = None
    strict: bool = False  # stop at the first rejection
    single: bool = False  # refuse a message that is not exactly one event


Job: TypeAlias = Write | Callable[["Ledger"], Any]
