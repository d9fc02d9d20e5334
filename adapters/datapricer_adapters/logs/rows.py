"""A table's header and rows, each row with the line that it starts on."""

import csv
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

from datapricer import MAX_EVENT_BYTES

from .encoding import code_pages_for
from .errors import LogError
from .header import HEADER_WITHIN_LINES, Header, clean, fault, find_header
from .lines import split_lines

_LONGEST_QUOTE_LINES = 100


class OpenQuote(list[str]):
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


def _rows(lines: Iterator[tuple[int, str]], header: Header, name: str) -> Iterator[tuple[int, list[str]]]:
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
            cells = text.split(delimiter)
        else:
            taken, ran_out = [], False
            try:
                cells = next(csv.reader(continued(text), delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise LogError(f"{name}:{number}: {error}") from None
            # A stray quote runs on to the end, or to the next one, and swallows what looks like rows.
            if ran_out or any(more.count(delimiter) >= len(header.cells) - 1 for _, more in taken):
                again.extendleft(reversed(taken))
                yield number, OpenQuote(clean(cell).strip('"') for cell in text.split(delimiter))
                continue
        if any(cells := [clean(cell) for cell in cells]):
            yield number, cells


def read_rows(blocks: Iterator[bytes], name: str) -> tuple[Header, Iterator[tuple[int, list[str]]]]:
    lines = _decoded(blocks, name)
    top = list(islice(lines, HEADER_WITHIN_LINES))
    header = find_header(top)
    if header is None:
        raise LogError(
            f"{name}: is neither JSON nor a table with a header in its first {HEADER_WITHIN_LINES} lines: "
            "buyer,budget or dataset,buyer,value or dataset and a column for each buyer "
            "or purchase,buyer,dataset,amount"
        )
    if problem := fault(header):
        raise LogError(f"{name}:{header.line}: {problem}")
    return header, _rows(enumerate(chain(top[header.line :], lines), header.line + 1), header, name)
