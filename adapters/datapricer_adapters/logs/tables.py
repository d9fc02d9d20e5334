"""A grid, read to its end before its first event is given out.

Its last row may add a value to its first dataset, or show what `1,250` meant. Meanwhile the rows wait in a
temporary file.
"""

import logging
import sys
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, repeat
from typing import Any, NamedTuple, TypeAlias

from .blocks import Block, in_blocks, size_of, texts_of
from .cells import MISSING, NESTED, Cell, Row, as_text, cell_fault
from .dates import Dates
from .errors import LogError
from .header import NEEDED, Grid, Names, as_header, misshapen
from .numbers import Numbers
from .options import Options
from .order_columns import other_amounts
from .spool import Columns, Sized, Spool, by_column
from .usual_names import in_order_of_trust

_log = logging.getLogger("datapricer")

# Its line, its cells and what is wrong with its shape. Only the amounts may be other than text.
Kept: TypeAlias = tuple[int, Sequence[Any], str | None]

_AMOUNTS = ("budget", "value", "min_price", "max_price", "list_price")
_AMOUNTS_OF_ORDERS = ("amount", "quantity", "refunded", "total", "subtotal", "discount", "line_discount")


class Rows(NamedTuple):
    """Some of a table's, by column. One that means nothing is None."""

    lines: Sequence[int]
    faults: Sequence[str | None]
    columns: list[Sequence[Any] | None]

    def one_by_one(self, places: slice = slice(None)) -> Iterator[Kept]:
        lines = self.lines[places]
        columns = [repeat("", len(lines)) if column is None else column[places] for column in self.columns]
        return zip(lines, zip(*columns, strict=True), self.faults[places], strict=True)


