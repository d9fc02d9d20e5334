"""A shop's page views. There may be many millions, so they are read by column, and kept as numbers."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .blocks import Block, in_blocks, texts_of
from .cells import MISSING, Cell, as_text
from .checked_cells import warn_of_ignored
from .dates import NEVER_S, Dates
from .errors import LogError
from .header import Grid, misshapen
from .iso_times import iso_seconds
from .options import Options
from .spool import Spool
from .usual_names import in_order_of_trust

Ints: TypeAlias = NDArray[np.int64]
Naming: TypeAlias = str | tuple[str, ...]  # a row's cell, or its cells if several columns have that role
Refuse: TypeAlias = Callable[[int, str], None]  # it takes a line and what is wrong with it

_MOST_A_ROW = 10**6
_BLOCK_ROWS = 2**16  # that NumPy is given at a time


class Views(NamedTuple):
    """Some rows. A dataset or a buyer is the number of her naming."""

    lines: Ints
    moments_s: Ints
    datasets: Ints
    buyers: Ints
    times: Ints  # how many views each row stands for

    def where(self, wanted: NDArray[np.bool_]) -> "Views":
        return self if wanted.all() else Views(*(column[wanted] for column in self))


def cells_in(naming: Naming) -> tuple[str, ...]:
    return (naming,) if isinstance(naming, str) else naming


def _numbered(numbers: dict[Naming, int], columns: list[Sequence[str]], rows: int) -> bytes:
    namings = zip(*columns, strict=True) if len(columns) > 1 else columns[0] if columns else [""] * rows
    return np.fromiter(map(numbers.__getitem__, namings), np.int64, rows).tobytes()


class ViewTable:
    """It is read to its end at once, since its last date may show what its first meant."""

    def __init__(self, grid: Grid, _options: Options, spool: Spool) -> None:
        self.name, self.header = grid.name, (header := grid.header)
        self.rows = 0
        # By naming, in the order of their numbers. A dataset's begins with its market, if that is given.
        self.datasets: dict[Naming, int] = defaultdict(count().__next__)
        self.buyers: dict[Naming, int] = defaultdict(count().__next__)
        self._column = {role: i for i, role in enumerate(header.roles) if role and role != "row"}
        self.has_markets, self.has_times = "market" in self._column, "time" in self._column
        self._dataset_columns = [self._column["market"]] if self.has_markets else []
        self._dataset_columns += in_order_of_trust("views", header.cells, header.roles, "dataset")
        self._buyer_columns = in_order_of_trust("views", header.cells, header.roles, "buyer")
        self.dates = Dates(grid.name)
        self._kept = spool.keep(grid.name, ([kept] for kept in self._to_keep(grid)))

    def _to_keep(self, grid: Grid) -> Iterator[tuple[Any, ...]]:
        """A block's columns, or a bad row's line and fault."""
        header = self.header
        last_used = max(i for i, role in enumerate(header.roles) if role)
        width = max(last_used, *(i for i, cell in enumerate(header.cells) if cell)) + 1
        for block in in_blocks(grid.rows, len(header.cells)):
            if isinstance(block, Block) and self._is_usual(block, width):
                yield self._columns_of(block)
                continue
            for line, cells in block.rows() if isinstance(block, Block) else [block]:
                if cells == header.cells:  # two exports, one after the other
                    continue
                if fault := misshapen(header, cells, width=width, last_used=last_used):
                    yield line, fault
                else:
                    yield self._columns_of(Block([line], [[cell] for cell in cells]))

    def _is_usual(self, block: Block, width: int) -> bool:
        dataset = self._column["dataset"]
        return self.header.cells[dataset] not in block.columns[dataset] and not any(
            map(any, block.columns[width:])
        )

    def _columns_of(self, block: Block) -> tuple[Any, ...]:
        def texts(column: int) -> Sequence[str]:
            cells: Sequence[Any] = block.columns[column]
            return cells if self.header.delimiter else texts_of(cells)

        rows = len(block.lines)
        self.rows += rows
        times: Sequence[str] | bytes = b""
        if self.has_times:
            times = texts(self._column["time"])
            if (seconds := iso_seconds(times)) is not None:
                times = seconds.tobytes()
            else:
                for line, cell in zip(block.lines, times, strict=True):
                    self.dates.see(cell, line)
        lines = block.lines
        return (
            (np.arange(lines.start, lines.stop) if isinstance(lines, range) else np.array(lines)).tobytes(),
            times,
            _numbered(self.datasets, list(map(texts, self._dataset_columns)), rows),
            _numbered(self.buyers, list(map(texts, self._buyer_columns)), rows),
            block.columns[self._column["quantity"]] if "quantity" in self._column else (),
        )

    def _moment_s(self, cell: str) -> int:
        return NEVER_S if not cell or cell in MISSING else self.dates.seconds(cell)

    def _times(self, cell: Cell) -> int:
        digits = as_text(cell).replace(",", "").removesuffix(".0")
        if not (digits.isascii() and digits.isdigit() and len(digits) < 10 and int(digits) <= _MOST_A_ROW):
            raise ValueError(f"must be a whole number, up to {_MOST_A_ROW:,}")
        return int(digits)

    def _read(
        self, cells: Sequence[Any], role: str, read: Callable[[Any], int], faults: dict[int, str]
    ) -> Ints:
        """What is wrong with a cell goes into `faults`, by its place."""
        numbers: dict[Any, int] = {}
        causes = {}
        for cell in dict.fromkeys(cells):
            try:
                numbers[cell] = read(cell)
            except ValueError as error:
                numbers[cell] = 0
                causes[cell] = f"column {self.header.cells[self._column[role]][:80]!r}: {error}"
        if causes:
            faults |= {place: causes[cell] for place, cell in enumerate(cells) if cell in causes}
        return np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells))

    def _views(self, kept: tuple[Any, ...], refuse: Refuse, *, is_first: bool) -> Views:
        lines, datasets, buyers = (np.frombuffer(kept[place], np.int64) for place in (0, 2, 3))
        times, counts = kept[1], kept[4]
        faults: dict[int, str] = {}
        if isinstance(times, bytes):
            moments_s = np.frombuffer(times, np.int64) if times else np.full(len(lines), NEVER_S)
        else:
            moments_s = self._read(times, "time", self._moment_s, faults)
        if is_first and len(faults) == len(lines) > 1:
            raise LogError(f"{self.name}:{lines[0]}: {faults[0]}")
        weights = (
            self._read(counts, "quantity", self._times, faults) if counts else np.ones(len(lines), np.int64)
        )
        is_sound = np.ones(len(lines), bool)
        for place in sorted(faults):
            refuse(int(lines[place]), faults[place])
            is_sound[place] = False
        return Views(lines, moments_s, datasets, buyers, weights).where(is_sound)

    def blocks(self, refuse: Refuse) -> Iterator[Views]:
        """In the order of the table. It can be called once, after its `dates` are settled."""
        warn_of_ignored(self.name, self.header.cells, self.header.roles)
        waiting: list[Views] = []
        rows = 0
        for number, kept in enumerate(self._kept):
            if len(kept) == 2:
                refuse(*kept)
                continue
            waiting.append(self._views(kept, refuse, is_first=not number))
            rows += len(waiting[-1].lines)
            if rows >= _BLOCK_ROWS:
                yield Views(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting, rows = [], 0
        if waiting:
            yield Views(*map(np.concatenate, zip(*waiting, strict=True)))
