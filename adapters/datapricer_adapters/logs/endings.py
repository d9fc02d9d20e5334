"""What the name of an output promises. Each check raises `LogError` if something else would be written."""

import os

from .errors import LogError
from .output import Path

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
# Of formats that nothing here writes. An ending that is not listed promises nothing.
_OTHER_TABLES = (".parquet", ".pq", ".feather", ".arrow", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_UNWRITTEN = (*_OTHER_TABLES, ".pdf", ".zip", ".bz2", ".xz", ".zst")


def _ending(out: Path) -> str:
    name = os.fspath(out).lower().removesuffix(".gz")
    _, dot, letters = name.rpartition(".")
    return dot + letters


def delimiter_of(out: Path) -> str | None:
    return _DELIMITERS.get(_ending(out))


def _refuse(out: Path | None, endings: tuple[str, ...], *, written: str, advice: str) -> None:
    if out is not None and _ending(out) in endings:
        raise LogError(f"{os.fspath(out)}: this would be {written}, not {_ending(out)}; {advice}")


def check_json_lines_name(out: Path | None) -> None:
    advice = "end the name in .jsonl or .jsonl.gz. For a table of prices, use `replay --prices FILE.csv`"
    _refuse(out, (*_DELIMITERS, *_UNWRITTEN, ".html"), written="JSON Lines", advice=advice)


def check_allocation_name(out: Path | None) -> None:
    _refuse(out, (*_UNWRITTEN, ".html"), written="JSON Lines", advice="end the name in .csv, .tsv or .jsonl")


def check_report_name(out: Path | None) -> None:
    endings = (*_DELIMITERS, *_UNWRITTEN, ".json", ".jsonl")
    _refuse(out, endings, written="HTML", advice="end the name in .html")


def check_state_name(state: Path | None) -> None:
    """A state file that is there already keeps working, whatever it is called."""
    if state is None or "://" in os.fspath(state) or os.path.exists(state):
        return
    _refuse(state, (*_DELIMITERS, *_UNWRITTEN), written="an SQLite database", advice="end the name in .db")


def is_parquet_name(out: Path) -> bool:
    return os.fspath(out).lower().endswith((".parquet", ".pq"))


def check_sales_name(out: Path) -> None:
    if out != "-" and not delimiter_of(out) and not is_parquet_name(out):
        raise LogError(f"{os.fspath(out)}: the name of a table of sales must end in .csv, .tsv or .parquet")


def check_price_list(out: Path | None, other_out: Path | None) -> None:
    if out is None:
        return
    if out != "-" and not delimiter_of(out):
        raise LogError(f"{out}: a price list's name must end in .csv or .tsv")
    if other_out is not None and os.path.realpath(out) == os.path.realpath(other_out):
        raise LogError(f"{out}: is named for two outputs")
