"""The sender's faults and the storage's faults are different exceptions."""

from typing import Literal, TypeAlias

Code: TypeAlias = Literal[
    "malformed", "invalid", "unknown_buyer", "unknown_dataset", "unknown_purchase", "conflict", "too_large"
]

NOT_ROUTINE = "routine:"  # how the message begins if a routine reprice finds its listing otherwise


class Rejected(Exception):
    """An event was refused. It changed nothing, and its id is still free."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class StateError(Exception):
    """The state could not be opened, read or written. A failed call is safe to make again."""


def damaged(name: str, finding: str) -> StateError:
    return StateError(f"{name}: is damaged ({finding}); restore it from a backup")


def quoted(text: str) -> str:
    """A sender's text for an error message: short, with control characters spelled out."""
    return repr(text) if len(text) <= 80 else f"{text[:80]!r}..."


def unknown(code: Code, where: str, id: str, market: str) -> Rejected:
    kind = code.removeprefix("unknown_")
    return Rejected(code, f"{where}: no {kind} {quoted(id)} in market {quoted(market)}")
