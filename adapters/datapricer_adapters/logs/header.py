"""Finding a table's header among the titles and notes above it, and what its columns mean."""

import csv
import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from .numbers import CURRENCY

HEADER_WITHIN_LINES = 50

_DELIMITERS = ",;\t|"
# Only a currency: a column in thousands or in cents must not pass for one in whole units.
_UNIT = re.compile(rf"(?:\s*[(\[]\s*|[ _]+)(?:in )?({CURRENCY})\s*[)\]]?$", re.IGNORECASE)
_AMOUNTS = {"budget": "budget", "value": "value", "minprice": "min_price", "maxprice": "max_price"}
_NAMES = {"datasetid": "dataset", "buyerid": "buyer"} | {
    name: name for name in ("dataset", "buyer", "market", "time")
}
# Only in a table of orders: in a wide one, these may be buyers.
_ORDER_NAMES = dict.fromkeys(("purchase", "purchaseid", "order", "orderid"), "purchase")
_NEEDED = {
    "buyers": ("buyer", "budget"),
    "long": ("dataset", "buyer", "value"),
    "wide": ("dataset",),
    "orders": ("purchase", "buyer", "dataset"),
}


def clean(cell: str) -> str:
    """A cell without the differences that nobody can see."""
    if cell.isascii():
        return cell.strip(" \t\r\n\0")
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").replace("\ufeff", "").strip().strip("\0")


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(cell: str) -> str:
    return _UNIT.sub("", cell[:300])


def role_of(cell: str, *, of_orders: bool = False) -> str | None:
    name = fold(cell[:100])
    names, amounts = (_NAMES | _ORDER_NAMES, {"amount": "amount"}) if of_orders else (_NAMES, _AMOUNTS)
    return names.get(re.sub(r"[\W_]", "", name)) or amounts.get(re.sub(r"[\W_]", "", without_unit(name)))


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    roles: list[str | None]
    kind: Literal["buyers", "long", "wide", "orders"]

    @property
    def currency(self) -> str | None:
        units = (
            _UNIT.search(cell)
            for cell, role in zip(self.cells, self.roles, strict=True)
            if role in (*_AMOUNTS.values(), "amount")
        )
        return next((unit[1].upper() if len(unit[1]) == 3 else unit[1] for unit in units if unit), None)


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        return [clean(cell) for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return []


def _as_header(text: str, line: int, delimiter: str) -> Header | None:
    cells = _cells(text, delimiter)
    roles = [role_of(cell) for cell in cells]
    if "buyer" in roles and "value" not in roles and ("dataset" in roles or "budget" not in roles):
        as_orders = [role_of(cell, of_orders=True) for cell in cells]
        if "purchase" in as_orders:
            return Header(line, delimiter, cells, as_orders, "orders")
    if "dataset" in roles and sum(map(bool, cells)) > 1:
        return Header(
            line, delimiter, cells, roles, "long" if "buyer" in roles or "value" in roles else "wide"
        )
    if "buyer" in roles and sum(map(bool, cells)) > 1:
        return Header(
            line, delimiter, cells, roles, "long" if "value" in roles and "budget" not in roles else "buyers"
        )
    return None


def fault(header: Header) -> str | None:
    for needed in _NEEDED[header.kind]:
        if needed not in header.roles:
            return f"the header has no {needed!r} column"
    others = [cell for cell, role in zip(header.cells, header.roles, strict=True) if cell and not role]
    if others and header.kind == "orders" and "amount" not in header.roles:
        # Booking the price in place of what was paid could not be undone.
        return (
            f"the header has no 'amount' column; rename {others[0][:80]!r} if it is that, or else remove it"
        )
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

    def merit(header: Header) -> tuple[bool, ...]:
        """A note such as `Dataset,Weather` looks like a wide header, but no row that fits it follows."""
        below = next((text for text in lines[header.line :] if text.strip(f" {header.delimiter}")), "")
        cells = _cells(below, header.delimiter)
        is_row = "dataset" not in map(role_of, cells)
        return fault(header) is None, header.kind != "wide", is_row, len(cells) == len(header.cells)

    return max(found, key=merit, default=None)
