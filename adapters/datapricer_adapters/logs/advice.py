"""The options to add, for a table whose columns have names of their own."""

import re
import shlex
from collections.abc import Mapping, Sequence

from .cells import fold
from .usual_names import Export, export_roles

# Only ever suggested: a wrong guess would set wrong prices.
_LIKELY = {
    "dataset": "dataset auction lot listing product sku item article asset title page",
    "buyer": "buyer bidder customer client account user who person member company email name",
    "value": "value valuation bid offer wtp estimate amount price",
    "budget": "budget limit funds credit balance allowance money",
    "purchase": "order purchase invoice receipt transaction basket sale payment",
    "amount": "amount paid price total sum cost value",
    "quantity": "quantity qty units count",
    "status": "status",
    "refunded": "refunded refund",
    "list_price": "price cost amount fee",
    "time": "time date when day",
}
# For each of a shop's tables: the roles that it needs, and those that it should be given if it has them.
_ADVISED: dict[Export, tuple[str, str]] = {
    "catalogue": ("dataset list_price", "time"),
    "views": ("dataset", "buyer time"),
    "orders": ("purchase buyer dataset", "amount quantity status refunded time"),
}
_IS, _HAS = "{} ?(id|no|nr|number|name)?", r".*\b{}\b.*"
_MOST_LISTED = 30


def in_words(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(repr(name[:80]) for name in names[:_MOST_LISTED]) + more


def _words(cell: str) -> str:
    return re.sub(r"[\W_]+", " ", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", cell))).strip()


def _guess(role: str, cells: list[str], patterns: Sequence[str] = (_IS, _HAS)) -> str | None:
    plain = {cell: _words(cell) for cell in cells if len(cell) <= 80}
    for pattern in patterns:
        for word in _LIKELY[role].split():
            if found := [cell for cell, name in plain.items() if re.fullmatch(pattern.format(word), name)]:
                return found[0]
    return None


def seems_long(cells: list[str], numeric: list[str]) -> bool:
    """A wide table may well have a column `name`, but not of numbers, nor beside one called `bid`."""
    return bool(_guess("buyer", cells if _guess("value", cells, [_IS]) else numeric, [_IS]))


def _likely_export(cells: list[str], found: set[str | None]) -> Export | None:
    if {"value", "budget"} & found:
        return None
    if "purchase" in found or _guess("purchase", cells, [_IS]) or _guess("quantity", cells, [_IS]):
        return "orders"
    if not _guess("buyer", [cell for cell in cells if fold(cell) != "name"]):
        return "catalogue" if {"dataset", "list_price"} <= {*export_roles("catalogue", cells, {})} else None
    as_views = export_roles("views", cells, {})
    return "views" if all(as_views) and "dataset" in as_views and "time" in as_views else None


def _options(
    needed: Sequence[str], optional: Sequence[str], free: list[str], found: set[str | None]
) -> dict[str, str]:
    """By role."""
    options = {}
    for role in (*needed, *optional):
        guess = None if role in found else _guess(role, free)
        free = [cell for cell in free if cell != guess]
        if guess or (role in needed and role not in found):
            options[role] = f"--column {role}={shlex.quote(guess) if guess else 'NAME'}"
    return options


def advice(
    cells: list[str],
    roles: Sequence[str | None],
    names: Mapping[str, str],
    kind: Export | None = None,
    *,
    wide: bool = True,
) -> str:
    """For a table of that `kind`, if the user has said it. `wide` if it may be that."""
    text = f"the columns are {in_words([cell for cell in cells if cell])}"
    given = {place: names[cell] for place, cell in enumerate(cells) if cell in names}
    export = kind or _likely_export(cells, {*roles, *given.values()})
    if export and not kind and export != "orders":
        return f"{text}. This looks like a shop's {export}, which `datapricer suggest --{export} FILE` reads"
    if export:
        roles = export_roles(export, cells, given, is_sure=bool(kind))
    found = {*roles, *given.values()}
    pairs = zip(cells, roles, strict=True)
    free = [cell for cell, role in pairs if cell and role in (None, "row") and cell not in names]

    of_buyers = "dataset" not in found and not _guess("dataset", free)
    of_buyers &= "budget" in found or bool(_guess("budget", free)) or sum(map(bool, cells)) == 2
    needed, optional = (
        _ADVISED[export] if export else ("buyer budget" if of_buyers else "dataset buyer value", "")
    )
    options = _options(needed.split(), optional.split(), free, found)
    text += "".join(f", and none is {name!r}" for name in names if names[name] in options)
    text += ". If these are orders, say" if export and not kind else ". Say"
    text += f" which is which, as in: {' '.join(options.values())}"
    if wide and not export and not of_buyers and not {"buyer", "value"} & found:
        text += " (only the first, if each buyer has a column of her own)"
    return text
