"""CSV, TSV and their kin as a grid."""

import csv
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice

from datapricer import MAX_EVENT_BYTES

from .cells import MISSING, Cell, Row, clean
from .encoding import code_pages_for
from .errors import LogError
from .header import HEADER_WITHIN_LINES, Grid, Header, Names, Top, find_header
from .lines import split_lines
from .numbers import is_amount

_LONGEST_QUOTE_LINES = 100
_DELIMITERS = ",;\t|"
_SPACED = re.compile(r'"[^"]*" \S')  # as R's write.table parts cells, unless it is told otherwise
# What psql, mysql and sqlcmd print around their rows.
_RULE = re.compile(r"[ +|:]*+---[-+|:,;\s]*+|\(\d+ rows?( affected)?\)\s*")


class OpenQuote(list[Cell]):
    """The cells of a line on which a quotation mark is never closed."""


def _decoded(blocks: Iterator[bytes], name: str) -> Iterator[str]:
    # A line that cannot be read stops the table: it may hold a value of any dataset.
    for number, line in enumerate(chain.from_iterable(split_lines(blocks)), 1):
        if line is None:
            raise LogError(f"{name}:{number}: the line is longer than {MAX_EVENT_BYTES >> 20} MiB")
        try:
            yield line.decode()
        except UnicodeDecodeError as error:
            pages = code_pages_for(line[max(error.start - 200, 0) : error.start + 200])
            guess = " or ".join([*pages, "cp1252"])
            raise LogError(
                f"{name}:{number}: is not UTF-8, and its encoding is not clear; "
                f"save the file as UTF-8, or give --encoding (perhaps {guess})"
            ) from None


def _rows(lines: Iterator[tuple[int, str]], header: Header, name: str) -> Iterator[Row]:
    delimiter = header.delimiter
    again: deque[tuple[int, str]] = deque()
    taken: list[tuple[int, str]] = []
    ran_out = False

    def continued(text: str) -> Iterator[str]:
        nonlocal ran_out
        yield f"{text}\n"
        while len(taken) < _LONGEST_QUOTE_LINES and (more := again.popleft() if again else next(lines, None)):
            taken.append(more)
            yield f"{more[1]}\n"
        ran_out = True

    while row := again.popleft() if again else next(lines, None):
        number, text = row
        if '"' not in text:
            cells = [] if text[:1] in "-+|( " and _RULE.fullmatch(text) else text.split(delimiter)
        else:
            taken, ran_out = [], False
            try:
                cells = next(
                    csv.reader(continued(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
                )
            except csv.Error as error:
                raise LogError(f"{name}:{number}: {error}") from None
            # A stray quote runs on to the end, or to the next one, and swallows what looks like rows.
            if ran_out or any(more.count(delimiter) >= len(header.cells) - 1 for _, more in taken):
                again.extendleft(reversed(taken))
                yield number, OpenQuote(clean(cell).strip('"') for cell in text.split(delimiter))
                continue
        cleaned: list[Cell] = list(map(clean, cells))
        if any(cleaned):
            yield number, cleaned


def _cuts(text: str) -> dict[str, list[str]]:
    if text.lstrip().startswith("{") or _RULE.fullmatch(text):
        return {}
    cuts = {}
    for mark in _DELIMITERS + " " * bool(_SPACED.match(text)):
        with suppress(csv.Error):
            cuts[mark] = list(
                map(clean, next(csv.reader([text], delimiter=mark, skipinitialspace=mark != " "), []))
            )
    return cuts


def _has_row_names(header: Header, top: Top, lines: list[str]) -> bool:
    """R's write.table gives the column of row numbers no cell in the header."""
    rows = [
        (line, cells) for line, cuts in top[header.line :] if any(cells := cuts.get(header.delimiter, []))
    ]
    numbers = {cells[0] for _, cells in rows if len(cells) == len(header.cells) + 1 and cells[0].isdigit()}
    if len(numbers) < len(rows) or not any(cells[-1] for _, cells in rows):
        return False
    # The extra cell may as well be the last, or come of a stray separator. R quotes it, but no amount.
    if all(lines[at - 1].startswith('"') and lines[at - 1].count('"') < 2 * len(cells) for at, cells in rows):
        return True
    roles = (None,) if header.kind == "wide" else ("value", "budget", "amount")
    amounts = [i for i, role in enumerate(header.roles) if role in roles]

    def words(shift: int) -> int:
        texts = (cells[i + shift] for _, cells in rows for i in amounts)
        return sum(not is_amount(text) for text in texts if text and text not in MISSING)

    return words(1) < words(0)


def read_rows(blocks: Iterator[bytes], name: str, names: Names) -> Grid:
    lines = _decoded(blocks, name)
    first = list(islice(lines, HEADER_WITHIN_LINES))
    top = [(line, _cuts(text)) for line, text in enumerate(first, 1)]
    header = find_header(name, top, names)
    if _has_row_names(header, top, first):
        header = replace(header, cells=["", *header.cells], roles=["row", *header.roles])
    return Grid(
        name, header, _rows(enumerate(chain(first[header.line :], lines), header.line + 1), header, name)
    )
