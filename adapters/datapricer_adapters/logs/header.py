"""Finding a table's header among the titles and notes above it, and what its columns mean."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

HEADER_WITHIN_LINES = 50

_DELIMITERS = ",;\t|"
_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[ _]+(in )?(usd|eur|gbp|chf|jpy)$")
_AMOUNTS = {"budget": "budget", "value": "value", "minprice": "min_price", "maxprice": "max_price"}
_NAMES = {"datasetid": "dataset", "buyerid": "buyer"} | {
    name: name for name in ("dataset", "buyer", "market", "time")
}


def clean(cell: str) -> str:
    """A cell without the differences that nobody can see."""
    if cell.isascii():
        return cell.strip(" \t\r\n\0")
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\ufeff", "").strip().strip("\0")


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _role(cell: str) -> str | None:
    name = fold(cell[:100])
    return _NAMES.get(re.sub(r"[\W_]", "", name)) or _AMOUNTS.get(re.sub(r"[\W_]", "", _UNIT.sub("", name)))


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    roles: list[str | None]
    kind: Literal["buyers", "long", "wide"]

    def rank(self) -> tuple[bool, int]:
        """A note such as `Dataset,Weather` looks like a wide header, but the real one is better."""
        return self.kind != "wide", sum(map(bool, self.cells))


def _as_header(text: str, line: int, delimiter: str) -> Header | None:
    try:
        cells = [clean(cell) for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return None
    roles = [_role(cell) for cell in cells]
    if "dataset" in roles and sum(map(bool, cells)) > 1:
        return Header(
            line, delimiter, cells, roles, "long" if "buyer" in roles or "value" in roles else "wide"
        )
    if "buyer" in roles and sum(map(bool, cells)) > 1:
        return Header(
            line, delimiter, cells, roles, "long" if "value" in roles and "budget" not in roles else "buyers"
        )
    return None


def _needed(header: Header) -> tuple[str, ...]:
    return {"buyers": ("buyer", "budget"), "long": ("dataset", "buyer", "value"), "wide": ("dataset",)}[
        header.kind
    ]


def fault(header: Header) -> str | None:
    for needed in _needed(header):
        if needed not in header.roles:
            return f"the header has no {needed!r} column"
    seen = set()
    for cell, role in zip(header.cells, header.roles, strict=True):
        if column := role or (cell if header.kind == "wide" else None):
            if column in seen:
                return f"the header has two {column!r} columns"
            seen.add(column)
    return None


def find_header(lines: list[str]) -> Header | None:
    found: list[Header] = []
    for line, text in enumerate(lines, 1):
        if text.strip() and not text.lstrip().startswith("{"):
            found += filter(None, (_as_header(text, line, mark) for mark in _DELIMITERS if mark in text))
    return max(found, key=lambda header: (fault(header) is None, header.rank()), default=None)
