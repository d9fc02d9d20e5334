"""What every reader yields."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from datapricer import MAX_EVENT_BYTES, Rejection

from .cells import Row

CHUNK_BYTES = 2**20
MAX_COLUMNS = 2**14  # of a sheet, and of JSON rows

TOO_LARGE = Rejection("default", None, "too_large", f"an event may be at most {MAX_EVENT_BYTES >> 20} MiB")


def malformed(message: str) -> Rejection:
    return Rejection("default", None, "malformed", message)


class Sheet(NamedTuple):
    name: str
    hidden: bool
    rows: Iterator[Row]


@dataclass(slots=True)
class Chunk:
    """Consecutive events of a log. Each is JSON for the engine, or the reader's own rejection."""

    lines: list[int] = field(default_factory=list)
    events: list[bytes | Rejection] = field(default_factory=list)
    # For an event made from several rows: its index, and the line that names each buyer.
    buyer_lines: dict[int, Mapping[str, int]] = field(default_factory=dict)
    has_all_buyer_lines: bool = False  # whether those are all its buyers, and its market is the default
    # By market and buyer, if rows have them.
    budgets: Mapping[tuple[str, str], str] = field(default_factory=dict)
    of_buyers: bool = False  # whether it is from a table of them
    implied: set[int] = field(default_factory=set)  # the indices of registrations that the log itself lacks

    def add(self, line: int, event: bytes | Rejection) -> None:
        self.lines.append(line)
        self.events.append(event)

    def line_of(self, index: int, rejection: Rejection) -> int:
        for buyer, line in self.buyer_lines.get(index, {}).items():
            if rejection.message.startswith((f"values[{buyer!r}]", f"values: no buyer {buyer!r}")):
                return line
        return self.lines[index]
