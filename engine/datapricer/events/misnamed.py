"""The unknown fields that cannot be ignored, because the event would then move the wrong money."""

import re
from collections.abc import Mapping, Set
from typing import NamedTuple

from .errors import quoted
from .runs import Fields

# Words that leave an amount the payment's own. Any other, such as "tax" or "fee", makes it some other sum.
_QUALIFIERS = (
    "paid|pay|payment|purchased?|refund|refunded|charged?|captured|received|order|sale|transaction"
    "|total|net|gross|to|in|cents|micros|minor|usd|eur|gbp"
)
_AMOUNT = re.compile(f"(?:{_QUALIFIERS}){{0,3}}(?:amm?ount|amt)(?:{_QUALIFIERS}){{0,3}}")
_LIMITS = {"minprice": "min_price", "maxprice": "max_price"}
_PUNCTUATION = re.compile(r"[\W_]+")

_IF_ABSENT = {
    "dataset": "the price would have no such limit",
    "purchase": "the whole price would be booked",
    "refund": "all that is left would be refunded",
}
_PERIOD_OF_ONE = (
    "buyer: a period resets every buyer's budget; leave 'buyer' out, or send a top_up to fund one buyer"
)


class _Suspect(NamedTuple):
    """An unknown field that is harmless only beside the field that it `means`."""

    means: str | None
    message: str


def _meaning(kind: str, name: str) -> str | None:
    letters = _PUNCTUATION.sub("", name.casefold())
    if kind == "dataset":
        return _LIMITS.get(letters)
    if kind in ("purchase", "refund") and _AMOUNT.fullmatch(letters):
        return "amount"
    return None


def _suspect(kind: str, name: str) -> _Suspect | None:
    if kind == "period" and name == "buyer":
        return _Suspect(None, _PERIOD_OF_ONE)
    meant = _meaning(kind, name)
    if meant is None:
        return None
    message = f"{quoted(name)}: is not a field, so {_IF_ABSENT[kind]}; name it {meant!r}, or leave it out"
    return _Suspect(meant, message)


def _refusal(event: Fields, suspects: Mapping[str, _Suspect]) -> str | None:
    for name, value in event.items():
        if value is None or name not in suspects:
            continue
        meant, message = suspects[name]
        if meant is None or event.get(meant) is None:
            return message
    return None


def refusals(kind: str, events: list[Fields], unknown_names: Set[str]) -> dict[int, str]:
    """By their places, why some of these events of one type are invalid."""
    suspects = {name: suspect for name in unknown_names if (suspect := _suspect(kind, name))}
    if not suspects:
        return {}
    return {row: message for row, event in enumerate(events) if (message := _refusal(event, suspects))}
