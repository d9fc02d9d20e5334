"""What the names of a table's columns say about its orders."""

import re
from typing import Literal, TypeAlias

from .currencies import split_unit
from .header import Header
from .usual_names import plain_name

Scope: TypeAlias = Literal["unit", "line", "order"]

_MENTIONS_AMOUNT = re.compile("amm?ount|amt", re.IGNORECASE)


def name_of(header: Header, role: str) -> str:
    """Only its letters and digits. It is empty if no column has that role."""
    return plain_name(header.cells[header.roles.index(role)]) if role in header.roles else ""


def other_amounts(header: Header) -> dict[int, str]:
    """By place, the columns with no role that may say what was paid. None is one that `--column` replaced."""
    if header.kind != "orders":
        return {}
    return {
        i: split_unit(cell)[0]
        for i, cell in enumerate(header.cells)
        if not header.roles[i] and _MENTIONS_AMOUNT.search(cell) and plain_name(cell) != "amount"
    }


def scope_of_amount(header: Header) -> Scope | None:
    """What its amounts are paid for, if their column's name says."""
    name = name_of(header, "amount")
    if re.search("order|grand", name):
        return "order"
    if re.search("total|paid|net|revenue|sales|sum", name):
        return "line"
    return "unit" if re.search("unit|each|item(price|cost)", name) else None


def scope_of_refund(header: Header) -> Scope | None:
    name = name_of(header, "refunded")
    if re.search("item|line", name):
        return "line"
    is_of_order = re.search("order|total", name) or name_of(header, "amount").startswith("lineitem")
    return "order" if is_of_order else None
