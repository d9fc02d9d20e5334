"""What the engine says to an event. No answer holds a buyer's value or budget."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import accumulate, pairwise
from typing import Any, Literal, Self, TypeAlias, final, get_args

import msgspec
import orjson

from .checks import SalesMode
from .errors import Code
from .messages import encode

Reason: TypeAlias = Literal[
    "priced", "budgets_exhausted", "no_demand", "listed", "manual", "delisted", "holdout"
]
REASONS: tuple[Reason, ...] = get_args(Reason)

# No id can pass for these fields, as its quotes are escaped, and meta comes later.
_REASON_AND_POLICY = re.compile(rb',"reason":"(\w+)","policy":"(\w+)"')


def _closing(meta: dict[str, Any] | None, duplicate: bool = False) -> bytes:
    echo = b"" if meta is None else b',"meta":' + encode(meta)
    return echo + (b',"duplicate":true}' if duplicate else b"}")


def with_meta(answer: bytes, meta: dict[str, Any] | None) -> bytes:
    return answer if meta is None else answer[:-1] + _closing(meta)


@dataclass(frozen=True)
class Decision:
    """A dataset's price, which stands until it is repriced or delisted. `buyers` counts those who pay.

    Where sales are reported nobody has paid yet, and `expected_revenue` is what the buyers are expected to.
    A policy that takes values as estimates expects a revenue in both modes, and so `sales` names the mode.
    The answer to a reprice or a delisting has that event's `id`, the `dataset`, and its `previous` price.
    """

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
    expected_revenue: Decimal | None = None
    sales: SalesMode | None = None
    dataset: str | None = None
    previous: Decimal | None = None

    def to_json(self) -> bytes:
        """One line of UTF-8, with amounts as exact JSON numbers."""
        return _line(self) + _closing(self.meta, self.duplicate)


@dataclass(frozen=True)
class Applied:
    """An event that sets no price took effect. `event` is its type."""

    type: Literal["applied"] = field(default="applied", kw_only=True, repr=False)
    market: str
    id: str
    seq: int
    event: str
    meta: dict[str, Any] | None = field(default=None, hash=False)
    duplicate: bool = False

    def to_json(self) -> bytes:
        """One line of UTF-8."""
        return _line(self) + _closing(self.meta, self.duplicate)


@final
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
        return _line(self) + _closing(self.meta)


Answer: TypeAlias = Decision | Applied | Rejection


_EXACT = json.JSONDecoder(parse_float=Decimal)
_KINDS: dict[str, type[Answer]] = {"price": Decision, "applied": Applied, "rejected": Rejection}
_DEFAULTS = {"meta": None, "duplicate": False}


def _line(answer: Answer) -> bytes:
    """All but its `_closing`."""
    names = _KINDS[answer.type].__dataclass_fields__
    head = {name: getattr(answer, name) for name in names if name not in _DEFAULTS}
    for name in ("expected_revenue", "sales"):
        if head.get(name) is None:
            head.pop(name, None)
    if isinstance(answer, Decision) and answer.dataset is None:
        del head["dataset"], head["previous"]
    return orjson.dumps(head, lambda amount: orjson.Fragment(f"{amount:f}"))[:-1]


def _amount_or_none(number: Decimal | int | None) -> Decimal | None:
    return None if number is None else Decimal(number)


def read_answer(data: bytes) -> Answer:
    """The inverse of `to_json`, with exact amounts. Raises ValueError if it is no answer."""
    try:
        text = data.decode().strip(" \t\r\n")
        given, end = _EXACT.raw_decode(text)
        kind, given = _KINDS[given["type"]], _DEFAULTS | given
        if given["meta"] is not None:
            given["meta"] = json.loads(data)["meta"]  # its numbers are the sender's floats, not money
        if kind is Decision:
            given["price"] = _amount_or_none(given["price"])
            given["revenue"] = Decimal(given["revenue"])
            given["total_revenue"] = Decimal(given["total_revenue"])
            given["expected_revenue"] = _amount_or_none(given.get("expected_revenue"))
            given["previous"] = _amount_or_none(given.get("previous"))
            given.setdefault("sales", None)
            given.setdefault("dataset", None)
        if given.keys() != kind.__dataclass_fields__.keys():  # a later release's may have more
            given = {name: given[name] for name in kind.__dataclass_fields__}
        named = type(given["market"]) is type(given["id"] or "") is str
        if named and type(given.get("seq", 0)) is int and end == len(text):
            answer = object.__new__(kind)  # a frozen class's `__init__` would take as long as all the rest
            object.__setattr__(answer, "__dict__", given)
            return answer
    except (LookupError, TypeError, ArithmeticError, RecursionError):
        pass
    raise ValueError("not an answer")


read_decision = msgspec.json.Decoder(Decision).decode
"""`read_answer` for the engine's own price. It checks less, and is five times as quick."""
_read_applied = msgspec.json.Decoder(Applied).decode


def read_own_answer(data: bytes) -> Answer:
    if data.startswith(b'{"type":"price"'):
        return read_decision(data)
    return _read_applied(data) if data.startswith(b'{"type":"applied"') else read_answer(data)


def reason_and_policy_in(decision: bytes) -> tuple[str, str]:
    """Of a stored price."""
    found = _REASON_AND_POLICY.search(decision)
    assert found
    return found[1].decode(), found[2].decode()


def type_answered(answer: Decision | Applied) -> str:
    if isinstance(answer, Applied):
        return answer.event
    if answer.dataset is None:
        return "dataset"
    return "delist" if answer.reason == "delisted" else "reprice"


def _outcome(answer: Answer) -> str:
    if isinstance(answer, Rejection):
        return "rejected"
    if answer.duplicate:
        return "duplicate"
    if isinstance(answer, Decision) and answer.dataset is None:
        return answer.reason
    return type_answered(answer)


@dataclass(slots=True)
class Answers:
    """To a batch of messages, by column, and as the lines that logs and brokers want."""

    texts: list[bytes] = field(default_factory=list)
    # A new dataset's reason, or "duplicate", or "rejected"; or else the event's type.
    outcomes: list[str] = field(default_factory=list)
    markets: list[str] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # for each message
    takings: dict[str, tuple[int, int]] = field(default_factory=dict, compare=False)  # see `Market.takings`
    revenue_micros: int = field(default=0, compare=False)  # that these very events brought, less refunds

    @classmethod
    def of(cls, groups: Iterable[list[Answer]]) -> Self:
        answers = cls()
        for group in groups:
            answers.counts.append(len(group))
            for a in group:
                answers.add(a.market, [a.to_json()], [_outcome(a)])
        return answers

    def add(self, market: str, texts: list[bytes], outcomes: list[str]) -> None:
        self.texts += texts
        self.outcomes += outcomes
        self.markets += [market] * len(texts)

    def extend(self, other: "Answers") -> None:
        self.texts += other.texts
        self.outcomes += other.outcomes
        self.markets += other.markets
        self.counts += other.counts
        self.takings |= other.takings
        self.revenue_micros += other.revenue_micros

    def spans(self) -> Iterable[tuple[int, int]]:
        """Where each message's answers begin and end."""
        return pairwise(accumulate(self.counts, initial=0))

    def groups(self) -> list[list[Answer]]:
        """By message."""
        answers = list(map(read_own_answer, self.texts))
        if self.counts.count(1) == len(self.counts):
            return list(map(list, zip(answers)))
        return [answers[start:stop] for start, stop in self.spans()]