class Table:
    """Its columns, its rows in the order of their events' first lines, and what its cells have shown."""

    def __init__(self, grid: Grid, options: Options, spool: Spool) -> None:
        self.name, self.header, self.options, self.spool = grid.name, grid.header, options, spool
        self.id = NEEDED[grid.header.kind][0]
        self._find_columns()

        self.numbers = Numbers(grid.name, grid.header.delimiter)
        self.dates = Dates(grid.name)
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
        self._first_lines: defaultdict[str, dict[str, int]] = defaultdict(dict)  # by market and id
        self._event_above = 0  # its first line
        self._id_above = ""
        self._sorted = spool.sort(grid.name, self._to_sort(grid.rows))
        self._first_lines.clear()

    def _find_columns(self) -> None:
        header = self.header
        kind, wide = header.kind, header.kind == "wide"
        roles = {*NEEDED[kind], "market", "time"}
        if kind in ("long", "wide"):
            roles |= {"min_price", "max_price"}
        elif kind != "buyers":
            roles |= set(filter(None, header.roles)) - {"row", "currency"}
        used = {i for i, role in enumerate(header.roles) if role in roles}
        self.column = {role: i for i, role in enumerate(header.roles) if role and i in used}
        self.others = [i for i, cell in enumerate(header.cells) if cell and i not in used]
        self._last_used = max([*used, *(self.others if wide else ())])
        self._width = max(i for i, cell in enumerate(header.cells) if cell or i in used) + 1
        for role in ("currency", *(["budget"] if kind == "long" and self.options.registers else [])):
            if role in header.roles:
                self.column[role] = header.roles.index(role)
        used.update(self.column.values())

        self.amounts = [self.column[role] for role in (*_AMOUNTS, *_AMOUNTS_OF_ORDERS) if role in self.column]
        self._texts = sorted(used.difference(self.amounts))
        self._noted = [*self.amounts, *(self.others if wide else ())]
        self._kept_columns = sorted({*used, *self._noted, *other_amounts(header)})
        self._unnamed = [i for i in range(self._width) if wide and not (header.cells[i] or header.roles[i])]
        # For a row's dataset and for its buyer, the columns that may name it.
        self.naming = {role: [i] for role, i in self.column.items() if role in ("dataset", "buyer")}
        if kind == "orders" or kind == "catalogue":
            self.naming = {
                role: in_order_of_trust(kind, header.cells, header.roles, role) for role in self.naming
            }
        self._id_columns = self.naming.get(self.id) or [self.column[self.id]]

    def key(self, cells: Sequence[Any]) -> tuple[str, str]:
        market = cells[self.column["market"]] if "market" in self.column else ""
        for i in self._id_columns:
            if cells[i]:
                return market or "default", cells[i]
        return market or "default", ""

    def ends_at(self, line: int) -> bool:
        """Whether no amount follows that line in its file."""
        return line == self.last_line or line in self._part_ends

    def currency(self, cells: Sequence[Any]) -> str:
        """The row's. In a wide table, a number in that column is the value of a buyer so named."""
        label = as_text(cells[self.column["currency"]]) if "currency" in self.column else ""
        is_value = self.header.kind == "wide" and any(map(str.isdigit, label))
        return "" if is_value or label in MISSING else label.strip("-\u2013\u2014?")

    def in_order(self) -> Iterator[tuple[Sequence[int], Rows]]:
        """Some rows at a time, with the first line of each one's event. It can be called once."""
        for first_lines, lines, faults, *kept in self._sorted:
            columns: list[Sequence[Any] | None] = [None] * self._width
            for i, column in zip(self._kept_columns, kept, strict=True):
                columns[i] = column
            yield first_lines, Rows(lines, faults, columns)

    def groups(self) -> Iterator[list[Kept]]:
        """`in_order`, as the rows of one order or listing at a time."""
        pairs = chain.from_iterable(
            zip(firsts, rows.one_by_one(), strict=True) for firsts, rows in self.in_order()
        )
        for _, group in groupby(pairs, lambda pair: pair[0]):
            yield [row for _, row in group]

    def _to_sort(self, rows: Iterable[Row | Block]) -> Iterator[Sized]:
        if self.header.kind == "long":
            rows = in_blocks(rows, len(self.header.cells))
        for are_blocks, some in groupby(rows, lambda row: isinstance(row, Block)):
            if not are_blocks:
                yield from by_column(self._kept(some))  # type: ignore[arg-type]
                continue
            for block in some:
                assert isinstance(block, Block)
                if columns := self._kept_at_once(block):
                    yield columns, sum(map(size_of, columns[3:]))
                else:
                    yield from by_column(self._kept(block.rows()))

    def _kept_at_once(self, block: Block) -> Columns | None:
        """What `_kept` would give, if these are bids that each have a dataset and a plain amount."""
        column = self.column
        if self.header.kind != "long" or len(self.amounts) > 1 or "currency" in column:
            return None
        if any(map(any, block.columns[self._width :])):
            return None
        texts = {i: texts_of(block.columns[i]) for i in self._texts}
        ids, markets = texts[column["dataset"]], set(texts[column["market"]]) if "market" in column else {""}
        has_next_part = bool(self._later_parts) and self._later_parts[0] <= block.lines[-1]
        if has_next_part or len(markets) > 1 or not all(ids):
            return None
        if not self.numbers.see_all(block.columns[column["value"]]):
            return None
        self.last_line = block.lines[-1]
        first_lines = list(map(self._first_lines[markets.pop() or "default"].setdefault, ids, block.lines))
        self._event_above = first_lines[-1]
        # Sorting scatters them, and a few objects are then found sooner than many.
        texts[column["buyer"]] = list(map(sys.intern, texts[column["buyer"]]))
        cells = [texts.get(i, block.columns[i]) for i in self._kept_columns]
        return [first_lines, block.lines, [None] * len(ids), *cells]

    def _check_is_no_header(self, line: int, row: list[Cell]) -> None:
        names = Names({name: role for name, role in self.options.roles.items() if name})
        names.kind = self.options.roles.kind
        other = as_header(list(map(as_text, row)), names)
        needed = NEEDED[names.kind] if names.kind else ["buyer" if self.id == "purchase" else self.id]
        if other and set(needed) <= set(other.roles):
            raise LogError(
                f"{self.name}:{line}: a second header, unlike the first; put each table in its own file"
            )

    def _take_note(self, line: int, cells: list[Any]) -> None:
        for i in self._unnamed and [i for i in self._unnamed if cells[i]]:
            self._unnamed.remove(i)
            _log.warning("%s:%d: ignoring column %d, which has no name", self.name, line, i + 1)
        for i in self._noted:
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
        if self.header.kind in ("orders", "catalogue") and "time" in self.column:
            self.dates.see(cells[self.column["time"]], line)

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

    def _kept(self, rows: Iterable[Row]) -> Iterator[tuple[Sequence[Any], int]]:
        """Each as the spool sorts it, with its size in bytes."""
        header, width = self.header, self._width
        for line, row in rows:
            starts_part = self._starts_part(line)
            if starts_part:
                self._part_ends.add(self.last_line)
            if row == header.cells:  # two exports, one after the other
                continue
            is_usual = len(row) == width and type(row) is list
            fault = None if is_usual else misshapen(header, row, width=width, last_used=self._last_used)
            cells: list[Any] = row[:width] + [""] * (width - len(row))
            for i in () if header.delimiter else self._texts:
                cells[i] = as_text(cells[i])
            if not fault:
                self._take_note(line, cells)
            if self.last_line != line:
                self._check_is_no_header(line, row)
            if header.kind == "wide" and len(self._offsets) < 2:
                self._count_row(cells[0], starts_part=starts_part)

            market, id = self.key(cells)
            if not self._goes_on(id, cells):
                self._event_above, self._id_above = self._first_line(line, market, id), id
            elif header.kind == "long":
                hint = "" if header.delimiter else ", and merge no cells"
                fault = fault or f"column 'dataset': is empty; name the dataset on each of its rows{hint}"
            kept = [cells[i] for i in self._kept_columns]
            yield (self._event_above, line, fault, *kept), size_of(kept)

    def _goes_on(self, id: str, cells: list[Any]) -> bool:
        """Whether a row belongs to the event above it, whose own cells it leaves blank."""
        kind = self.header.kind
        if not self._event_above or kind not in ("long", "orders") or (id and kind == "long"):
            return False
        has_buyer = any(cells[i] for i in self.naming["buyer"])
        if kind == "long":
            return has_buyer
        has_dataset = any(cells[i] for i in self.naming["dataset"])
        return id in ("", self._id_above) and has_dataset and not has_buyer

    def _first_line(self, line: int, market: str, id: str) -> int:
        """Of the event that a row is part of."""
        kind = self.header.kind
        gathers = kind != "buyers" and (kind != "wide" or self.options.repeated)
        if not id or not (gathers or (kind == "wide" and self.options.budget)):
            return line
        first = self._first_lines[market].setdefault(id, line)
        self.repeats |= first != line
        return first if gathers else line
