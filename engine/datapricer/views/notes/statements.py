"""A buyer's statement: everything that moved her money, with her balance after each.

A balance below zero is a debt. An *opening* sets it to her budget: her registration, a new period of the
market, or a renewal of her own. A budget or a balance that is unlimited is None.
"""

from dataclasses import dataclass
from decimal import Decimal

from ...events.limits import UNLIMITED_MICROS
from ...events.money import to_decimal
from .queries import MarketNotes
from .tables import BLOCK_EVENTS, LOW_MICROS

_OPENINGS = "buyer", "period", "renew"

_HER_FUNDINGS = "fundings WHERE market = :market AND row = :row"
_BLOCKS = f"""
WITH RECURSIVE blocks (block) AS (
    SELECT :before / {BLOCK_EVENTS}
    UNION ALL SELECT block - 1 FROM blocks WHERE block > :after / {BLOCK_EVENTS}
)
"""
_BETWEEN = "seq > :after AND seq < :before"
_HER_PAYMENTS = f"payments WHERE market = :market AND block IN blocks AND row = :row AND {_BETWEEN}"
_PERIODS = f"""
SELECT seq, (
    SELECT amount_micros FROM {_HER_FUNDINGS} AND type IN ('buyer', 'buyer_update')
    AND fundings.seq < periods.seq ORDER BY fundings.seq DESC LIMIT 1
), 0
FROM periods WHERE market = :market AND {_BETWEEN} ORDER BY seq DESC LIMIT :most
"""
_FUNDINGS = f"SELECT seq, amount_micros, 0 FROM {_HER_FUNDINGS} AND {_BETWEEN}"
# An event's time may be any JSON, of any length.
_LINES = """
SELECT json_array(seq, type, id, subject, substr(time, 1, 64), micros, lapsed) AS item
FROM moves CROSS JOIN events USING (seq) WHERE market = :market ORDER BY seq DESC LIMIT :most
"""
_ALL_LINES = f"""
{_BLOCKS}, moves (seq, micros, lapsed) AS (
    SELECT * FROM ({_PERIODS})
    UNION ALL SELECT * FROM ({_FUNDINGS} ORDER BY seq DESC LIMIT :most)
    UNION ALL SELECT * FROM (
        SELECT seq, -amount_micros, lapsed FROM {_HER_PAYMENTS} ORDER BY block DESC, seq DESC LIMIT :most
    )
)
{_LINES}
"""
_OPENING_LINES = f"""
WITH moves (seq, micros, lapsed) AS (
    SELECT * FROM ({_PERIODS})
    UNION ALL SELECT * FROM ({_FUNDINGS} AND type IN ('buyer', 'renew') ORDER BY seq DESC LIMIT :most)
)
{_LINES}
"""
_REGISTRATION = f"SELECT seq AS item FROM {_HER_FUNDINGS} ORDER BY seq LIMIT 1"
# In two parts, as a sum may outgrow 64 bits.
_SUM = f"count(*), sum(amount_micros / {LOW_MICROS}), sum(amount_micros % {LOW_MICROS})"
_SUMS = f"""
{_BLOCKS}
SELECT json_array(kind, {_SUM}) AS item FROM (
    SELECT 'top_ups' AS kind, amount_micros FROM {_HER_FUNDINGS} AND {_BETWEEN} AND type = 'top_up'
    UNION ALL
    SELECT CASE WHEN lapsed THEN 'lapsed' WHEN amount_micros < 0 THEN 'refunds' ELSE 'purchases' END,
        -amount_micros
    FROM {_HER_PAYMENTS}
) GROUP BY kind
"""

_NotedLine = tuple[int, str, str, str | None, str | None, int, int]


@dataclass(frozen=True)
class Line:
    """`type`, `id` and `time` are its event's. The `subject` is a purchase's dataset or a refund's purchase.

    The `amount` is what she gets, or for an opening or a change of budget, her budget.
    """

    seq: int
    type: str
    id: str
    subject: str | None
    time: str | None
    amount: Decimal | None
    lapsed: bool  # whether it is a refund that gave no money back
    balance: Decimal | None


@dataclass(frozen=True)
class Sum:
    count: int
    amount: Decimal


@dataclass(frozen=True)
class Period:
    """Hers. The opening's amount, the top-ups, the purchases and the refunds add up to the balance."""

    opening: Line
    top_ups: Sum
    purchases: Sum
    refunds: Sum
    lapsed: Sum  # the refunds that gave no money back
    balance: Decimal | None


def _unless_unlimited(micros: int | None) -> Decimal | None:
    return None if micros is None or micros == UNLIMITED_MICROS else to_decimal(micros)


def _line(noted: _NotedLine, balance_micros: int | None) -> Line:
    seq, type, id, subject, time, micros, lapsed = noted
    balance = None if balance_micros is None else to_decimal(balance_micros)
    return Line(seq, type, id, subject, time, _unless_unlimited(micros), bool(lapsed), balance)


def _balance_after(noted: _NotedLine, before_micros: int | None) -> int | None:
    _, type, _, _, _, micros, lapsed = noted
    if type in _OPENINGS:
        return None if micros == UNLIMITED_MICROS else micros
    if before_micros is None or lapsed or type == "buyer_update":
        return before_micros
    return before_micros + micros


class Statement:
    def __init__(self, notes: MarketNotes, row: int) -> None:
        self._notes, self._row = notes, row
        [self._registered] = notes.items(_REGISTRATION, list[int], row=row)

    def _noted(self, query: str, before: int, most: int) -> list[_NotedLine]:
        between = {"after": self._registered - 1, "before": min(before, self._notes.seq + 1)}
        return self._notes.items(query, list[_NotedLine], row=self._row, most=most, **between)

    def _period_before(self, before: int) -> tuple[Period, int | None]:
        """With its balance in micros."""
        [opening] = self._noted(_OPENING_LINES, before, 1)
        kind = list[tuple[str, int, int, int]]
        found = self._notes.items(_SUMS, kind, row=self._row, after=opening[0], before=before)
        sums = dict.fromkeys(("top_ups", "purchases", "refunds", "lapsed"), Sum(0, Decimal(0)))
        budget_micros = balance_micros = _balance_after(opening, None)
        for name, count, high, low in found:
            micros = high * LOW_MICROS + low
            sums[name] = Sum(count, to_decimal(micros))
            if balance_micros is not None and name != "lapsed":
                balance_micros += micros
        balance = None if balance_micros is None else to_decimal(balance_micros)
        return Period(opening=_line(opening, budget_micros), balance=balance, **sums), balance_micros

    def period(self) -> Period:
        """Her present one."""
        period, _ = self._period_before(self._notes.seq + 1)
        return period

    def lines(self, before: int, most: int) -> list[Line]:
        """Those before a seq, from the newest."""
        noted = self._noted(_ALL_LINES, before, most)
        balance_micros = None
        if noted and noted[-1][1] not in _OPENINGS:
            _, balance_micros = self._period_before(noted[-1][0])
        lines = []
        for each in reversed(noted):
            balance_micros = _balance_after(each, balance_micros)
            lines.append(_line(each, balance_micros))
        return lines[::-1]
