"""What the engine asks of its ledger: to write, or to call a function that reads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby
from typing import Any, TypeAlias

from ..events.messages import RawEvent, is_series

_NESTED = frozenset({"history", "priced_with", "specversion"})
_UNKNOWN_BYTES = 2**15


def size_of(message: object) -> int:
    """In bytes. For a Python value, about what its JSON will have."""
    if isinstance(message, (dict, Mapping)):
        values = message.get("values", {})
        if isinstance(values, (dict, Mapping)) and _NESTED.isdisjoint(message):
            return 200 + 16 * len(values)
    return len(message) if isinstance(message, (bytes, str)) else _UNKNOWN_BYTES


@dataclass(slots=True)
class Write:
    """`Message`s by column, where an empty column stands for the default. The result is `Answers` if
    it is `raw`, or else a list of answer objects for each message."""

    data: Sequence[RawEvent] = ()
    markets: Sequence[str | None] = ()
    receipts: Sequence[str | None] = ()
    redelivered: Sequence[bool] = ()
    source: str | None = None
    strict: bool = False  # stop at the first rejection
    single: bool = False  # refuse a message that is not exactly one event
    raw: bool = False
    sizes: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        data = self.data
        if data and not self.sizes:
            self.sizes = list(
                map(len if type(data[0]) is bytes and set(map(type, data)) == {bytes} else size_of, data)
            )
        self.markets = self.markets or [None] * len(data)


Job: TypeAlias = Write | Callable[[Any], Any]  # a read gets the ledger


def _company(job: Job) -> object:
    """Equal for jobs that can be done as one."""
    alone = not isinstance(job, Write) or job.source is not None or job.strict or job.raw
    return object() if alone else job.single  # type: ignore[union-attr]


def merged(jobs: Sequence[Job]) -> Iterator[tuple[Job, list[Any]]]:
    """Consecutive callers' writes as one, so that their events make runs. Each comes with its parts."""
    for _, group in groupby(jobs, _company):
        parts: list[Any] = list(group)
        if len(parts) == 1:
            yield parts[0], parts
            continue
        columns = zip(*((write.data, write.markets, write.sizes) for write in parts), strict=True)
        data, markets, sizes = (list(chain.from_iterable(column)) for column in columns)
        yield Write(data, markets, single=parts[0].single, sizes=sizes), parts


def copied(event: RawEvent) -> RawEvent:
    """Events are read later, on the writer's thread, and a generator may fill one dict again and again."""
    if type(event) is not dict:
        return event
    return {
        name: value.copy() if type(value) is dict or is_series(value) else value
        for name, value in event.items()
    }
