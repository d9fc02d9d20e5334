"""Separated text some thousands of lines at a time. Most such pages can be cut into columns at once."""

import csv
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from datapricer import MAX_EVENT_BYTES

from .blocks import Block, cleaned, has_empty_row
from .encoding import code_pages_for
from .errors import LogError
from .lines import whole_lines

Line: TypeAlias = tuple[int, str]  # after its number

_PAGE_BYTES = 2**16  # so that a page's cells stay in the CPU's cache


class Page(NamedTuple):
    first: int  # the number of its first line
    text: str  # with no line break at its end

    def lines(self) -> Iterator[Line]:
        return enumerate(self.text.split("\n"), self.first)


def _unreadable(line: bytes) -> str | None:
    try:
        line.decode()
    except UnicodeDecodeError as error:
        if b"\0\0\0" in line:
            return "is not text, but of a binary format that is not read; save the table as CSV or Parquet"
        code_pages = code_pages_for(line[max(error.start - 200, 0) : error.start + 200])
        guess = " or ".join([*code_pages, "cp1252"])
        return (
            "is not UTF-8, and its encoding is not clear; "
            f"save the file as UTF-8, or give --encoding (perhaps {guess})"
        )
    return None


def _page(first: int, data: bytes, name: str) -> Page:
    """A line that cannot be read stops the table: it may hold a value of any dataset."""
    try:
        return Page(first, data.decode())
    except UnicodeDecodeError:
        for number, line in enumerate(data.split(b"\n"), first):
            if cause := _unreadable(line):
                raise LogError(f"{name}:{number}: {cause}") from None
        raise


def read_pages(blocks: Iterator[bytes], name: str) -> Iterator[Page]:
    number = 1
    for first, further in whole_lines(blocks):
        if first is None:
            raise LogError(f"{name}:{number}: the line is longer than {MAX_EVENT_BYTES >> 20} MiB")
        data, start = b"\n".join([first, further]), 0
        while start < len(data):
            end = data.index(b"\n", min(start + _PAGE_BYTES, len(data) - 1))
            yield _page(number, data[start:end], name)
            number += data.count(b"\n", start, end) + 1
            start = end + 1


def _unquoted_columns(text: str, delimiter: str, width: int) -> list[Sequence[str]] | None:
    # Each line break becomes a cell of its own, and these then show whether all rows have that width.
    cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
    breaks = text.count("\n")
    step = width + 1
    if len(cells) != breaks * step + width or cells[width::step].count("\n") != breaks:
        return None
    return [cells[place::step] for place in range(width)]


def _quoted_columns(text: str, delimiter: str, width: int) -> list[Sequence[str]] | None:
    lines = text.split("\n")
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=True))
    except csv.Error:
        return None
    if len(rows) != len(lines) or set(map(len, rows)) != {width}:
        return None
    return list(zip(*rows, strict=True))


def as_block(page: Page, delimiter: str, width: int) -> Block | None:
    """None unless each line is one row of that width, and holds nothing that a `Splitter` would mend."""
    text = page.text
    if "---" in text or '="' in text or (width == 1 and " row" in text):
        return None
    cut = _quoted_columns if '"' in text else _unquoted_columns
    columns = cut(text, delimiter, width)
    if columns is None:
        return None
    columns = list(map(cleaned, columns))
    if has_empty_row(columns):
        return None
    return Block(range(page.first, page.first + len(columns[0])), [*columns])
