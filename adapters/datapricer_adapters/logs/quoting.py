"""Lines of separated text as rows of cells. A quoted cell may hold separators, and run over many lines."""

import csv
import re
from collections.abc import Iterator
from itertools import chain

from datapricer import MAX_EVENT_BYTES

from .blocks import Block
from .cells import Cell, Row, clean
from .errors import LogError
from .pages import Line, Page, as_block
from .records import CHUNK_BYTES, MAX_COLUMNS
from .spool import Spool

_LINE_BYTES = 128  # what holding a line takes, besides its text
# What psql, mysql and sqlcmd print around their rows.
_RULE = re.compile(r"[ +|:]*+---[-+|:,;\s]*+|\(\d+ rows?( affected)?\)\s*")
# How an export keeps a spreadsheet from making 7 of 007.
_TEXT_FORMULA = re.compile(r'="((?:[^"]|"")*+)"')


class OpenQuote(list[Cell]):
    """The cells of a line on which a quotation mark is never closed."""


def take(lines: Iterator[Line], size_bytes: int) -> tuple[list[Line], bool]:
    """As many lines as fill that much memory, and whether they were all."""
    taken = []
    for line in lines:
        taken.append(line)
        size_bytes -= len(line[1]) + _LINE_BYTES
        if size_bytes < 0:
            return taken, False
    return taken, True


def _unwrapped(cells: list[str]) -> list[str]:
    if '="' not in "".join(cells):
        return cells
    formulas = [_TEXT_FORMULA.fullmatch(clean(cell)) for cell in cells]
    pairs = zip(cells, formulas, strict=True)
    return [formula[1].replace('""', '"') if formula else cell for cell, formula in pairs]


class Splitter:
    """A row that is valid under RFC 4180 is read as it says. Only in another may a quote be taken as stray.

    `width` is the header's number of cells, or None while the header is looked for.
    """

    def __init__(
        self, pages: Iterator[Page], *, name: str, delimiter: str, width: int | None, spool: Spool
    ) -> None:
        self._pages = pages
        self._name = name
        self._delimiter = delimiter
        # To make a dialect takes longer than to cut a line.
        self._lenient = csv.reader([], delimiter=delimiter, skipinitialspace=delimiter != " ").dialect
        self._strict = csv.reader([], self._lenient, strict=True).dialect
        self._width = width
        self._spool = spool
        # The rest of a page, and what stray quotes ran over. The last comes first.
        self._at_hand: list[Iterator[Line]] = []
        self._last_text = ""  # that a quote ran over

    def rows(self) -> Iterator[Row]:
        for page in self._pages:
            yield from self._rows_from(page)

    def blocks(self) -> Iterator[Row | Block]:
        """As `rows`, but by column where a page allows it."""
        assert self._width
        for page in self._pages:
            if block := as_block(page, self._delimiter, self._width):
                yield block
            else:
                yield from self._rows_from(page)

    def _rows_from(self, page: Page) -> Iterator[Row]:
        """To its end, or to that of a later page which a quote has run on into."""
        self._at_hand.append(page.lines())
        while line := self._line_at_hand():
            number, text = line
            if '"' not in text:
                if text[:1] in "-+|( " and _RULE.fullmatch(text):
                    continue
                cells = text.split(self._delimiter)
            elif (quoted := self._quoted_cells(number, text)) is not None:
                cells = _unwrapped(quoted)
            else:
                yield number, OpenQuote(clean(cell).strip('"') for cell in text.split(self._delimiter))
                continue
            cleaned: list[Cell] = list(map(clean, cells))
            if any(cleaned):
                yield number, cleaned

    def _line_at_hand(self) -> Line | None:
        while self._at_hand:
            if line := next(self._at_hand[-1], None):
                return line
            self._at_hand.pop()
        return None

    def _next_line(self) -> Line | None:
        line = self._line_at_hand()
        if line is None and (page := next(self._pages, None)):
            self._at_hand.append(page.lines())
            return self._line_at_hand()
        return line

    def _cut(self, text: str, *, strict: bool = False) -> list[str]:
        """Of a single line, the last cell ends in a line break if its quote is left open."""
        reader = csv.reader([text + "\n"], self._strict if strict else self._lenient)
        limit = csv.field_size_limit()
        if len(text) < limit:
            return next(reader)
        csv.field_size_limit(len(text) + 1)  # it is the whole process's, so only for as long as needed
        try:
            return next(reader)
        finally:
            csv.field_size_limit(limit)

    def _valid_cells(self, text: str) -> list[str] | None:
        """None unless each quote is closed, and at the end of its cell."""
        try:
            return self._cut(text, strict=True)
        except csv.Error:
            return None

    def _ends_quote(self, text: str) -> bool:
        """Whether a line that begins within quotes ends outside them."""
        return not self._cut('"' + text)[-1].endswith("\n")

    def _quoted_cells(self, number: int, text: str) -> list[str] | None:
        """Of the row that starts with this line. None if its quote is stray."""
        cells = self._cut(text)
        if cells[-1].endswith("\n"):
            return self._cells_over_lines(number, text)
        return cells

    def _run_over(self) -> Iterator[Line]:
        """The lines up to the one that ends the open quote, if any does."""
        # Without this bound, lines that each close a quote and open one would all be read again for each.
        cells_left = self._width or MAX_COLUMNS
        while cells_left and (line := self._next_line()):
            yield line
            _, self._last_text = line
            marks = self._last_text.replace('""', "").count('"')
            if marks == 1 or (marks and self._ends_quote(self._last_text)):
                return
            if marks:
                cells_left -= 1

    def _cells_over_lines(self, number: int, text: str) -> list[str] | None:
        run = self._run_over()
        taken, complete = take(run, MAX_EVENT_BYTES)
        if not complete:
            self._at_hand.append(chain(taken, self._spooled(number, run)))
            return None
        cells = self._judge(text, [more for _, more in taken])
        if cells is None:
            self._at_hand.append(iter(taken))
        return cells

    def _spooled(self, number: int, run: Iterator[Line]) -> Iterator[Line]:
        """The rest of a run that is too long to be a row. Only its end shows if it was meant as one."""
        lines = self._spool.keep(self._name, iter(lambda: take(run, CHUNK_BYTES)[0], []))
        if self._valid_cells('"' + self._last_text) is not None:
            raise LogError(
                f"{self._name}:{number}: the quotation that starts here is too long for a cell; "
                "shorten it, or remove its quotation mark if that is stray"
            )
        return lines

    def _judge(self, first: str, following: list[str]) -> list[str] | None:
        """The lines' cells as one row, or None if the quote that joins them is stray."""
        text = "\n".join([first, *following])
        cells = self._valid_cells(text)
        if self._width is None:
            return cells
        if cells is None:
            closed = bool(following) and self._ends_quote(following[-1])
            cells = self._cut(text)
            if not closed or len(cells) != self._width:
                return None
            swallowed = following
        elif len(cells) != self._width:
            swallowed = [part for cell in cells for part in cell.split("\n")[1:]]
        else:
            return cells
        # A stray quote runs on to the next one, and swallows what looks like rows.
        is_stray = any(part.count(self._delimiter) >= self._width - 1 for part in swallowed)
        return None if is_stray else cells
