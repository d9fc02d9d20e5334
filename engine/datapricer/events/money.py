"""Money is whole millionths of the currency unit, "micros".

No message here repeats a number: rejections reach people who may not see values or budgets.
"""

import math
import re
from collections.abc import Mapping
from decimal import ROUND_HALF_EVEN, Context, Decimal, InvalidOperation
from typing import TYPE_CHECKING, TypeVar

import orjson

from ..kernel import FLOAT_ERROR
from .errors import Rejected
from .limits import MAX_AMOUNT, MAX_AMOUNT_MICROS

if TYPE_CHECKING:
    from ..kernel.compiler import Ints

MICROS = 10**6
EXACT_AS_FLOAT_MICROS = 10**15  # up to 15 digits survive a float
FINEST_TICK_MICROS = 1  # as good as none
DECIMAL_PATTERN = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

_DECIMAL = re.compile(DECIMAL_PATTERN)
_MILLIONTH = Decimal("0.000001")
_CONTEXT = Context(prec=60, rounding=ROUND_HALF_EVEN, traps=[InvalidOperation])  # never the host's own

_Micros = TypeVar("_Micros", int, "Ints")


def _number(raw: object, where: str) -> Decimal:
    if type(raw) is float and not math.isfinite(raw):
        raise Rejected("invalid", f"{where}: must be a finite number, not NaN or infinity")
    if type(raw) is str and not _DECIMAL.fullmatch(raw):
        raise Rejected("invalid", f'{where}: text must be a plain decimal number, such as "1250.75"')
    if type(raw) not in (int, float, str):
        found = {bool: "true or false", list: "an array", dict: "an object"}.get(type(raw), "null")
        raise Rejected("invalid", f"{where}: must be a number, not {found}")
    try:
        number = Decimal(str(raw), _CONTEXT)
    except InvalidOperation:
        raise Rejected("invalid", f"{where}: the exponent is out of range") from None
    if number < 0:
        raise Rejected("invalid", f"{where}: must not be negative")
    return number


def to_micros(raw: object, where: str) -> int:
    """A JSON number or decimal string, to the nearest millionth (halves to even)."""
    if type(raw) is int and 0 <= raw <= MAX_AMOUNT:
        return raw * MICROS
    if type(raw) is float and 0 <= raw <= MAX_AMOUNT:
        scaled = raw * MICROS
        micros = round(scaled)
        if abs(scaled - micros) < 0.5 - scaled * FLOAT_ERROR:
            return micros
    number = min(_number(raw, where), Decimal(2 * MAX_AMOUNT))
    micros = int(number.quantize(_MILLIONTH, context=_CONTEXT).scaleb(6, _CONTEXT))
    if micros > MAX_AMOUNT_MICROS:
        raise Rejected("too_large", f"{where}: an amount may be at most 10^12")
    return micros


def amount_in(event: Mapping[str, object]) -> int | None:
    """Of a purchase or refund that has been accepted. None if it left the amount to the engine."""
    return None if event.get("amount") is None else to_micros(event["amount"], "amount")


def to_float(raw: object, where: str) -> float:
    """A factor of the accuracy model. It is not money, so it is not rounded."""
    if type(raw) is float and 0 <= raw < math.inf:
        return raw
    if type(raw) is int and 0 <= raw < 2**63:
        return float(raw)
    number = float(_number(raw, where))
    if number == math.inf:
        raise Rejected("too_large", f"{where}: does not fit a 64-bit float")
    return number


def round_up(micros: _Micros, tick_micros: int | _Micros) -> _Micros:
    """To a multiple of the tick."""
    return micros + -micros % tick_micros


def tick_fits(tick_micros: int, floor_micros: int, cap_micros: int) -> bool:
    """A dataset has no tick unless a multiple of it lies between its floor and its cap."""
    return round_up(floor_micros, tick_micros) <= cap_micros


def to_text(micros: int) -> str:
    whole, part = divmod(micros, MICROS)
    return f"{whole}.{part:06d}".rstrip("0") if part else str(whole)


def to_json_number(micros: int) -> int | float | orjson.Fragment:
    """What orjson writes as `to_text(micros)`."""
    if not micros % MICROS and micros <= MAX_AMOUNT_MICROS:
        return micros // MICROS
    return micros / MICROS if 100 <= micros < EXACT_AS_FLOAT_MICROS else orjson.Fragment(to_text(micros))


def to_decimal(micros: int) -> Decimal:
    return Decimal(to_text(micros) if micros >= 0 else f"-{to_text(-micros)}")


def from_decimal(amount: Decimal) -> int:
    """The inverse of `to_decimal`."""
    return int(amount.scaleb(6, _CONTEXT))
