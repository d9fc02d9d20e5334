"""A write's messages, some at a time: few enough to still be in the CPU's cache when they are decided."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate, islice
from typing import Any

from ..events.answers import Answers, Rejection
from ..events.parsing import Ignore, parse
from ..events.runs import Run
from ..events.table import tabulate
from .jobs import Write

WINDOW_BYTES = 2**17


@dataclass(slots=True)
class Window:
    write: Write
    parts: list[Write]  # the jobs that `write` is made of
    answers: Answers  # to all of `write`
    messages: slice
    size_bytes: int
    runs: list[Run | Rejection] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # of each message's events
    _names: list[str | None] | None = None

    def parse(self, ignore: Ignore) -> None:
        write = self.write
        table, self.counts = tabulate(
            write.data[self.messages], write.markets[self.messages], single=write.single
        )
        self.runs = parse(table, ignore)

    def receipts(self) -> list[str | None]:
        """For each event, a name for its delivery."""
        if self._names is None:
            receipts = self.write.receipts[self.messages] or [None] * len(self.counts)
            self._names = [
                None if receipt is None else f"{receipt}#{index}"
                for receipt, count in zip(receipts, self.counts, strict=True)
                for index in range(count)
            ]
        return self._names

    @property
    def stopped(self) -> bool:
        return self.write.strict and self.answers.outcomes[-1:] == ["rejected"]

    def close(self, answered: int) -> None:
        """So many of its events have been answered."""
        counts = self.counts
        if self.stopped:
            ends = list(accumulate(counts))
            last = bisect_left(ends, answered)
            counts = [*counts[:last], counts[last] - (ends[last] - answered)]
        self.answers.counts += counts

    def results(self) -> list[Any]:
        """Of the jobs, if this is their last window."""
        if self.messages.stop < len(self.write.data):
            return []
        if self.write.raw:
            return [self.answers]
        groups = iter(self.answers.groups())
        return [list(islice(groups, len(part.data))) for part in self.parts]


def windows(write: Write, parts: list[Write]) -> Iterator[Window]:
    """At least one."""
    answers, ends, start = Answers([], [], [], []), list(accumulate(write.sizes, initial=0)), 0
    while True:
        stop = min(max(bisect_right(ends, ends[start] + WINDOW_BYTES) - 1, start + 1), len(write.data))
        yield Window(write, parts, answers, slice(start, stop), ends[stop] - ends[start], [], [])
        if (start := stop) == len(write.data):
            return
