"""What the engine says to an event. No answer holds a buyer's value or budget."""

import json
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import orjson

from .errors import Code
from .messages import encode
from .money import to_decimal, to_json_number

Reason: TypeAlias = Literal["priced", "budgets_exhausted", "no_demand"]


def _closing(meta: dict[str, Any] | None, duplicate: bool = False) -> bytes:
    echo = b"" if meta is None else b',"meta":' + encode(meta)
    return echo + (b',"duplicate":true}' if duplicate else b"}")


_new, _set = object.__new__, object.__setattr__
_AMOUNTS = ("price", "revenue", "total_revenue")


@dataclass(frozen=True)
class Decision:
    """A dataset's price, for good. `buyers` counts those who pay."""

    type: Literal["price"] = field(default="price", kw_only=True, repr=False)
    market: str
    id: str
    seq: int
    price: Decimal | None
    revenue: Decimal
    buyers: int
    total_revenue: Decimal
    reason: Reason
    policy: str
    meta: dict[str, Any] | None = field(default=None, hash=False)
    duplicate: bool = False

    def to_json(self) -> bytes:
        """One line of UTF-8, with amounts as exact JSON numbers."""
        ready: bytes | None = self.__dict__.get("_json")
        if ready:
            return ready
        names = (
            "type",
            "market",
            "id",
            "seq",
            "price",
            "revenue",
            "buyers",
            "total_revenue",
            "reason",
            "policy",
        )
        data = orjson.dumps(
            {name: getattr(self, name) for name in names}, lambda amount: orjson.Fragment(f"{amount:f}")
        )
        return data[:-1] + _closing(self.meta, self.duplicate)


class _LazyAmount:
    """Makes the `Decimal` for an amount that `new_decision` left in micros, when it is first asked for."""

    def __init__(self, name: str) -> None:
        self._name, self._index = name, _AMOUNTS.index(name)

    def __get__(self, decision: Decision | None, _: type) -> Any:
        if decision is None:
            return self
        fields = decision.__dict__
        micros = fields["_micros"][self._index]
        fields[self._name] = amount = to_decimal(micros) if micros or self._name != "price" else None
        return amount


# Set afterwards, or the dataclass would take them for defaults.
for _name in _AMOUNTS:
    setattr(Decision, _name, _LazyAmount(_name))


@dataclass(frozen=True)
class Applied:
    """An event other than a dataset took effect. `event` is its type."""

    type: Literal["applied"] = field(default="applied", kw_only=True, repr=False)
    market: str
    id: str
    seq: int
    event: str
    meta: dict[str, Any] | None = field(default=None, hash=False)
    duplicate: bool = False

    def to_json(self) -> bytes:
        """One line of UTF-8."""
        fields = {
            "type": self.type,
            "market": self.market,
            "id": self.id,
            "seq": self.seq,
            "event": self.event,
        }
        return orjson.dumps(fields)[:-1] + _closing(self.meta, self.duplicate)


@dataclass(frozen=True)
class Rejection:
    """An event was refused. `id` is None if it had no usable one."""

    type: Literal["rejected"] = field(default="rejected", kw_only=True, repr=False)
    market: str
    id: str | None
    code: Code
    message: str
    meta: dict[str, Any] | None = field(default=None, hash=False)

    def to_json(self) -> bytes:
        """One line of UTF-8."""
        names = ("type", "market", "id", "code", "message")
        return orjson.dumps({name: getattr(self, name) for name in names})[:-1] + _closing(self.meta)


Answer: TypeAlias = Decision | Applied | Rejection


def new_decision(
    market: str,
    id: str,
    seq: int,
    price_micros: int,
    revenue_micros: int,
    buyers: int,
    total_micros: int,
    reason: Reason,
    policy: str,
    meta: dict[str, Any] | None,
) -> Decision:
    """A decision and its JSON; a price of 0 is none.

    This is the hot path, so it goes round the frozen class's field-by-field `__init__`, and makes
    no `Decimal` that nobody asks for.
    """
    fields: dict[str, Any] = {
        "type": "price",
        "market": market,
        "id": id,
        "seq": seq,
        "price": to_json_number(price_micros) if price_micros else None,
        "revenue": to_json_number(revenue_micros),
        "buyers": buyers,
        "total_revenue": to_json_number(total_micros),
        "reason": reason,
        "policy": policy,
    }
    data = orjson.dumps(fields)[:-1] + (b"}" if meta is None else _closing(meta))
    del fields["price"], fields["revenue"], fields["total_revenue"]
    fields["meta"] = meta
    fields["_json"] = data
    fields["_micros"] = price_micros, revenue_micros, total_micros
    decision = _new(Decision)
    _set(decision, "__dict__", fields)
    return decision


_EXACT = json.JSONDecoder(parse_float=Decimal)


_KINDS: dict[str, type[Answer]] = {"price": Decision, "applied": Applied, "rejected": Rejection}


def read_answer(data: bytes) -> Answer:
    """The inverse of `to_json`, with exact amounts. Raises ValueError if it is no answer."""
    try:
        given = _EXACT.decode(data.decode())
        kind = _KINDS[given["type"]]
        # A later release's answers may have more fields.
        fields = {name: given[name] for name in kind.__dataclass_fields__ if name in given}
        if "meta" in fields:
            fields["meta"] = json.loads(data)["meta"]  # its numbers are the sender's floats, not money
        for name in _AMOUNTS if kind is Decision else ():
            fields[name] = None if name == "price" and fields[name] is None else Decimal(fields[name])
        if type(fields["market"]) is type(fields["id"] or "") is str and type(fields.get("seq", 0)) is int:
            return kind(**fields)
    except (LookupError, TypeError, ArithmeticError, RecursionError):
        pass
    raise ValueError("not an answer")


def read_decision(data: bytes) -> Decision:
    """`read_answer` for the stored answer to a dataset."""
    decision = read_answer(data)
    assert isinstance(decision, Decision)
    return decision
