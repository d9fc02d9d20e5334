"""The unknown fields that cannot be ignored, because the event would then move the wrong money."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from .checks import Fields
from .errors import quoted

# Words that leave an amount the payment's own. Any other, such as "tax" or "fee", makes it some other sum.
_QUALIFIERS = (
    "paid|pay|payment|purchased?|refund|refunded|charged?|captured|received|order|sale|transaction"
    "|total|net|gross|to|in|cents|micros|minor|usd|eur|gbp"
)
_AMOUNT = re.compile(f"(?:{_QUALIFIERS}){{0,3}}(?:amm?ount|amt)(?:{_QUALIFIERS}){{0,3}}")
_LIMITS = {"minprice": "min_price", "maxprice": "max_price"}
_OF_A_REPRICE = (
    _LIMITS | {"listprice": "list_price"} | dict.fromkeys(("price", "newprice", "amount"), "price")
)
_PUNCTUATION = re.compile(r"[\W_]+")
_LONGEST_NAME = 1000  # so that the cache of names stays small

_IF_ABSENT = {
    "dataset": "the price would have no such limit",
    "reprice": "the new price would not heed it",
    "purchase": "the whole price would be booked",
    "refund": "all that is left would be refunded",
}
_PERIOD_OF_ONE = (
    "buyer: a period resets every buyer's budget; leave 'buyer' out, or send her a renew or a top_up"
)


class _Suspect(NamedTuple):
    """An unknown field that is harmless only beside the field that it `means`."""

    means: str | None
    message: str


def _meaning(kind: str, name: str) -> str | None:
    letters = _PUNCTUATION.sub("", name.casefold())
    if kind == "dataset":
        return _LIMITS.get(letters)
    if kind == "reprice":
        return _OF_A_REPRICE.get(letters)
    if kind in ("purchase", "refund") and _AMOUNT.fullmatch(letters):
        return "amount"
    return None


@lru_cache(256)
def _suspect(kind: str, name: str) -> _Suspect | None:
    if kind == "period" and name == "buyer":
        return _Suspect(None, _PERIOD_OF_ONE)
    meant = _meaning(kind, name)
    if meant in (None, name):  # a list price beside values is unknown, but not misnamed
        return None
    message = f"{quoted(name)}: is not a field, so {_IF_ABSENT[kind]}; name it {meant!r}, or leave it out"
    return _Suspect(meant, message)


def refusal(kind: str, event: Fields, unknown_names: Iterable[str]) -> str | None:
    """Why the event is invalid, if it is."""
    for name in unknown_names:
        if event[name] is None or len(name) > _LONGEST_NAME:
            continue
        suspect = _suspect(kind, name)
        if suspect and (suspect.means is None or event.get(suspect.means) is None):
            return suspect.message
    return None
