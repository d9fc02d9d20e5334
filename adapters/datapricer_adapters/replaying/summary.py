"""What a replay comes to."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Context, Decimal

from datapricer import Rejection, Totals
from datapricer.events import TYPES, Answers

_KEPT_PROBLEMS = 1000
_EXACT = Context(prec=60)


def total(amounts: Iterable[Decimal]) -> Decimal:
    """An exact sum, whatever precision the host program has set, with no trailing zeros."""
    result = Decimal(0)
    for amount in amounts:
        result = _EXACT.add(result, amount)
    return Decimal(f"{_EXACT.normalize(result):f}")


@dataclass(frozen=True, slots=True)
class Problem:
    """A rejected event and where it stands."""

    file: str
    line: int
    rejection: Rejection

    def __str__(self) -> str:
        rejection = self.rejection
        event = "" if rejection.id is None else f" (id {rejection.id!r})"
        return f"{self.file}:{self.line}: {rejection.code}: {rejection.message}{event}"


@dataclass(slots=True)
class Summary:
    """The counts and the revenue are of this run alone. `markets` also covers what a state held before."""

    datasets: int = 0
    revenue: Decimal = Decimal(0)
    applied: int = 0
    rejected: int = 0
    duplicates: int = 0
    reasons: Counter[str] = field(default_factory=Counter)
    rejections: Counter[str] = field(default_factory=Counter)
    problems: list[Problem] = field(default_factory=list)
    """The first thousand rejections."""
    markets: list[Totals] = field(default_factory=list)
    stopped: bool = False
    """Whether `strict` ended the run at a rejection."""
    purchases: int = 0
    """These and the refunds are among the `applied`."""
    refunds: int = 0
    events: Counter[str] = field(default_factory=Counter)
    """All that were accepted, by type. Reprices and delistings are neither `datasets` nor `applied`."""


def count(summary: Summary, answers: Answers, problems: list[Problem]) -> None:
    fresh = Counter(answers.outcomes)
    del fresh["rejected"]
    summary.duplicates += fresh.pop("duplicate", 0)
    by_type = Counter({kind: fresh.pop(kind) for kind in TYPES if kind in fresh})
    summary.datasets += fresh.total()
    summary.reasons += fresh
    summary.purchases += by_type["purchase"]
    summary.refunds += by_type["refund"]
    summary.applied += by_type.total() - by_type["reprice"] - by_type["delist"]
    summary.events += by_type + Counter(dataset=fresh.total())
    summary.rejected += len(problems)
    summary.rejections.update([problem.rejection.code for problem in problems])
    summary.problems += problems[: _KEPT_PROBLEMS - len(summary.problems)]


def left_out(summary: Summary) -> dict[str, int]:
    """Of a run that tried other prices: the numbers of the events that it did not heed, by their nouns."""
    events = summary.events
    return {
        "purchase": events["purchase"],
        "refund": events["refund"],
        "listing": events["dataset"] - summary.datasets,  # such a run accepts them, but gives them no price
        "view": events["view"],
        "reprice": events["reprice"],
        "delisting": events["delist"],
    }
