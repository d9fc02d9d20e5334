"""What the engine asks of its ledger. A job keeps its own result, or its failure."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, groupby, repeat
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from ..events.answers import Answers
from ..events.messages import RawEvent, Unpacked, is_series
from ..events.parsing import Ignore, Parsed, parse_messages
from ..journal import LASTING
from .turns import Turn

if TYPE_CHECKING:
    from ..events.types import Event
    from ..market.books import Earlier
    from ..market.market import Market
    from ..market.reads import Supposed
    from .readable import Readable

T = TypeVar("T", covariant=True)

NO_MARKET = ""  # for a job that needs none

_NESTED = frozenset({"history", "priced_with", "specversion"})
_MAPPINGS = "values", "topics", "interests", "meta"
_LEAST_BYTES, _UNKNOWN_BYTES = 200, 2**15


class Job(Generic[T]):
    """`market` is the only one that it needs, or None if its events may name any."""

    value: T
    failure: Exception | None = None
    turn: Turn | None = None  # if it is a tenant's, and can wait for the next
    events: Sequence[Parsed] = ()

    def __init__(self, market: str | None, size_bytes: int) -> None:
        self.market = market if isinstance(market, str) else None  # a mistake is for the parser to name
        self.size_bytes = size_bytes

    def parse(self, ignore: Ignore) -> None:
        """Fill in `events`. A job that is tried again is not parsed again."""

    def parts(self, most_bytes: int) -> Iterable["Job[object]"]:
        """Jobs of about that size which together do this one."""
        return [self]

    def result(self) -> T:
        if self.failure is not None:
            raise self.failure
        return self.value


class Read(Job[T]):
    def __init__(self, market: str, read: Callable[["Readable"], T], size_bytes: int = _LEAST_BYTES) -> None:
        super().__init__(market, size_bytes)
        self.read = read


class Supposition(Job[T]):
    """A read of a market together with a dataset or a reprice that is not to be stored."""

    def __init__(
        self,
        message: RawEvent,
        read: Callable[["Market", "Supposed"], T],
        *,
        market: str,
        sent_to: str | None = None,
    ) -> None:
        super().__init__(market, size_of(message))
        self.read = read
        self._message = message
        self._sent_to = sent_to

    def parse(self, ignore: Ignore) -> None:
        if not self.events:
            self.events, _ = parse_messages([self._message], [self._sent_to], single=True)


class Write(Job[T]):
    """`Message`s by column, where an empty column stands for the default. `present` makes the result."""

    # It may raise `Rejected` just before a new event takes effect. It is for a write of one message.
    check: "Callable[[Market, Event, Earlier], None] | None" = None

    def __init__(
        self,
        present: Callable[[Answers], T],
        messages: Sequence[RawEvent | Unpacked],
        markets: Sequence[str | None] = (),
        receipts: Sequence[str | None] = (),
        redelivered: Sequence[bool] = (),
        *,
        market: str | None = None,
        size_bytes: int | None = None,
        source: str | None = None,
        strict: bool = False,
        single: bool = False,
        divisible: bool = False,
    ) -> None:
        self._sizes_bytes = _sizes(messages) if size_bytes is None else []  # of each message
        super().__init__(market, size_bytes or sum(self._sizes_bytes))
        self.present = present
        self.messages = messages
        self.markets = markets or [None] * len(messages)
        self.receipts = receipts
        self.redelivered = redelivered
        self.source = source
        self.strict = strict  # stop at the first rejection
        self.single = single  # it is one caller's one event, and `present` reads only the answer's text
        self.divisible = divisible  # it has one message, of which a turn may take just the first events
        self.counts: list[int] = []  # of each message's events
        self.answers: Answers  # made anew for each attempt, and shared with its parts

    def parts(self, most_bytes: int) -> Iterable[Job[object]]:
        """A long write's parts add to its answers, and have no result of their own."""
        if self.size_bytes <= most_bytes or len(self.messages) == 1:
            yield self
            return
        starts_bytes = [0, *accumulate(self._sizes_bytes or _sizes(self.messages))]
        start = 0
        while start < len(self.messages):
            stop = max(bisect_right(starts_bytes, starts_bytes[start] + most_bytes) - 1, start + 1)
            part = Write(
                self.present,
                self.messages[start:stop],
                self.markets[start:stop],
                self.receipts[start:stop],
                self.redelivered[start:stop],
                size_bytes=starts_bytes[stop] - starts_bytes[start],
                source=self.source,
                strict=self.strict,
                single=self.single,
            )
            part.answers = self.answers
            yield part
            start = stop

    @cached_property
    def delivery_names(self) -> list[str | None]:
        """For each event, a name that it has again if its message is delivered again."""
        names: list[str | None] = []
        mark = LASTING if self.source == LASTING else ""
        for receipt, count in zip(self.receipts or repeat(None), self.counts, strict=False):
            names += [None if receipt is None else f"{mark}{receipt}#{index}" for index in range(count)]
        return names

    def finish(self) -> None:
        """Its events are freed here, as on the event loop that could take long."""
        self.value = self.present(self.answers)
        self.events, self.counts = (), []

    def has_stopped(self) -> bool:
        return self.strict and self.answers.outcomes[-1:] == ["rejected"]

    def must_end(self) -> bool:
        """Asked between two of its events."""
        return self.has_stopped() or (self.turn is not None and self.turn.is_over())

    def parse(self, ignore: Ignore) -> None:
        if not self.counts:
            self.events, self.counts = parse_messages(
                self.messages, self.markets, single=self.single, ignore=ignore
            )


