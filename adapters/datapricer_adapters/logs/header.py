"""Finding a table's header among the titles and notes above it, and what its columns mean."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from .advice import advice
from .blocks import Block
from .cells import Cell, Row, fold, respace
from .currencies import split_unit
from .errors import LogError
from .quoting import OpenQuote
from .usual_names import Export, export_roles

HEADER_WITHIN_LINES = 50

Kind: TypeAlias = Literal["buyers", "long", "wide"] | Export
# A file's first lines, each cut at every separator that it might have. That of a file with cells is "".
Top: TypeAlias = list[tuple[int, dict[str, list[str]]]]

NEEDED: dict[Kind, tuple[str, ...]] = {
    "buyers": ("buyer", "budget"),
    "long": ("dataset", "buyer", "value"),
    "wide": ("dataset",),
    "orders": ("purchase", "buyer", "dataset"),
    "catalogue": ("dataset", "list_price"),
    "views": ("dataset",),
}
NAMING = ("dataset", "other_dataset", "buyer", "other_buyer", "purchase")  # the roles whose cells are ids

_AMOUNTS = {"budget": "budget", "value": "value", "minprice": "min_price", "maxprice": "max_price"}
_NAMES = {"datasetid": "dataset", "buyerid": "buyer", "currencycode": "currency"} | {
    name: name for name in ("dataset", "buyer", "market", "time", "currency")
}
# What R, pandas and database tools call a leading column of row numbers.
_ROW_NUMBERS = re.compile(
    r"unnamed: \d+(\.\d+)?|\.\.\.\d|x(\.?\d)?|v1|#|n[or]\.?|id|index|level_0|"
    r"row[ ._]?(names?|id|num(ber)?|no)?"
)
_REPEATABLE = ("row", "currency", "tag", "variant", "other_dataset", "other_buyer")


class Names(dict[str, str]):
    """The roles that the user gave, by a column's name, and the `kind` of table if she has said that."""

    kind: Export | None = None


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
    rows: Iterator[Row | Block]
    parts: Sequence[tuple[int, str]] = ()  # if it lies in files: the rows before each, and its name


def _role_of(cell: str) -> str | None:
    name = respace(cell[:100])  # some currencies count only in capitals
    whole, bare = (re.sub(r"[\W_]", "", part.casefold()) for part in (name, split_unit(name)[0]))
    return _NAMES.get(whole) or _AMOUNTS.get(bare)


def _places(name: str, cells: list[str]) -> list[int]:
    """Of the columns that fit a name best. No name at all is the first column, if that has none."""
    if not name:
        return [0] if cells[:1] == [""] else []
    for plain in (str, fold, lambda cell: fold(split_unit(cell)[0])):
        wanted = name if plain is str else fold(name)
        if places := [i for i, cell in enumerate(cells) if plain(cell) == wanted]:
            return places
    return []


def _with_row_numbers(cells: list[str], roles: list[str | None]) -> list[str | None]:
    for i, cell in enumerate(cells):
        if roles[i] or (cell and not _ROW_NUMBERS.fullmatch(fold(cell))):
            break
        roles[i] = "row"
    return roles


def _roles(cells: list[str], given: dict[int, str]) -> list[str | None]:
    roles, taken = list(map(_role_of, cells)), set(given.values())
    roles = [given.get(i) or (None if role in taken else role) for i, role in enumerate(roles)]
    return _with_row_numbers(cells, roles)


def _kind_and_roles(cells: list[str], given: dict[int, str]) -> tuple[Kind, list[str | None]] | None:
    """Of a table whose kind nobody has said."""
    roles = _roles(cells, given)
    if "value" not in roles:
        as_orders = _with_row_numbers(cells, export_roles("orders", cells, given))
        lacks_dataset_at_most = "buyer" in roles and "budget" not in roles and "purchase" in as_orders
        if lacks_dataset_at_most or set(NEEDED["orders"]) <= set(as_orders):
            is_of_buyers = "budget" in roles and "buyer" in roles and "dataset" not in roles
            if not is_of_buyers:
                return "orders", as_orders
    if "dataset" in roles:
        return "long" if {"buyer", "value"} & {*roles} else "wide", roles
    if "buyer" in roles:
        return "long" if "value" in roles and "budget" not in roles else "buyers", roles
    return None


