"""Logs in, answers out, a chunk at a time."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import KW_ONLY, dataclass
from itertools import chain, islice
from typing import Any

import datapricer
from datapricer import Decision, Rejection, read_answer
from datapricer.events import Answers

from ..logs.dates import DateOrder
from ..logs.endings import check_json_lines_name, check_price_list, check_state_name
from ..logs.numbers import Mark
from ..logs.options import Amount, Columns, Options, Repeated
from ..logs.output import Path, open_lines, refuse_to_overwrite
from ..logs.reader import Reader
from ..logs.records import Chunk
from ..logs.sheets import Price, open_price_list
from ..logs.source import Source
from ..loop import Loop
from .pricers import LocalPricer, Pricer, history_of
from .registering import Registrar
from .summary import Problem, Summary, count


@dataclass
class Run:
    """`steps` does the work. The `reader` has been given the `sources`; the options are those of `replay`."""

    reader: Reader
    sources: Sequence[Source]
    pricer: Pricer
    _: KW_ONLY
    out: Path | None = None
    prices: Path | None = None
    state: Path | None = None  # the pricer's
    strict: bool = False

    def steps(self, summary: Summary) -> Generator[list[Problem], None, None]:
        """Fill in `summary`, and yield each chunk's problems once its answers are written."""
        check_price_list(self.prices, self.out)
        for out in (self.out, self.prices):
            refuse_to_overwrite(out, self.reader.paths, self.state)
        check_json_lines_name(self.out)
        check_state_name(self.state)
        with ExitStack() as stack:
            loop = stack.enter_context(closing(Loop()))
            stack.callback(lambda: loop.run(self.pricer.close()))
            loop.run(self.pricer.open())
            chunks = stack.enter_context(closing(self._chunks(loop)))
            # Read before `out` is opened: a run that cannot start leaves the old answers.
            first = list(islice(chunks, 1))
            write = None if self.out is None else stack.enter_context(open_lines(self.out))
            price_list = None if self.prices is None else stack.enter_context(open_price_list(self.prices))
            state = (
                stack.enter_context(datapricer.StateReader(self.state)) if price_list and self.state else None
            )
            for name, chunk in chain(first, chunks):
                answers, problems = loop.run(self._price(name, chunk, summary))
                if write:
                    write(answers.texts)
                if price_list:
                    price_list.add(self._prices_in(answers, state))
                count(summary, answers, problems)
                yield problems
                if self.strict and problems:
                    summary.stopped = True
                    break
            loop.run(self.pricer.sum_up(summary))

    def _chunks(self, loop: Loop) -> Generator[tuple[str, Chunk], None, None]:
        options = self.reader.options
        registrar = Registrar(options.budget, self.pricer.known(loop)) if options.registers else None
        for source in self.sources:
            for name, chunk in self.reader.read(source, self.pricer.known(loop)):
                # A strict engine would stop at a buyer whom it has already.
                parts = registrar.complete(name, chunk, apart=self.strict) if registrar else [chunk]
                yield from ((name, part) for part in parts if part.events)

    def _prices_in(self, answers: Answers, state: "datapricer.StateReader | None") -> Iterator[Price]:
        """A retry gets its first answer, but the `state` may have had a later price from elsewhere."""
        for text in answers.texts:
            if not text.startswith(b'{"type":"price"'):
                continue
            decision = read_answer(text)
            assert isinstance(decision, Decision)
            dataset = decision.dataset or decision.id
            if decision.duplicate and state:
                decision = state.decision(dataset, market=decision.market) or decision
            yield Price(decision.market, dataset, decision.price, decision.seq)

    async def _price(self, name: str, chunk: Chunk, summary: Summary) -> tuple[Answers, list[Problem]]:
        events, strict = chunk.events, self.strict and not chunk.implied
        if strict:
            events = events[: next((i + 1 for i, e in enumerate(events) if isinstance(e, Rejection)), None)]
        plain = set(map(type, events)) == {bytes}
        messages: list[Any] = events if plain else [event for event in events if isinstance(event, bytes)]
        delivered = await self.pricer.answer(messages, strict=strict)
        if (
            plain
            and "rejected" not in delivered.outcomes
            and not (chunk.implied and "duplicate" in delivered.outcomes)
        ):
            return delivered, []
        # The reader's own rejections go in their places among the engine's answers.
        spans, answers, problems = iter(delivered.spans()), Answers(), []
        for index, event in enumerate(events):
            own = delivered if isinstance(event, bytes) else Answers.of([[event]])
            for at in range(*next(spans)) if own is delivered else (0,):
                refusal = own.outcomes[at] == "rejected" and read_answer(own.texts[at])
                if index in chunk.implied:  # that she was registered before is no fault of the log's
                    summary.duplicates -= own.outcomes[at] == "duplicate"
                    if isinstance(refusal, Rejection) and refusal.code == "conflict":
                        continue
                answers.add(own.markets[at], [own.texts[at]], [own.outcomes[at]])
                if isinstance(refusal, Rejection):
                    file, line = self.reader.place(name, chunk.line_of(index, refusal))
                    problems.append(Problem(file, line, refusal))
                    if strict:
                        return answers, problems
        return answers, problems


def replay(
    *logs: Path,
    buyers: Path | None = None,
    policy: str | None = None,
    tick: Amount | None = None,
    seed: int | None = None,
    history: Path | None = None,
    out: Path | None = None,
    prices: Path | None = None,
    state: Path | None = None,
    strict: bool = False,
    encoding: str | None = None,
    decimal: Mark | None = None,
    column: Columns | None = None,
    repeated: Repeated | None = None,
    budget: Amount | None = None,
    sheet: Iterable[str] | None = None,
    shared: bool = False,
    dates: DateOrder | None = None,
) -> Summary:
    """Price logs in order, as `datapricer replay` does; the options are the command's.

    A rejected event is counted, not raised. `LogError` and `StateError` mean that it could not go on.
    """
    reader = Reader(Options.checked(encoding, decimal, column, repeated, budget, sheet, dates))
    sources, summary = reader.add(*logs, buyers=buyers), Summary()
    pricer = LocalPricer(sources, state, policy, tick, seed, history_of(reader, history), shared=shared)
    for _ in Run(reader, sources, pricer, out=out, prices=prices, state=state, strict=strict).steps(summary):
        pass
    return summary
