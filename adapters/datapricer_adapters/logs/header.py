"""Finding a table's header among the titles and notes above it, and what its columns mean."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from .advice import advice
from .cells import Row, fold, respace
from .currencies import split_unit
from .errors import LogError

HEADER_WITHIN_LINES = 50

Kind: TypeAlias = Literal["buyers", "long", "wide", "orders"]
Names: TypeAlias = Mapping[str, str]  # the roles that the user gave, by a column's name
# A file's first lines, each cut at every separator that it might have. That of a file with cells is "".
Top: TypeAlias = list[tuple[int, dict[str, list[str]]]]

NEEDED: dict[Kind, tuple[str, ...]] = {
    "buyers": ("buyer", "budget"),
    "long": ("dataset", "buyer", "value"),
    "wide": ("dataset",),
    "orders": ("purchase", "buyer", "dataset"),
}

_AMOUNTS = {"budget": "budget", "value": "value", "minprice": "min_price", "maxprice": "max_price"}
_NAMES = {"datasetid": "dataset", "buyerid": "buyer", "currencycode": "currency"} | {
    name: name for name in ("dataset", "buyer", "market", "time", "currency")
}
# Only in a table of orders: in a wide one, these may be buyers.
_ORDER_NAMES = dict.fromkeys(("purchase", "purchaseid", "order", "orderid"), "purchase")
# What R, pandas and database tools call a leading column of row numbers.
_ROW_NUMBERS = re.compile(
    r"unnamed: \d+(\.\d+)?|\.\.\.\d|x(\.?\d)?|v1|#|n[or]\.?|id|index|level_0|"
    r"row[ ._]?(names?|id|num(ber)?|no)?"
)
_MAYBE_BUYERS = ("row", "currency")


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    roles: list[str | None]
    kind: Kind
    named: frozenset[str]  # those of the user's names that it has


class Grid(NamedTuple):
    """A table, whatever held it."""

    name: str
    header: Header
    rows: Iterator[Row]
    parts: Sequence[tuple[int, str]] = ()  # if it lies in files: the rows before each, and its name


def role_of(cell: str, *, of_orders: bool = False) -> str | None:
    name = respace(cell[:100])  # some currencies count only in capitals
    names, amounts = (_NAMES | _ORDER_NAMES, {"amount": "amount"}) if of_orders else (_NAMES, _AMOUNTS)
    whole, bare = (re.sub(r"[\W_]", "", part.casefold()) for part in (name, split_unit(name)[0]))
    return names.get(whole) or amounts.get(bare)


def _places(name: str, cells: list[str]) -> list[int]:
    """Of the columns that fit a name best. No name at all is the first column, if that has none."""
    if not name:
        return [0] if cells[:1] == [""] else []
    for plain in (str, fold, lambda cell: fold(split_unit(cell)[0])):
        wanted = name if plain is str else fold(name)
        if places := [i for i, cell in enumerate(cells) if plain(cell) == wanted]:
            return places
    return []


def _roles(cells: list[str], given: dict[int, str], *, of_orders: bool = False) -> list[str | None]:
    roles, taken = [role_of(cell, of_orders=of_orders) for cell in cells], set(given.values())
    roles = [given.get(i) or (None if role in taken else role) for i, role in enumerate(roles)]
    for i, cell in enumerate(cells):
        if roles[i] or (cell and not _ROW_NUMBERS.fullmatch(fold(cell))):
            break
        roles[i] = "row"
    return roles


def as_header(cells: list[str], names: Names, line: int = 0, delimiter: str = "") -> Header | None:
    places = {name: found for name in names if (found := _places(name, cells))}
    given = {i: names[name] for name, found in places.items() for i in found}
    roles = _roles(cells, given)
    if sum(map(bool, cells)) + ("" in places) < 2 or not {"dataset", "buyer"} & {*roles}:
        return None
    kind: Kind
    may_be_orders = (
        "buyer" in roles and "value" not in roles and ("dataset" in roles or "budget" not in roles)
    )
    if may_be_orders and "purchase" in (as_orders := _roles(cells, given, of_orders=True)):
        roles, kind = as_orders, "orders"
    elif "dataset" in roles:
        kind = "long" if {"buyer", "value"} & {*roles} else "wide"
    else:
        kind = "long" if "value" in roles and "budget" not in roles else "buyers"
    return Header(line, delimiter, cells, roles, kind, frozenset(places))


def fault(header: Header, names: Names) -> str | None:
    cells, roles = header.cells, header.roles
    if missing := [role for role in NEEDED[header.kind] if role not in roles]:
        return f"the header has no {missing[0]!r} column; {advice(cells, roles, names)}"
    others = [cell for cell, role in zip(cells, roles, strict=True) if cell and not role]
    if others and header.kind == "orders" and "amount" not in roles:
        # Booking the price in place of what was paid could not be undone.
        return (
            f"the header has no 'amount' column; rename {others[0][:80]!r} or give --column amount=NAME "
            "if it is that, or else remove it"
        )
    seen = set()
    for cell, role in zip(cells, roles, strict=True):
        if column := (role not in _MAYBE_BUYERS and role) or (header.kind == "wide" and cell):
            if column in seen:
                return f"the header has two {column!r} columns"
            seen.add(column)
    return None


def _below(top: Top, line: int, delimiter: str) -> list[str]:
    return next((cells for at, cuts in top if at > line and any(cells := cuts.get(delimiter, []))), [])


def best_header(top: Top, names: Names) -> Header | None:
    def merit(header: Header) -> tuple[bool, ...]:
        """A note such as `Dataset,Weather` looks like a wide header, but no row that fits it follows."""
        cells = _below(top, header.line, header.delimiter)
        is_row = "dataset" not in _roles(
            cells, {i: names[name] for name in names if name for i in _places(name, cells)}
        )
        return fault(header, names) is None, header.kind != "wide", is_row, len(cells) == len(header.cells)

    found = (as_header(cells, names, line, mark) for line, cuts in top for mark, cells in cuts.items())
    return max(filter(None, found), key=merit, default=None)


def find_header(name: str, top: Top, names: Names) -> Header:
    """Raises `LogError`, with the options to give, if there is no sound one."""
    if header := best_header(top, names):
        if problem := fault(header, names):
            raise LogError(f"{name}:{header.line}: {problem}")
        return header

    def merit(line: int, mark: str, cells: list[str]) -> tuple[bool, int]:
        words = sum(any(map(str.isalpha, cell)) for cell in cells)
        return words > 1 and len(_below(top, line, mark)) - len(cells) in (0, 1), words

    rows = (
        (line, mark, cells) for line, cuts in top for mark, cells in cuts.items() if sum(map(bool, cells)) > 1
    )
    if row := max(rows, key=lambda row: merit(*row), default=None):
        line, mark, cells = row
        problem = "is neither JSON nor a table with a known header" if mark else "no header is recognised"
        raise LogError(f"{name}:{line}: {problem}; {advice(cells, _roles(cells, {}), names)}")
    raise LogError(
        f"{name}: is neither JSON nor a table with a header in its first {HEADER_WITHIN_LINES} lines"
    )
