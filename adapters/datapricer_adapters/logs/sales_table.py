"""A state's payments as one flat table, for a notebook or an accountant."""

import os
from collections.abc import Iterable, Iterator
from datetime import date, datetime
from itertools import islice
from typing import TYPE_CHECKING, Any

from datapricer.events import to_decimal

from ..exact import exact_json
from .dates import Dates
from .endings import is_parquet_name
from .errors import LogError, need
from .output import Path
from .sheets import write_sheet
from .spool import Spool

if TYPE_CHECKING:
    from datapricer.sales import Payment

_COLUMNS = "date", "time", "market", "seq", "type", "id", "purchase", "buyer", "dataset", "amount"
_ROWS_A_BLOCK = 2**14


def _as_text(given: object) -> str:
    """An event's time may be anything."""
    return given if isinstance(given, str) else "" if given is None else exact_json(given).decode()


class _Sales:
    """They are put aside, since the last date may show what the first meant."""

    def __init__(self, payments: Iterable["Payment"], name: str) -> None:
        self.is_ascii = True
        self._dates: Dates | None = Dates(name)
        self._kept = Spool().keep(name, self._blocks(iter(payments)))
        try:
            self._dates.settle(None)
        except LogError:
            self._dates = None

    def _blocks(self, payments: Iterator["Payment"]) -> Iterator[list[tuple[Any, ...]]]:
        assert self._dates
        while some := list(islice(payments, _ROWS_A_BLOCK)):
            rows = []
            for each in some:
                time = _as_text(each.time)
                self._dates.see(time, each.seq)
                self.is_ascii &= f"{time}{each.id}{each.buyer}{each.dataset}".isascii()
                names = each.type, each.id, each.purchase, each.buyer, each.dataset
                rows.append((time, each.market, each.seq, *names, each.amount_micros))
            yield rows

    def _when(self, text: str) -> date | None:
        try:
            return self._dates.read(text) if self._dates else datetime.fromisoformat(text)
        except ValueError:
            return None

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """A time that is no date stays as it was given."""
        for text, *fields, micros in self._kept:
            when = self._when(text)
            day = when.date() if isinstance(when, datetime) else when
            yield day, when or text or None, *fields, to_decimal(micros)


def _write_parquet(out: Path, rows: Iterator[tuple[Any, ...]]) -> None:
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    kinds = {"date": pyarrow.date32(), "seq": pyarrow.int64(), "amount": pyarrow.decimal128(19, 6)}
    schema = pyarrow.schema([(name, kinds.get(name, pyarrow.string())) for name in _COLUMNS])
    try:
        with open(out, "wb") as file, ParquetWriter(file, schema) as writer:
            while some := list(islice(rows, _ROWS_A_BLOCK)):
                columns = dict(zip(_COLUMNS, zip(*some, strict=True), strict=True))
                times = [None if when is None else str(when) for when in columns["time"]]
                writer.write_table(pyarrow.table(columns | {"time": times}, schema))
    except OSError as error:
        raise LogError(f"{os.fspath(out)}: cannot write: {error.strerror or error}") from None


def write_sales(out: Path, payments: Iterable["Payment"]) -> None:
    name = os.fspath(out)
    if is_parquet_name(out):
        need("pyarrow", name, "a Parquet file")
    sales = _Sales(payments, name)
    if is_parquet_name(out):
        _write_parquet(out, sales.rows())
    else:
        write_sheet(out, _COLUMNS, sales.rows(), is_ascii=sales.is_ascii)