def joined(jobs: Sequence[Job[object]]) -> Iterator[Job[object]]:
    """Neighbouring calls with one event each become one write, which spares them a write's fixed costs."""
    for is_single, group in groupby(jobs, lambda job: isinstance(job, Write) and job.single):
        neighbours = list(group)
        if is_single and len(neighbours) > 1:
            yield _join(cast(list[Write[object]], neighbours))
        else:
            yield from neighbours


def _join(writes: list[Write[object]]) -> Write[None]:
    def share_out(answers: Answers) -> None:
        for write, text in zip(writes, answers.texts, strict=True):
            write.value = write.present(Answers(texts=[text]))

    messages = [write.messages[0] for write in writes]
    markets = [write.markets[0] for write in writes]
    size_bytes = sum([write.size_bytes for write in writes])
    together = Write(share_out, messages, markets, size_bytes=size_bytes, single=True)
    if all(write.counts for write in writes):  # they were parsed to see whether they are quick
        together.events = [write.events[0] for write in writes]
        together.counts = [1] * len(writes)
    return together


def as_they_are(answers: Answers) -> Answers:
    return answers


def size_of(message: object) -> int:
    """In bytes. For a Python value, about what its JSON will have."""
    if isinstance(message, (bytes, str)):
        return len(message)
    if not isinstance(message, (dict, Mapping)) or not _NESTED.isdisjoint(message):
        return _UNKNOWN_BYTES
    size_bytes = _LEAST_BYTES
    for name in _MAPPINGS:
        given = message.get(name)
        if given is not None:
            size_bytes += 16 * len(given) if isinstance(given, (dict, Mapping)) else _UNKNOWN_BYTES
    return size_bytes


def _sizes(messages: Sequence[RawEvent | Unpacked]) -> list[int]:
    are_bytes = set(map(type, messages)) == {bytes}
    return list(map(len if are_bytes else size_of, messages))


def copied(event: RawEvent) -> RawEvent:
    """Events are read later, on the writer's thread, and a generator may fill one dict again and again."""
    if type(event) is not dict:
        return event
    return {
        name: value.copy() if type(value) is dict or is_series(value) else value
        for name, value in event.items()
    }
