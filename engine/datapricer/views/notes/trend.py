"""A market's totals over time, as a bounded number of points.

A *step* is a dataset with values, the first event of a later day, or in a market with listings a purchase or
a refund. There is a point just before every so many steps. When they are too many, every two become one.
"""

import sqlite3
from datetime import UTC, datetime

import numpy as np
from msgspec import Struct, json, structs

from ...events.limits import UNLIMITED_MICROS
from ...events.types import CHANGE_TYPES, Dataset, Event, Period, Purchase, Refund
from ...market import reads
from ...market.buyers import in_totals
from ...market.effects import Effect, Funded, Paid, PeriodStarted, Renewed, Updated
from ...market.market import Market
from ...market.views import Totals
from .tables import Progress, decoded

_POINTS = 200
_DAY_S = 86_400
_UNIX_TIMES = 10**9, 10**10  # from 2001 on; a smaller number may count anything


class Point(Struct):
    """`left_micros` is what active buyers have. Its low and high are those since the point before."""

    totals: Totals
    time_s: float | None  # the latest that any event has had
    left_micros: int
    low_micros: int
    high_micros: int


class Tracking(Struct):
    """How far a trend has come."""

    now: Point  # as of the last event that was noted
    gap: int = 1  # in steps
    steps: int = 0
    steps_at_point: int = 0  # at the last one


def seconds_of(time: object) -> float | None:
    """Of an event's time, if it is in ISO 8601 or is Unix time. With no zone, it counts as UTC."""
    if isinstance(time, int | float):
        seconds = time / 1000 if _UNIX_TIMES[1] <= time < 1000 * _UNIX_TIMES[1] else time
        return seconds if _UNIX_TIMES[0] <= seconds < _UNIX_TIMES[1] else None
    if not isinstance(time, str):
        return None
    try:
        moment = datetime.fromisoformat(time)
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _joined(earlier: Point, later: Point) -> Point:
    return structs.replace(
        later,
        low_micros=min(earlier.low_micros, later.low_micros),
        high_micros=max(earlier.high_micros, later.high_micros),
    )


class _Inactive:
    """What inactive buyers have left, which only an event about one of them or a new period can change."""

    def __init__(self, market: Market) -> None:
        self._buyers = buyers = market.buyers
        rows = np.flatnonzero(~buyers.active[: len(buyers)])
        residuals = buyers.residuals(rows)
        residuals[residuals == UNLIMITED_MICROS] = 0
        self._by_row = dict(zip(rows.tolist(), residuals.tolist(), strict=True))
        self.micros = sum(self._by_row.values())

    def look_at(self, row: int) -> None:
        self.micros -= self._by_row.pop(row, 0)
        if not self._buyers.active[row]:
            self._by_row[row] = in_totals(self._buyers.residual(row))
            self.micros += self._by_row[row]


class Trend:
    """For one transaction."""

    def __init__(self, database: sqlite3.Connection, market: Market, progress: Progress) -> None:
        self._database, self._market, self._number = database, market, progress.market
        self._inactive = _Inactive(market)
        if progress.trend:
            self._tracking = decoded(progress.trend, Tracking)
        else:
            self._tracking = Tracking(Point(reads.totals(market), None, 0, 0, 0))
        self._now = self._tracking.now
        query = "SELECT count(*) FROM trend WHERE market = ?"
        [(self._points,)] = database.execute(query, (self._number,)).fetchall()

    def time_s_of(self, event: Event) -> float | None:
        return seconds_of(event.time) or self._now.time_s

    def _is_step(self, event: Event) -> bool:
        if isinstance(event, Dataset):
            return not event.list_price_micros
        books = self._market.books
        return isinstance(event, Purchase | Refund) and bool(books and books.listings.by_id)

    def look_before(self, event: Event) -> None:
        tracking, now = self._tracking, self._now
        # The console dates its changes, also in a market where nothing else has a time.
        time_s = None if event.type in CHANGE_TYPES else seconds_of(event.time)
        now.time_s = now.time_s or time_s
        is_later_day = time_s and now.time_s and time_s // _DAY_S > now.time_s // _DAY_S
        if is_later_day or self._is_step(event):
            if tracking.steps % tracking.gap == 0:
                self._add()
            tracking.steps += 1
        elif isinstance(event, Period) and tracking.gap == 1 and tracking.steps > tracking.steps_at_point:
            self._add()  # the budgets' low point
        if time_s:
            self._now.time_s = max(time_s, self._now.time_s or time_s)

    def look_after(self, effect: Effect) -> None:
        if isinstance(effect, Paid | Funded | Renewed | Updated):
            self._inactive.look_at(effect.row)
        elif isinstance(effect, PeriodStarted):
            self._inactive = _Inactive(self._market)
        now = self._now
        left_micros = now.left_micros = self._market.counters.residuals_micros - self._inactive.micros
        if left_micros < now.low_micros or not self._points:
            now.low_micros = left_micros
        if left_micros > now.high_micros or not self._points:
            now.high_micros = left_micros

    def _add(self) -> None:
        if self._points == _POINTS:
            self._thin()
        now = self._now
        now.totals = reads.totals(self._market, roughly=True)
        self._store(now)
        now.low_micros = now.high_micros = now.left_micros
        self._points += 1
        self._tracking.steps_at_point = self._tracking.steps

    def _store(self, point: Point) -> None:
        row = self._number, point.totals.events, json.encode(point).decode()
        self._database.execute("INSERT INTO trend VALUES (?, ?, ?)", row)

    def _thin(self) -> None:
        query = "SELECT point FROM trend WHERE market = ? ORDER BY seq"
        points = [decoded(text, Point) for (text,) in self._database.execute(query, (self._number,))]
        self._database.execute("DELETE FROM trend WHERE market = ?", (self._number,))
        first, *middle, last = points
        for point in (first, *map(_joined, middle[::2], middle[1::2])):
            self._store(point)
        self._now = self._tracking.now = _joined(last, self._now)
        self._points //= 2
        self._tracking.gap *= 2

    def as_json(self) -> str:
        self._now.totals = reads.totals(self._market, roughly=True)
        return json.encode(self._tracking).decode()
