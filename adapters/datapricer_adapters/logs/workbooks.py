"""Which of a workbook's sheets are meant, and those as grids."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from typing import IO

from .advice import in_words
from .cells import Row, as_text, fold
from .errors import LogError, need
from .header import HEADER_WITHIN_LINES, Grid, Header, Top, best_header, fault, find_header
from .ods import read_ods
from .options import Options
from .records import Sheet
from .source import Source


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (LogError, MemoryError):
        raise
    except OverflowError as error:
        raise LogError(f"{name}: is too large: {error}") from None
    except Exception as error:  # a damaged file can make a parser raise anything
        raise LogError(f"{name}: is damaged, or is no workbook ({str(error)[:200]})") from None


def _open(name: str, file: IO[bytes], form: str) -> Callable[[], Iterator[Sheet]]:
    if form == "ods":
        return read_ods(file)
    need("openpyxl", name, "an Excel workbook")
    from .xlsx import read_xlsx

    return read_xlsx(file)


def _top(sheet: Sheet) -> Top:
    rows = takewhile(lambda row: row[0] <= HEADER_WITHIN_LINES, sheet.rows)
    texts = [(line, list(map(as_text, cells))) for line, cells in rows if any(cells)]
    width = max((len(cells) for _, cells in texts), default=0)
    return [(line, {"": cells + [""] * (width - len(cells))}) for line, cells in texts]


def _rows(name: str, sheet: Sheet, header: Header) -> Iterator[Row]:
    """Notes beside a table are left out. Beside a wide one, a number may be a buyer's who has no name."""
    width = len(header.cells)
    with _reading(name):
        for line, cells in sheet.rows:
            if header.kind != "wide" or all(isinstance(cell, str) for cell in cells[width:]):
                cells = cells[:width] + [""] * (width - len(cells))
            if line > header.line and any(cells):
                yield line, cells


def _choose(
    source: Source, tops: dict[str, Top], hidden: set[str], options: Options, of_buyers: bool
) -> list[str]:
    named = [*{name: None for wanted in options.sheets for name in tops if fold(name) == fold(wanted)}]
    headers = {
        name: best_header(top, options.roles)
        for name, top in tops.items()
        if top and (name in named or name not in hidden)
    }
    kinds = {
        name: header.kind for name, header in headers.items() if header and not fault(header, options.roles)
    }
    # The sheets of the kind that is wanted, if one is.
    lists = [name for name in kinds if kinds[name] == ("buyers" if of_buyers else options.roles.kind)]
    if named := [name for name in named if name in lists or not lists]:
        return named
    lists = [name for name in lists if fold(name) == options.roles.kind] or lists
    if len(sound := lists or [*kinds]) > 1:
        lacking = f"has no sheet {options.sheets[0]!r}, and " if options.sheets and not of_buyers else ""
        raise LogError(
            f"{source.name}: {lacking}has several sheets that could be meant: {in_words(sound)}. Say which, "
            f"as in --sheet {shlex.quote(sound[0])}; give it again for each further sheet, buyers first"
        )
    if sound and not lists and (others := [name for name in headers if name not in sound]):
        source.warn(f"reading sheet {sound[0]!r}; no header is recognised in {in_words(others)}")
    if not headers:
        raise LogError(
            f"{source.name}: no visible sheet has anything in its first {HEADER_WITHIN_LINES} rows"
        )
    # With none, the fullest gives the most useful error.
    return sound or sorted(headers, key=lambda name: -len(tops[name]))[:1]


def read_workbook(
    source: Source, file: IO[bytes], form: str, options: Options, found: dict[str, None], *, of_buyers: bool
) -> Iterator[Grid]:
    """Each grid's rows must be read before the next is asked for. The sheets' names are added to `found`."""
    with _reading(source.name):
        sheets, tops, hidden = _open(source.name, file, form), {}, set()
        for sheet in sheets():
            tops[sheet.name] = _top(sheet)
            hidden |= {sheet.name} if sheet.hidden else set()
    found.update(dict.fromkeys(tops))
    for chosen in _choose(source, tops, hidden, options, of_buyers):
        name = f"{source.name}[{chosen}]" if len(tops) > 1 else source.name
        header = find_header(name, tops[chosen], options.roles)
        width = max(i for i, cell in enumerate(header.cells) if cell) + 1
        header = replace(header, cells=header.cells[:width], roles=header.roles[:width])
        for sheet in sheets():
            if sheet.name == chosen:
                yield Grid(name, header, _rows(name, sheet, header))
                break
