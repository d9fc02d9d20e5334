"""Logs in, answers out, a chunk at a time."""

import asyncio
import hashlib
import os
from collections.abc import Coroutine, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from typing import Any, TypeVar
from zlib import crc32

from datapricer import Answer, Engine, Message, Rejection, Totals

from ..logs.encoding import check_encoding
from ..logs.numbers import Mark
from ..logs.output import Path, open_lines, refuse_to_overwrite
from ..logs.reader import read_log
from ..logs.records import Chunk
from ..logs.source import Source
from ..logs.tables import KnownBuyers
from .summary import Problem, Summary, count, total

T = TypeVar("T")


class _Loop:
    """An event loop on a thread of its own, so that a replay also runs where one is running already."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "datapricer-replay")
        self._runner = asyncio.Runner()

    def run(self, call: Coroutine[Any, Any, T]) -> T:
        return self._thread.submit(self._runner.run, call).result()

    def close(self) -> None:
        self._thread.submit(self._runner.close)
        self._thread.shutdown()


class _Receipts:
    """Names each event by all that came before it, so that only the same logs, run again, repeat a name."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.source: str | None = None
        self._paths = b"\0".join(os.fsencode(os.path.realpath(source.path)) for source in sources)
        self._count = self._checksum = 0

    def message(self, event: bytes) -> Message:
        self.source = self.source or f"replay {hashlib.sha256(self._paths + event).hexdigest()[:32]}"
        self._count += 1
        self._checksum = crc32(event, self._checksum)
        return Message(event, None, f"{self._count}:{self._checksum:x}")


@dataclass(kw_only=True)
class Replay:
    """One run. `steps` does the work; the options are those of `replay`."""

    sources: Sequence[Source]
    policy: str | None = None
    tick: Decimal | int | float | str | None = None
    out: Path | None = None
    state: Path | None = None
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
            loop = stack.enter_context(closing(_Loop()))
            engine = Engine(self.state, policy=self.policy, tick=self.tick, spill=True)
            stack.callback(lambda: loop.run(engine.close()))
            loop.run(engine.open())
            earlier = [market.revenue.copy_negate() for market in loop.run(_totals(engine))]
            receipts = None if self.state is None else _Receipts(self.sources)
            write = None
            for name, chunk in self._chunks(lambda market: loop.run(engine.buyer_ids(market=market))):
                # Not before there is something to write: a run that cannot start leaves the old answers.
                if self.out is not None and write is None:
                    write = stack.enter_context(open_lines(self.out))
                answers, problems = loop.run(self._price(engine, name, chunk, receipts))
                if write:
                    write([answer.to_json() for answer in answers])
                count(summary, answers, problems)
                yield problems
                if self.strict and problems:
                    summary.stopped = True
                    break
            if self.out is not None and write is None:
                stack.enter_context(open_lines(self.out))
            summary.markets = loop.run(_totals(engine))
            summary.revenue = total([*earlier, *(market.revenue for market in summary.markets)])

    def _chunks(self, known_buyers: KnownBuyers) -> Iterator[tuple[str, Chunk]]:
        for source in self.sources:
            for chunk in read_log(source, self.encoding, self.decimal, known_buyers):
                yield source.name, chunk

    async def _price(
        self, engine: Engine, name: str, chunk: Chunk, receipts: _Receipts | None
    ) -> tuple[list[Answer], list[Problem]]:
        events = chunk.events
        if self.strict:
            events = events[: next((i + 1 for i, e in enumerate(events) if isinstance(e, Rejection)), None)]
        wrap = receipts.message if receipts else Message
        messages = [wrap(event) for event in events if isinstance(event, bytes)]
        delivered = await engine.deliver(
            messages, source=receipts.source if receipts else None, strict=self.strict
        )
        answers = list(chain.from_iterable(delivered))
        if len(messages) == len(events) and Rejection not in set(map(type, answers)):
            return answers, []
        groups, answers, problems = iter(delivered), [], []
        for index, event in enumerate(events):
            for answer in next(groups) if isinstance(event, bytes) else (event,):
                answers.append(answer)
                if isinstance(answer, Rejection):
                    problems.append(Problem(name, chunk.line_of(index, answer), answer))
                    if self.strict:
                        return answers, problems
        return answers, problems


async def _totals(engine: Engine) -> list[Totals]:
    return await asyncio.gather(*(engine.totals(market=market) for market in await engine.markets()))


def sources_of(logs: Sequence[Path], buyers: Path | None) -> list[Source]:
    return [Source(path) for path in (logs if buyers is None else (buyers, *logs))]


def replay(
    *logs: Path,
    buyers: Path | None = None,
    policy: str | None = None,
    tick: Decimal | int | float | str | None = None,
    out: Path | None = None,
    state: Path | None = None,
    strict: bool = False,
    encoding: str | None = None,
    decimal: Mark | None = None,
) -> Summary:
    """Price logs in order, as `datapricer replay` does; the options are the command's.

    A rejected event is counted, not raised. `LogError` and `StateError` mean that it could not go on.
    """
    run = Replay(
        sources=sources_of(logs, buyers),
        policy=policy,
        tick=tick,
        out=out,
        state=state,
        strict=strict,
        encoding=encoding,
        decimal=decimal,
    )
    summary = Summary()
    for _ in run.steps(summary):
        pass
    return summary
