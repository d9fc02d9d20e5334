"""What people type into the console's forms. A message begins with the label of the box that it is about."""

from collections.abc import Mapping
from decimal import Decimal
from typing import TypeVar

import msgspec

from datapricer import Rejected

from ...logs.cells import clean
from ...logs.currencies import Currencies
from ...logs.numbers import Numbers
from ..site import Call

T = TypeVar("T")

_LARGEST = 10**12


def body_of(call: Call, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(call.message, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Rejected("malformed", f"this is not what the console sends: {error}") from None


def read_amounts(typed: Mapping[str, str]) -> dict[str, Decimal]:
    """By their labels, as a table's are read. So `1.200` means what the other amounts say it does."""
    cells = {label: clean(text) for label, text in typed.items()}
    numbers, currencies = Numbers("the form", ""), Currencies()
    for cell in cells.values():
        numbers.see(cell, line=0)
    numbers.take_usual_mark()
    amounts = {}
    for label, cell in cells.items():
        try:
            if readings := numbers.readings_in_doubt(cell):
                small, large = sorted(readings, key=Decimal)
                plain = small[:-1] if small.endswith("0") else f"{small}0"  # any but three decimals
                raise ValueError(f"may be {small} or {large}; write {plain} or {large}")
            digits, currency = numbers.read(cell)
            if currency:
                currencies.check("", currency, label)
            amounts[label] = Decimal(digits)
            if not 0 <= amounts[label] <= _LARGEST:
                raise ValueError(f"must be from 0 to {_LARGEST:,}")
        except ValueError as error:
            raise Rejected("invalid", f"{label} {error}") from None
    return amounts
