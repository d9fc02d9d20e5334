"""What a replay comes to."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Context, Decimal

from datapricer import Rejection, Totals
from datapricer.events import PAYMENTS, Answers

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


def count(summary: Summary, answers: Answers, problems: list[Problem]) -> None:
    fresh = Counter(answers.outcomes)
    del fresh["rejected"]
    summary.duplicates += fresh.pop("duplicate", 0)
    summary.purchases += fresh["purchase"]
    summary.refunds += fresh["refund"]
    summary.applied += sum(fresh.pop(outcome, 0) for outcome in ("applied", *PAYMENTS))
    summary.datasets += fresh.total()
    summary.reasons += fresh
    summary.rejected += len(problems)
    summary.rejections.update([problem.rejection.code for problem in problems])
    summary.problems += problems[: _KEPT_PROBLEMS - len(summary.problems)]
