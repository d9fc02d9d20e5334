"""The logs of one run, each as chunks of events. A log's form is told from its content, never its name."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import TypeVar

from .advice import in_words
from .cells import fold
from .currencies import Currencies
from .errors import LogError, TornLog
from .header import Grid, Header
from .known import Known
from .options import Options
from .order_events import OrderEvents
from .output import Path
from .parquet import read_parquet, shared_columns
from .records import Chunk
from .source import Source
from .spool import Spool
from .table_events import TableEvents
from .tables import Table
from .text import read_text
from .workbooks import read_workbook

_log = logging.getLogger("datapricer")

T = TypeVar("T")


@dataclass(frozen=True)
class Events:
    """A log that is no table."""

    chunks: Iterator[Chunk]


@contextmanager
def _naming_torn(source: Source) -> Iterator[None]:
    try:
        yield
    except TornLog as error:
        raise LogError(f"{source.name}: {error}") from None


class Reader:
    """All the tables are read before the first event is given out, but for those that come through a later
    pipe. One may cast doubt on another's decimal mark, and a misspelt option must not go unnoticed.
    """

    def __init__(self, options: Options) -> None:
        self.options = options
        self.paths: list[str] = []
        self._unseen: list[Source] = []
        self._lists_of_buyers: set[Source] = set()
        self._ready: dict[Source, list[Table] | LogError] = {}  # an error waits for its log's turn
        self._tables: list[Table] = []
        self._headers: list[Header] = []
        self._names = list(options.roles)  # that some header must have
        self._sheets: dict[str, None] = {}
        self._parts: dict[str, Sequence[tuple[int, str]]] = {}  # by their grid's name
        self.currencies = Currencies()
        self.spool = Spool()

    def add(self, *logs: Path, buyers: Path | None = None) -> list[Source]:
        """Every log is added before any is read. They are returned with the buyers first."""
        lists = [] if buyers is None else [Source(buyers)]
        others = [Source(log) for log in logs]
        for source in (*lists, *others):
            self.paths += source.parts or [source.path]
        sources = lists + self._joined(others)
        self._unseen += sources
        self._lists_of_buyers.update(lists)
        return sources

    def _joined(self, sources: list[Source]) -> list[Source]:
        """A shell lists a table's parts one by one, and a dataset's rows may lie in any of them."""

        def table_of(source: Source) -> object:
            columns = shared_columns(source.parts[0], self.options.roles) if source.parts else None
            return columns or source

        joined = []
        for _, (first, *rest) in groupby(sources, table_of):
            first.join(rest)
            joined.append(first)
        return joined

    def place(self, name: str, line: int) -> tuple[str, int]:
        """The file, and the line in it, of a line that is counted through all of a table's parts."""
        parts = self._parts.get(name)
        if not parts:
            return name, line
        row = line - 1
        rows_before, part = parts[bisect_left(parts, row, key=itemgetter(0)) - 1]
        return part, line - rows_before

    def _grids(self, source: Source, options: Options, stack: ExitStack) -> Iterable[Grid] | Events:
        form, data = stack.enter_context(source.open())
        if form == "parquet":
            grid = read_parquet(data, source.name, options.roles, source.warn)
            self._parts[grid.name] = grid.parts
            return [grid]
        if form != "text":
            of_buyers = source in self._lists_of_buyers
            return read_workbook(source, data, form, options, self._sheets, of_buyers=of_buyers)
        text = read_text(source, data, options, self.spool)
        return [text] if isinstance(text, Grid) else Events(text)

    def _open(self, source: Source, stack: ExitStack) -> list[Table] | Iterator[Chunk]:
        with _naming_torn(source):
            grids = self._grids(source, self.options, stack)
            if isinstance(grids, Events):
                return grids.chunks
            tables = [Table(grid, self.options, self.spool) for grid in grids]
        self._tables += tables
        self._headers += [table.header for table in tables]
        return tables

    def read_export(self, path: Path, options: Options, make: Callable[[Grid, Options, Spool], T]) -> T:
        """One of a shop's tables, with options of its own. They are all read before any log."""
        source = Source(path)
        self.paths += source.parts or [source.path]
        self._names += options.roles
        with ExitStack() as stack, _naming_torn(source):
            grids = self._grids(source, options, stack)
            if isinstance(grids, Events):
                raise LogError(f"{source.name}: is empty, or holds events, which are for `datapricer replay`")
            grid = next(iter(grids))
            table = make(grid, options, self.spool)
        self._headers.append(grid.header)
        self._tables += [table] if isinstance(table, Table) else []
        return table

    def settle_exports(self) -> None:
        """Once they have all been read."""
        self._look_ahead()
        if not self._unseen:
            self._check_options(_log.warning)
        self._settle(self._tables)

    def _settle(self, tables: list[Table]) -> None:
        for table in tables:
            table.numbers.settle(self.options.decimal, (other.numbers for other in self._tables))

    def _look_ahead(self) -> None:
        for source in [source for source in self._unseen if source.size_bytes is not None]:
            self._unseen.remove(source)
            try:
                with ExitStack() as stack:
                    if isinstance(tables := self._open(source, stack), list):
                        self._ready[source] = tables
                    else:
                        source.read_bytes = 0
            except LogError as error:
                self._ready[source] = error

    def _check_options(self, warn: Callable[[str], None]) -> None:
        """Once every log has been seen."""
        errors = [error for error in self._ready.values() if isinstance(error, LogError)]
        headers, sheets = self._headers, set(map(fold, self._sheets))
        columns = [name for name in self._names if not any(name in header.named for header in headers)]
        cells = [*dict.fromkeys(cell for header in headers for cell in header.cells if cell)]
        for kind, lacking, found in (
            ("column", columns, cells),
            ("sheet", [name for name in self.options.sheets if fold(name) not in sheets], [*self._sheets]),
        ):
            if lacking and errors:  # that log may have it
                raise errors[0]
            if lacking and found:
                raise LogError(f"--{kind}: no log has a {kind} {lacking[0]!r}; there are {in_words(found)}")
            if lacking:
                warn(f"--{kind} is left out, as no log has {kind}s")

    def _chunks(self, tables: list[Table], known: Known) -> Iterator[tuple[str, Chunk]]:
        self._settle(tables)
        for table in tables:
            events = OrderEvents if table.header.kind == "orders" else TableEvents
            for chunk in events(table, self.currencies, known).chunks():
                yield table.name, chunk

    def read(self, source: Source, known: Known | None = None) -> Iterator[tuple[str, Chunk]]:
        """Each chunk comes with the name of its file, or of its sheet."""
        with ExitStack() as stack:
            content = self._ready.pop(source) if source in self._ready else self._open(source, stack)
            if isinstance(content, LogError):
                raise content
            if source in self._unseen:
                self._unseen.remove(source)
                self._look_ahead()
                if not self._unseen:
                    self._check_options(source.warn)
            empty = True
            for name, chunk in (
                self._chunks(content, known or Known())
                if isinstance(content, list)
                else ((source.name, chunk) for chunk in content)
            ):
                if chunk.events:
                    empty = False
                    yield name, chunk
        if empty:
            source.warn("holds no events")
