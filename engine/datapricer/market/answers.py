"""What the engine says to an event. No answer holds a buyer's value or budget."""

import json
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import orjson

from ..errors import Code
from .messages import encode
from .money import to_text

Reason: TypeAlias = Literal["priced", "budgets_exhausted", "no_demand"]


def _closing(meta: dict[str, Any] | None, duplicate: bool = False) -> bytes:
    echo = b"" if meta is None else b',"meta":' + encode(meta)
    return echo + (b',"duplicate":true}' if duplicate else b"}")


def _price_json(
    market: str,
    id: str,
    seq: int,
    price: str,
    revenue: str,
    buyers: int,
    total: str,
    reason: str,
    policy: str,
) -> bytes:
    return (
        f'{{"type":"price","market":"{market}","id":{orjson.dumps(id).decode()},"seq":{seq},"price":{price},'
        f'"revenue":{revenue},"buyers":{buyers},"total_revenue":{total},"reason":"{reason}","policy":"{policy}"'
    ).encode()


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
        return ready or _price_json(
            self.market,
            self.id,
            self.seq,
            "null" if self.price is None else f"{self.price:f}",
            f"{self.revenue:f}",
            self.buyers,
            f"{self.total_revenue:f}",
            self.reason,
            self.policy,
        ) + _closing(self.meta, self.duplicate)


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
    """A decision and its JSON from one formatting of each amount; a price of 0 is none.

    This is the hot path, so it goes round the frozen class's field-by-field `__init__`.
    """
    price = to_text(price_micros) if price_micros else "null"
    revenue, total = to_text(revenue_micros), to_text(total_micros)
    data = _price_json(market, id, seq, price, revenue, buyers, total, reason, policy)
    decision = object.__new__(Decision)
    fields = {
        "type": "price",
        "market": market,
        "id": id,
        "seq": seq,
        "price": Decimal(price) if price_micros else None,
        "revenue": Decimal(revenue),
        "buyers": buyers,
        "total_revenue": Decimal(total),
        "reason": reason,
        "policy": policy,
        "meta": meta,
        "duplicate": False,
        "_json": data + (b"}" if meta is None else _closing(meta)),
    }
    object.__setattr__(decision, "__dict__", fields)
    return decision


_EXACT = json.JSONDecoder(parse_float=Decimal)


def read_answer(data: bytes, *, duplicate: bool = False) -> Answer:
    """The inverse of `to_json`."""
    fields = _EXACT.decode(data.decode())
    if "meta" in fields:
        fields["meta"] = json.loads(data)["meta"]  # its numbers are the sender's floats, not money
    if fields["type"] == "rejected":
        return Rejection(**fields)
    if duplicate:
        fields["duplicate"] = True
    if fields["type"] == "applied":
        return Applied(**fields)
    for name in ("price", "revenue", "total_revenue"):
        if type(fields[name]) is int:
            fields[name] = Decimal(fields[name])
    return Decision(**fields)


def read_decision(data: bytes) -> Decision:
    """`read_answer` for the stored answer to a dataset."""
    decision = read_answer(data)
    assert isinstance(decision, Decision)
    return decision
