"""Logs in, answers out, a chunk at a time."""

from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from datapricer import Rejection, read_answer
from datapricer.events import Answers

from ..logs.encoding import check_encoding
from ..logs.numbers import Mark
from ..logs.output import Path, open_lines, refuse_to_overwrite
from ..logs.reader import read_log
from ..logs.records import Chunk
from ..logs.source import Source
from ..loop import Loop
from .pricers import LocalPricer, Pricer, history_of
from .summary import Problem, Summary, count


@dataclass
class Run:
    """`steps` does the work; the options are those of `replay`."""

    sources: Sequence[Source]
    pricer: Pricer
    _: KW_ONLY
    out: Path | None = None
    state: Path | None = None  # only so that it is not overwritten
    strict: bool = False
    encoding: str | None = None
    decimal: Mark | None = None

    def steps(self, summary: Summary) -> Generator[list[Problem], None, None]:
        """Fill in `summary`, and yield each chunk's problems once its answers are written."""
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.decimal not in (None, "point", "comma"):
            raise ValueError("decimal must be 'point' or 'comma'")
        refuse_to_overwrite(self.out, [source.path for source in self.sources], self.state)
        with ExitStack() as stack:
            loop = stack.enter_context(closing(Loop()))
            stack.callback(lambda: loop.run(self.pricer.close()))
            loop.run(self.pricer.open())
            chunks = (
                (source.name, chunk)
                for source in self.sources
                for chunk in read_log(
                    source,
                    self.encoding,
                    self.decimal,
                    lambda market: loop.run(self.pricer.buyer_ids(market)),
                )
            )
            # Read before `out` is opened: a run that cannot start leaves the old answers.
            first = list(islice(chunks, 1))
            write = None if self.out is None else stack.enter_context(open_lines(self.out))
            for name, chunk in chain(first, chunks):
                answers, problems = loop.run(self._price(name, chunk))
                if write:
                    write(answers.texts)
                count(summary, answers, problems)
                yield problems
                if self.strict and problems:
                    summary.stopped = True
                    break
            loop.run(self.pricer.sum_up(summary))

    async def _price(self, name: str, chunk: Chunk) -> tuple[Answers, list[Problem]]:
        events = chunk.events
        if self.strict:
            events = events[: next((i + 1 for i, e in enumerate(events) if isinstance(e, Rejection)), None)]
        plain = set(map(type, events)) == {bytes}
        messages: list[Any] = events if plain else [event for event in events if isinstance(event, bytes)]
        delivered = await self.pricer.answer(messages, strict=self.strict)
        if plain and "rejected" not in delivered.outcomes:
            return delivered, []
        # The reader's own rejections go in their places among the engine's answers.
        spans, answers, problems = iter(delivered.spans()), Answers(), []
        for index, event in enumerate(events):
            own = delivered if isinstance(event, bytes) else Answers.of([[event]])
            for at in range(*next(spans)) if own is delivered else (0,):
                answers.add(own.markets[at], [own.texts[at]], [own.outcomes[at]])
                refusal = own.outcomes[at] == "rejected" and read_answer(own.texts[at])
                if isinstance(refusal, Rejection):
                    problems.append(Problem(name, chunk.line_of(index, refusal), refusal))
                    if self.strict:
                        return answers, problems
        return answers, problems


def sources_of(logs: Sequence[Path], buyers: Path | None) -> list[Source]:
    return [Source(path) for path in (logs if buyers is None else (buyers, *logs))]


def replay(
    *logs: Path,
    buyers: Path | None = None,
    policy: str | None = None,
    tick: Decimal | int | float | str | None = None,
    seed: int | None = None,
    history: Path | None = None,
    out: Path | None = None,
    state: Path | None = None,
    strict: bool = False,
    encoding: str | None = None,
    decimal: Mark | None = None,
) -> Summary:
    """Price logs in order, as `datapricer replay` does; the options are the command's.

    A rejected event is counted, not raised. `LogError` and `StateError` mean that it could not go on.
    """
    sources, summary = sources_of(logs, buyers), Summary()
    refuse_to_overwrite(out, [history])
    pricer = LocalPricer(sources, state, policy, tick, seed, history_of(history, encoding, decimal))
    run = Run(sources, pricer, out=out, state=state, strict=strict, encoding=encoding, decimal=decimal)
    for _ in run.steps(summary):
        pass
    return summary
