"""Logs priced with hindsight."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain
from typing import TYPE_CHECKING

import orjson

from datapricer.events import Answers

from ..logs.endings import delimiter_of
from ..logs.errors import LogError
from ..logs.known import Known
from ..logs.numbers import Mark
from ..logs.options import Amount, Columns, Options, Repeated
from ..logs.output import Path, write_lines
from ..logs.reader import Reader
from ..logs.sheets import table_lines
from ..loop import Loop
from .pricers import KnownBuyers
from .run import Run
from .summary import Summary

if TYPE_CHECKING:
    from datapricer.offline import PeriodSolution, Recording
    from datapricer.trials import Truth

_COLUMNS = ("market", "period", "buyer", "dataset", "fraction", "price", "payment")


class Recorder:
    """A `Pricer` that keeps what it is given."""

    def __init__(self, recording: "Recording | Truth") -> None:
        self._recording = recording

    async def open(self) -> None:
        """There is nothing to open or to close."""

    close = open

    async def answer(self, messages: list[bytes], *, strict: bool) -> Answers:
        return Answers.of(self._recording.add(messages))

    def known(self, loop: Loop) -> Known:
        return KnownBuyers(lambda market: self._recording.buyer_ids(market=market))

    async def sum_up(self, summary: Summary) -> None:
        """The online revenue comes with each period's solution."""


def record(
    *logs: Path,
    buyers: Path | None = None,
    tick: Amount | None = None,
    encoding: str | None = None,
    decimal: Mark | None = None,
    column: Columns | None = None,
    repeated: Repeated | None = None,
    budget: Amount | None = None,
    sheet: Iterable[str] | None = None,
) -> "Recording":
    """Read logs as `replay` does, ready for `.solve()`. Raises `LogError` at the first rejected event."""
    from datapricer.offline import Recording  # it loads the compiled solvers

    reader = Reader(Options.checked(encoding, decimal, column, repeated, budget, sheet))
    sources, recording = reader.add(*logs, buyers=buyers), Recording(tick=tick)
    with closing(Run(reader, sources, Recorder(recording)).steps(Summary())) as steps:
        for problems in steps:
            if problems:
                raise LogError(str(problems[0]))
    return recording


def _rows(parts: Iterable["PeriodSolution"]) -> Iterator[tuple[object, ...]]:
    for part in parts:
        prices = part.solution.prices
        for buyer, dataset, fraction, payment in part.allocation():
            yield (
                part.market,
                part.period,
                part.buyers[buyer],
                part.datasets[dataset],
                fraction,
                prices[dataset],
                payment,
            )


def write_allocation(out: Path, parts: Iterable["PeriodSolution"]) -> None:
    """A table if the name ends in .csv or .tsv, and else JSON Lines."""
    if delimiter := delimiter_of(out):
        write_lines(out, table_lines(chain([_COLUMNS], _rows(parts)), delimiter))
    else:
        fields = (dict(zip(_COLUMNS, row, strict=True)) for row in _rows(parts))
        write_lines(out, (orjson.dumps(row, lambda amount: orjson.Fragment(f"{amount:f}")) for row in fields))
