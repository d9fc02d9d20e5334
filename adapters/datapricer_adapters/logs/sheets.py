"""Tables written for spreadsheets, in which names must stay text."""

import codecs
import csv
import io
import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from decimal import Decimal
from itertools import chain, islice
from typing import NamedTuple

from .endings import delimiter_of
from .errors import LogError
from .output import Path, open_lines, write_lines


class Price(NamedTuple):
    market: str
    dataset: str
    price: Decimal | None
    seq: int = 0  # of two prices for a dataset, the one with the higher counts


_LINES_A_WRITE = 4096
_KEEP_LATEST = """
INSERT INTO prices VALUES (?, ?, ?, ?)
ON CONFLICT (market, dataset) DO UPDATE SET price = excluded.price, seq = excluded.seq
WHERE excluded.seq > seq
"""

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


def sheet_lines(header: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str) -> Iterator[bytes]:
    """Every name in them stays text in a spreadsheet."""
    return chain([delimiter.join(header).encode()], table_lines(rows, delimiter, _CONVERTED))


def _marked_lines(
    out: Path, header: Sequence[str], rows: Iterable[Sequence[object]], *, is_ascii: bool
) -> Iterator[bytes]:
    """Excel needs a byte-order mark to read any other text, and other readers are better off without."""
    lines = sheet_lines(header, rows, delimiter_of(out) or ",")
    mark = b"" if out == "-" or is_ascii else codecs.BOM_UTF8
    return chain([mark + next(lines)], lines)


def write_sheet(
    out: Path, header: Sequence[str], rows: Iterable[Sequence[object]], *, is_ascii: bool
) -> None:
    write_lines(out, _marked_lines(out, header, rows, is_ascii=is_ascii))


class PriceList:
    """Each dataset once, in the order of first mention, with its latest price. It is kept on disk."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("CREATE TABLE prices (market, dataset, seq, price, UNIQUE (market, dataset))")

    def add(self, prices: Iterable[Price]) -> None:
        for market, dataset, price, seq in prices:
            self._database.execute(
                _KEEP_LATEST, (market, dataset, seq, None if price is None else f"{price:f}")
            )

    def rows(self) -> Iterator[Sequence[object]]:
        stored = self._database.execute("SELECT market, dataset, price FROM prices ORDER BY rowid")
        return ((market, dataset, price and Decimal(price)) for market, dataset, price in stored)

    def is_ascii(self) -> bool:
        return all(dataset.isascii() for (dataset,) in self._database.execute("SELECT dataset FROM prices"))


@contextmanager
def open_price_list(out: Path) -> Iterator[PriceList]:
    """It is written as it closes. Only then is it known whether Excel needs a byte-order mark to read it."""
    with open_lines(out) as write, closing(sqlite3.connect("")) as database:
        prices = PriceList(database)
        try:
            yield prices
        except sqlite3.Error as error:
            raise LogError(f"cannot keep the price list in a temporary file: {error}") from None
        finally:
            header = "market", "dataset", "price"
            lines = _marked_lines(out, header, prices.rows(), is_ascii=prices.is_ascii())
            while some := list(islice(lines, _LINES_A_WRITE)):
                write(some)
