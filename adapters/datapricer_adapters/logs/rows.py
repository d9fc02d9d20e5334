"""CSV, TSV and their kin as a grid: which separator they have, and where their header is."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, starmap, takewhile

from .cells import MISSING, Row, as_text
from .header import HEADER_WITHIN_LINES, Grid, Header, Names, Top, best_header, find_header
from .numbers import is_amount
from .pages import Line, Page, read_pages
from .quoting import OpenQuote, Splitter, take
from .records import CHUNK_BYTES
from .spool import Spool

_DELIMITERS = ",;\t| "
_SPACED = re.compile(r'"[^"]*" \S')  # as R's write.table parts cells, unless it is told otherwise


def _pages_of(lines: list[Line]) -> list[Page]:
    return [Page(lines[0][0], "\n".join(text for _, text in lines))] if lines else []


def _first_rows(sample: list[Line], name: str, delimiter: str, spool: Spool) -> list[Row]:
    splitter = Splitter(starmap(Page, sample), name=name, delimiter=delimiter, width=None, spool=spool)
    return list(takewhile(lambda row: row[0] <= HEADER_WITHIN_LINES, splitter.rows()))


def _top(readings: dict[str, list[Row]], sample: list[Line]) -> Top:
    cuts: dict[int, dict[str, list[str]]] = {}
    for delimiter, rows in readings.items():
        for number, cells in rows:
            _, text = sample[number - 1]
            is_json = text.lstrip().startswith("{")
            if not is_json and (delimiter != " " or _SPACED.match(text)):
                cuts.setdefault(number, {})[delimiter] = list(map(as_text, cells))
    return sorted(cuts.items())


def _likeliest_top(sample: list[Line], name: str, names: Names, spool: Spool) -> Top:
    """A separator that gives rows of one width goes first, as any other may find a header within a cell."""
    readings = {delimiter: _first_rows(sample, name, delimiter, spool) for delimiter in _DELIMITERS}
    regular = {}
    for delimiter, rows in readings.items():
        # A quote that seems open may be closed beyond the sample.
        sure = list(takewhile(lambda row: not isinstance(row[1], OpenQuote), rows))
        if len({len(cells) for _, cells in sure}) == 1:
            regular[delimiter] = sure
    top = _top(regular, sample)
    return top if best_header(top, names) else _top(readings, sample)


def _has_row_names(header: Header, top: Top, sample: list[Line]) -> bool:
    """R's write.table gives the column of row numbers no cell in the header."""
    rows = [
        (line, cells) for line, cuts in top if line > header.line and (cells := cuts.get(header.delimiter))
    ]
    numbers = {cells[0] for _, cells in rows if len(cells) == len(header.cells) + 1 and cells[0].isdigit()}
    if len(numbers) < len(rows) or not any(cells[-1] for _, cells in rows):
        return False
    # The extra cell may as well be the last, or come of a stray separator. R quotes it, but no amount.
    texts = dict(sample)
    if all(texts[at].startswith('"') and texts[at].count('"') < 2 * len(cells) for at, cells in rows):
        return True
    roles = (None,) if header.kind == "wide" else ("value", "budget", "amount")
    amounts = [i for i, role in enumerate(header.roles) if role in roles]

    def words(shift: int) -> int:
        found = (cells[i + shift] for _, cells in rows for i in amounts)
        return sum(not is_amount(text) for text in found if text and text not in MISSING)

    return words(1) < words(0)


def has_header(lines: list[bytes], name: str, names: Names, spool: Spool) -> bool:
    sample = [(number, line.decode(errors="replace")) for number, line in enumerate(lines, 1)]
    return best_header(_likeliest_top(sample, name, names, spool), names) is not None


def _sample(pages: Iterator[Page]) -> tuple[list[Line], list[Line]]:
    """The lines that a header may be in, or that their cells may run on into; and the rest of a page."""
    lines: list[Line] = []
    for page in pages:
        lines += page.lines()
        more, is_all = take(islice(lines, HEADER_WITHIN_LINES, None), CHUNK_BYTES)
        if not is_all:
            end = HEADER_WITHIN_LINES + len(more)
            return lines[:end], lines[end:]
    return lines, []


def read_rows(blocks: Iterator[bytes], name: str, names: Names, spool: Spool) -> Grid:
    pages = read_pages(blocks, name)
    sample, rest = _sample(pages)
    top = _likeliest_top(sample, name, names, spool)
    header = find_header(name, top, names)
    if _has_row_names(header, top, sample):
        header = replace(header, cells=["", *header.cells], roles=["row", *header.roles])
    lines = sample[header.line - 1 :] + rest
    # On a page of its own, the header comes as the first row, or as a block of just that.
    from_header = chain(_pages_of(lines[:1]), _pages_of(lines[1:]), pages)
    splitter = Splitter(
        from_header, name=name, delimiter=header.delimiter, width=len(header.cells), spool=spool
    )
    return Grid(name, header, islice(splitter.blocks(), 1, None))
