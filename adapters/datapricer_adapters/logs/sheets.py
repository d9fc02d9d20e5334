"""Tables written for spreadsheets, in which names must stay text."""

import codecs
import csv
import io
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from typing import TypeAlias

from .endings import delimiter_of
from .output import Path, open_lines
from .records import CHUNK_BYTES

Price: TypeAlias = tuple[str, str, Decimal | None]  # after its market and dataset

_FORMULA = re.compile(r"[-=+@\t\r\n']")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t?ember|ober)?"
_DAY = "(mon|tue|wed|thu|fri|sat|sun)((s|nes|rs|ur)?day)?"
# And what it would turn into something else: a number that does not print as it was, a date, a truth value.
_CONVERTED = re.compile(
    rf"\s*(?:{_FORMULA.pattern}|[\uff1d\uff0b\uff0d\uff20]|#[A-Z/0]+[!?]?$|(true|false)\s*$"
    rf"|(?![1-9][0-9]{{0,10}}\Z|0\Z)(?=\D*\d)([\W\d]|(?<=[\d.])[et](?=[-+\d])|{_MONTH}|{_DAY}|"
    r"(?<=[\d ])[ap]m$)++$)",
    re.IGNORECASE,
)


def table_lines(
    rows: Iterable[Sequence[object]], delimiter: str, unsafe: re.Pattern[str] = _FORMULA
) -> Iterator[bytes]:
    """A spreadsheet would run a name such as =1+1, unless an apostrophe comes first."""
    line = io.StringIO()
    # One set to part cells at semicolons too must not find a formula after one.
    writer = csv.writer(line, delimiter=delimiter, lineterminator=";\t\r\n")
    for row in rows:
        line.seek(0)
        line.truncate()
        writer.writerow(
            f"{cell:f}"
            if isinstance(cell, Decimal)
            else f"'{cell}"
            if isinstance(cell, str) and unsafe.match(cell)
            else cell
            for cell in row
        )
        yield line.getvalue().removesuffix(";\t\r\n").encode()


@contextmanager
def open_price_list(out: Path) -> Iterator[Callable[[Iterable[Price]], None]]:
    """It is written as it closes. Only then is it known whether Excel needs a byte-order mark to read it."""
    delimiter, plain = delimiter_of(out) or ",", True
    with open_lines(out) as write, tempfile.TemporaryFile() as spool:

        def add(prices: Iterable[Price]) -> None:
            nonlocal plain
            for line in table_lines(prices, delimiter, _CONVERTED):
                plain &= line.isascii()
                spool.write(line + b"\n")

        try:
            yield add
        finally:
            mark = b"" if plain or out == "-" else codecs.BOM_UTF8
            write([mark + delimiter.join(("market", "dataset", "price")).encode()])
            spool.seek(0)
            while lines := spool.readlines(CHUNK_BYTES):
                write([line[:-1] for line in lines])