def as_header(cells: list[str], names: Names, line: int = 0, delimiter: str = "") -> Header | None:
    places = {name: found for name in names if (found := _places(name, cells))}
    given = {i: names[name] for name, found in places.items() for i in found}
    if sum(map(bool, cells)) + ("" in places) < (1 if names.kind == "views" else 2):
        return None
    if names.kind:
        roles = _with_row_numbers(cells, export_roles(names.kind, cells, given, is_sure=True))
        if set(NEEDED[names.kind]).isdisjoint(roles):
            return None
        return Header(line, delimiter, cells, roles, names.kind, frozenset(places))
    if reading := _kind_and_roles(cells, given):
        kind, roles = reading
        return Header(line, delimiter, cells, roles, kind, frozenset(places))
    return None


def _other_export(header: Header) -> Export | None:
    """Any of a shop's tables names datasets, and orders have prices too. So each could pass for another."""
    if header.kind not in ("catalogue", "views") or header.named:
        return None
    if {*NEEDED["orders"], "amount"} <= set(export_roles("orders", header.cells, {})):
        return "orders"
    if header.kind == "catalogue":
        return "views" if "buyer" in export_roles("views", header.cells, {}) else None
    has_prices = "list_price" in export_roles("catalogue", header.cells, {})
    return "catalogue" if has_prices and not {"buyer", "time", "quantity"} & {*header.roles} else None


def fault(header: Header, names: Names) -> str | None:
    cells, roles = header.cells, header.roles
    if other := _other_export(header):
        return f"this looks like a table for --{other}; if it is not, name its columns with --column"
    if missing := [role for role in NEEDED[header.kind] if role not in roles]:
        return f"the header has no {missing[0]!r} column; {advice(cells, roles, names, names.kind)}"
    others = [cell for cell, role in zip(cells, roles, strict=True) if cell and not role]
    if others and header.kind == "orders" and "amount" not in roles:
        # Booking the price in place of what was paid could not be undone.
        return (
            f"the header has no 'amount' column; rename {others[0][:80]!r} or give --column amount=NAME "
            "if it is that, or else remove it"
        )
    seen = set()
    for cell, role in zip(cells, roles, strict=True):
        if column := (role not in _REPEATABLE and role) or (header.kind == "wide" and cell):
            if column in seen:
                return f"the header has two {column!r} columns"
            seen.add(column)
    return None


def misshapen(header: Header, cells: list[Cell], *, width: int, last_used: int) -> str | None:
    """What is wrong with a row, where the header names `width` columns, and none after `last_used` counts."""
    if isinstance(cells, OpenQuote):
        return "a quotation mark is never closed"
    # Even an empty cell too many: it may be the last column, pushed out by a stray separator.
    spilled = any(cells[width:]) or len(cells) > len(header.cells)
    if spilled or len(cells) <= last_used:
        hint = (
            f"; a cell with {header.delimiter!r} in it needs quotes" if spilled and header.delimiter else ""
        )
        return f"the row has {len(cells)} cells, but the header has {width}{hint}"
    return None


def _below(top: Top, line: int, delimiter: str) -> list[str]:
    return next((cells for at, cuts in top if at > line and any(cells := cuts.get(delimiter, []))), [])


def best_header(top: Top, names: Names) -> Header | None:
    def merit(header: Header) -> tuple[int, ...]:
        """A note such as `Dataset,Weather` looks like a wide header, but no row that fits it follows."""
        cells = _below(top, header.line, header.delimiter)
        is_row = "dataset" not in _roles(
            cells, {i: names[name] for name in names if name for i in _places(name, cells)}
        )
        fits = len(cells) == len(header.cells)
        known = sum(map(bool, header.roles)) if names.kind else 0
        return fault(header, names) is None, header.kind != "wide", is_row, fits, known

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
        raise LogError(f"{name}:{line}: {problem}; {advice(cells, _roles(cells, {}), names, names.kind)}")
    raise LogError(
        f"{name}: is neither JSON nor a table with a header in its first {HEADER_WITHIN_LINES} lines"
    )
