"""The options to add, for a table whose columns have names of their own."""

import re
import shlex
from collections.abc import Mapping, Sequence

from .cells import fold

# Only ever suggested: a wrong guess would set wrong prices.
_LIKELY = {
    "dataset": "dataset auction lot listing product sku item asset title",
    "buyer": "buyer bidder customer client account user who person member company name",
    "value": "value valuation bid offer wtp estimate amount price",
    "budget": "budget limit funds credit balance allowance money",
}
_IS, _HAS = "{} ?(id|no|nr|number|name)?", r".*\b{}\b.*"
_MOST_LISTED = 30


def in_words(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(repr(name[:80]) for name in names[:_MOST_LISTED]) + more


def _guess(role: str, cells: list[str], patterns: Sequence[str] = (_IS, _HAS)) -> str | None:
    plain = {cell: re.sub(r"[\W_]+", " ", fold(cell)).strip() for cell in cells if len(cell) <= 80}
    for pattern in patterns:
        for word in _LIKELY[role].split():
            if found := [cell for cell, name in plain.items() if re.fullmatch(pattern.format(word), name)]:
                return found[0]
    return None


def seems_long(cells: list[str], numeric: list[str]) -> bool:
    """A wide table may well have a column `name`, but not of numbers, nor beside one called `bid`."""
    return bool(_guess("buyer", cells if _guess("value", cells, [_IS]) else numeric, [_IS]))


def advice(
    cells: list[str], roles: Sequence[str | None], names: Mapping[str, str], *, wide: bool = True
) -> str:
    """`wide` if it may be that."""
    free = [
        cell
        for cell, role in zip(cells, roles, strict=True)
        if cell and role in (None, "row") and cell not in names
    ]
    found = {*roles, *(role for name, role in names.items() if name in cells)}
    of_buyers = "dataset" not in found and not _guess("dataset", free)
    of_buyers &= "budget" in found or bool(_guess("budget", free)) or sum(map(bool, cells)) == 2
    options, absent = [], ""
    for role in ("buyer", "budget") if of_buyers else ("dataset", "buyer", "value"):
        if role not in found:
            guess = _guess(role, free)
            free = [cell for cell in free if cell != guess]
            options.append(f"--column {role}={shlex.quote(guess) if guess else 'NAME'}")
            absent += "".join(f", and none is {name!r}" for name in names if names[name] == role)
    text = f"the columns are {in_words([cell for cell in cells if cell])}{absent}. "
    text += f"Say which is which, as in: {' '.join(options)}"
    if wide and not of_buyers and not {"buyer", "value"} & found:
        text += " (only the first, if each buyer has a column of her own)"
    return text
