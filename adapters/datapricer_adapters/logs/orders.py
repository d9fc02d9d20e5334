"""The columns with no role that can still show that an order must not be booked as it stands."""

import re

from .cells import fold
from .currencies import split_unit
from .header import Header, role_of

_MENTIONS_AMOUNT = re.compile("amm?ount|amt", re.IGNORECASE)


def _unknown(header: Header) -> dict[int, str]:
    if header.kind != "orders":
        return {}
    return {i: cell for i, cell in enumerate(header.cells) if not header.roles[i]}


def other_amounts(header: Header) -> dict[int, str]:
    """Their names by their places. A column that `--column` replaced is not among them."""
    return {
        i: split_unit(cell)[0]
        for i, cell in _unknown(header).items()
        if _MENTIONS_AMOUNT.search(cell) and role_of(cell, of_orders=True) != "amount"
    }


def type_columns(header: Header) -> list[int]:
    return [i for i, cell in _unknown(header).items() if fold(cell) == "type"]
