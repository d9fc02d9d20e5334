"""A batch's messages, some at a time: few enough to still be in the CPU's cache when they are decided."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain, groupby, islice, repeat
from typing import Any

from ..events.answers import Answers
from ..events.parsing import Ignore, parse
from ..events.table import tabulate
from .jobs import Job, Lines, Write
from .turns import Later

WINDOW_BYTES = 2**17


class Window:
    def __init__(self, write: Write, parts: list[Write], messages: slice, size_bytes: int) -> None:
        """`parts` are the jobs that `write` is made of."""
        self.write, self._parts, self.messages, self.size_bytes = write, parts, messages, size_bytes
        self._names: list[str | None] = []

    def parse(self, ignore: Ignore) -> None:
        write, own = self.write, self.messages
        table, self.counts = tabulate(write.data[own], write.markets[own], single=write.single)
        self.runs = parse(table, ignore)
        write.answers.counts += self.counts

    def receipts(self) -> list[str | None]:
        """For each event, a name for its delivery."""
        self._names = self._names or [
            None if receipt is None else f"{receipt}#{index}"
            for receipt, count in zip(
                self.write.receipts[self.messages] or repeat(None), self.counts, strict=False
            )
            for index in range(count)
        ]
        return self._names

    def results(self) -> list[Any]:
        """Of the jobs, if this is their last window."""
        write, answers = self.write, self.write.answers
        if self.messages.stop < len(write.data):
            return []
        if write.strict and answers.outcomes[-1:] == ["rejected"]:
            ends = [0, *accumulate(answers.counts)]
            last = bisect_left(ends, len(answers.texts)) - 1
            answers.counts[last:] = [len(answers.texts) - ends[last]]
        if write.raw:
            return [answers]
        if write.lines:
            return [_lines(answers, start, stop) for start, stop in answers.spans()]
        groups = iter(answers.groups())
        return [list(islice(groups, len(part.data))) for part in self._parts]


def _lines(answers: Answers, start: int, stop: int) -> Lines | Later:
    if len(answers.texts) <= start < stop:
        return Later()
    return Lines(answers.texts[start:stop], answers.outcomes[start:stop], answers.takings)


def _company(job: Job) -> object:
    """Equal for jobs that can be done as one."""
    if type(job) is Write and job.source is None and not (job.strict or job.raw):
        return job.single, job.lines, job.turn
    return object()


def tasks(jobs: Sequence[Job]) -> Iterator[Window | Job]:
    """The reads, and the writes as windows. Callers' writes are joined, so that their events make runs."""
    for _, group in groupby(jobs, _company):
        parts: list[Any] = list(group)
        if type(write := parts[0]) is not Write:
            yield write
            continue
        if len(parts) > 1:
            columns = zip(*((part.data, part.markets, part.sizes) for part in parts), strict=True)
            data, markets, sizes = (list(chain.from_iterable(column)) for column in columns)
            write = Write(data, markets, single=write.single, lines=write.lines, sizes=sizes, turn=write.turn)
        write.answers = Answers()
        ends, start = [0, *accumulate(write.sizes)], 0
        while ends[-1] - ends[start] > WINDOW_BYTES and start + 1 < len(write.data):
            stop = max(bisect_right(ends, ends[start] + WINDOW_BYTES) - 1, start + 1)
            yield Window(write, parts, slice(start, stop), ends[stop] - ends[start])
            start = stop
        yield Window(write, parts, slice(start, len(write.data)), ends[-1] - ends[start])
