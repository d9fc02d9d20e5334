"""What every reader yields."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from datapricer import MAX_EVENT_BYTES, Rejection, json_schema

CHUNK_BYTES = 2**20

TOO_LARGE = Rejection("default", None, "too_large", f"an event may be at most {MAX_EVENT_BYTES >> 20} MiB")

is_market = re.compile(json_schema()["$defs"]["market"]["pattern"]).fullmatch


def malformed(message: str) -> Rejection:
    return Rejection("default", None, "malformed", message)


@dataclass(slots=True)
class Chunk:
    """Consecutive events of a log. Each is JSON for the engine, or the reader's own rejection."""

    lines: list[int] = field(default_factory=list)
    events: list[bytes | Rejection] = field(default_factory=list)
    # For an event made from several rows: its index, and the line that names each buyer.
    buyer_lines: dict[int, Mapping[str, int]] = field(default_factory=dict)

    def add(self, line: int, event: bytes | Rejection) -> None:
        self.lines.append(line)
        self.events.append(event)

    def line_of(self, index: int, rejection: Rejection) -> int:
        for buyer, line in self.buyer_lines.get(index, {}).items():
            if rejection.message.startswith((f"values[{buyer!r}]", f"values: no buyer {buyer!r}")):
                return line
        return self.lines[index]
