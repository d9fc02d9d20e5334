"""A grid, read to its end before its first event is given out.

Its last row may add a value to its first dataset, or show what `1,250` meant. Meanwhile the rows wait in a
temporary file.
"""

import logging
import marshal
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any, TypeAlias

from .cells import MISSING, NESTED, Cell, Row, as_text, cell_fault
from .errors import LogError
from .header import NEEDED, Grid, as_header
from .numbers import Numbers
from .options import Options
from .quoting import OpenQuote
from .spool import Numbered, Spool

_log = logging.getLogger("datapricer")

# Its line, its cells and what is wrong with its shape. Only the amounts may be other than text.
Kept: TypeAlias = tuple[int, list[Any], str | None]

_OPTIONAL = {
    "buyers": (),
    "long": ("min_price", "max_price"),
    "wide": ("min_price", "max_price"),
    "orders": ("amount",),
}
_AMOUNTS = ("budget", "value", "min_price", "max_price", "amount")
_RUN_ROWS = 1024


class Table:
    """Its columns, its `runs` of rows by the line of their event's first, and what its cells have shown."""

    def __init__(self, grid: Grid, options: Options, spool: Spool) -> None:
        self.name, self.header, self._options = grid.name, (header := grid.header), options
        kind, wide = header.kind, header.kind == "wide"
        roles = {*NEEDED[kind], *_OPTIONAL[kind], "market", "time"}
        self.id = NEEDED[kind][0]
        self.column = {role: i for i, role in enumerate(header.roles) if role and role in roles}
        used = set(self.column.values())
        self.others = [i for i, cell in enumerate(header.cells) if cell and i not in used]
        self._last_used = max([*used, *(self.others if wide else ())])
        self._width = max(i for i, cell in enumerate(header.cells) if cell or i in used) + 1
        for role in ("currency", *(["budget"] if kind == "long" and options.registers else [])):
            if role in header.roles:
                self.column[role] = header.roles.index(role)
        self._amounts = [self.column[role] for role in _AMOUNTS if role in self.column]
        self._amounts += self.others if wide else []
        self._unnamed = [i for i in range(self._width) if wide and not (header.cells[i] or header.roles[i])]

        self.numbers = Numbers(grid.name, header.delimiter)
        self.numeric: set[int] = set()  # columns with a number in them
        self.failed: set[int] = set()  # with a formula that gave none
        self.worded: set[int] = set()  # with anything else
        self.currencies: defaultdict[str, Counter[str]] = defaultdict(Counter)  # by market
        self.last_line = 0  # that holds an amount
        self._part_ends: set[int] = set()  # the same, of each part but the last
        self._later_parts = deque(rows_before + 2 for rows_before, _ in grid.parts[1:])  # their first lines
        self.repeats = False  # whether a dataset has several rows, if that was looked for
        self.numbered = False  # whether the first column counts the rows
        self._offsets: set[int | None] = set()  # of its numbers from that count
        self._counted = 0
        self.runs = spool.sort(grid.name, self._runs(self._kept(grid.rows)))

    def key(self, cells: list[Any]) -> tuple[str, str]:
        market = cells[self.column["market"]] if "market" in self.column else ""
        return market or "default", cells[self.column[self.id]]

    def ends_at(self, line: int) -> bool:
        """Whether no amount follows that line in its file."""
        return line == self.last_line or line in self._part_ends

    def currency(self, cells: list[Any]) -> str:
        """The row's. In a wide table, a number in that column is the value of a buyer so named."""
        label = as_text(cells[self.column["currency"]]) if "currency" in self.column else ""
        is_value = self.header.kind == "wide" and any(map(str.isdigit, label))
        return "" if is_value or label in MISSING else label.strip("-\u2013\u2014?")

    def _misshapen(self, cells: list[Cell]) -> str | None:
        if isinstance(cells, OpenQuote):
            return "a quotation mark is never closed"
        # Even an empty cell too many: it may be the last column, pushed out by a stray separator.
        spilled = any(cells[self._width :]) or len(cells) > len(self.header.cells)
        if spilled or len(cells) <= self._last_used:
            delimiter = self.header.delimiter
            hint = f"; a cell with {delimiter!r} in it needs quotes" if spilled and delimiter else ""
            return f"the row has {len(cells)} cells, but the header has {self._width}{hint}"
        return None

    def _check_is_no_header(self, line: int, row: list[Cell]) -> None:
        other = as_header(
            list(map(as_text, row)), {name: role for name, role in self._options.roles.items() if name}
        )
        if other and ("buyer" if self.id == "purchase" else self.id) in other.roles:
            raise LogError(
                f"{self.name}:{line}: a second header, unlike the first; put each table in its own file"
            )

    def _take_note(self, line: int, cells: list[Any]) -> None:
        for i in self._unnamed and [i for i in self._unnamed if cells[i]]:
            self._unnamed.remove(i)
            _log.warning("%s:%d: ignoring column %d, which has no name", self.name, line, i + 1)
        for i in self._amounts:
            if not cells[i]:
                continue
            if (currency := self.numbers.see(cells[i], line)) is not None:
                self.numeric.add(i)
                self.last_line = line
                if currency:
                    self.currencies[self.key(cells)[0]][currency] += 1
            elif cells[i] in MISSING and i != self.column.get("value"):
                cells[i] = ""
            else:
                (self.failed if cells[i] != NESTED and cell_fault(cells[i]) else self.worded).add(i)
        if "currency" in self.column and self.last_line == line and (currency := self.currency(cells)):
            self.currencies[self.key(cells)[0]][currency] += 1

    def _starts_part(self, line: int) -> bool:
        starts = False
        while self._later_parts and line >= self._later_parts[0]:
            self._later_parts.popleft()
            starts = True
        return starts

    def _count_row(self, first_cell: Cell, *, starts_part: bool) -> None:
        text = as_text(first_cell)
        number = int(text) if text.isdecimal() and len(text) < 12 else None
        if starts_part and number in self._offsets:  # each file may count its own rows
            self._counted = 0
        self._offsets.add(None if number is None else number - self._counted)
        self._counted += 1
        long_enough = self.numbered or self._counted > 2
        self.numbered = long_enough and self._offsets in ({0}, {1})

    def _kept(self, rows: Iterator[Row]) -> Iterator[Kept]:
        header, width = self.header, self._width
        names = [] if header.delimiter else [i for i in self.column.values() if i not in self._amounts]
        for line, row in rows:
            starts_part = self._starts_part(line)
            if starts_part:
                self._part_ends.add(self.last_line)
            if row == header.cells:  # two exports, one after the other
                continue
            fault = None if len(row) == width and type(row) is list else self._misshapen(row)
            cells = row[:width] + [""] * (width - len(row))
            for i in names:
                cells[i] = as_text(cells[i])
            if not fault:
                self._take_note(line, cells)
            if self.last_line != line:
                self._check_is_no_header(line, row)
            if header.kind == "wide" and len(self._offsets) < 2:
                self._count_row(cells[0], starts_part=starts_part)
            yield line, cells, fault

    def _runs(self, rows: Iterator[Kept]) -> Iterator[Numbered]:
        """Consecutive rows of one event, under the line of the event's first row."""
        long, wide = self.header.kind == "long", self.header.kind == "wide"
        gathers = long or (wide and self._options.repeated)
        hint = "" if self.header.delimiter else ", and merge no cells"
        first_lines: dict[tuple[str, str], int] = {}
        run: list[Kept] = []
        event = 0
        for line, cells, fault in rows:
            key, first = self.key(cells), line
            if key[1] and (gathers or (wide and self._options.budget)):
                self.repeats |= first_lines.setdefault(key, line) != line
                first = first_lines[key] if gathers else line
            elif long and event and cells[self.column["buyer"]]:
                first = event
                fault = fault or f"column 'dataset': is empty; name the dataset on each of its rows{hint}"
            if run and (first != event or len(run) == _RUN_ROWS):
                yield event, marshal.dumps(run)
                run = []
            run.append((line, cells, fault))
            event = first
        if run:
            yield event, marshal.dumps(run)
