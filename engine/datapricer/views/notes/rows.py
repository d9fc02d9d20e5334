"""From a market's events and their effects to rows of the notes' tables."""

import sqlite3
from collections import Counter
from collections.abc import Sequence

from msgspec import json

from ...events.errors import damaged, quoted
from ...events.messages import encode
from ...events.types import Dataset, Event, NewBuyer, Period, Purchase, Refund
from ...journal import Entry, Journal
from ...journal.sqlite import statements_of
from ...market import reads
from ...market.effects import Effect, Funded, Paid, PeriodStarted, Priced
from ...market.market import Market
from ...market.scenes import Scene, charges_of
from .tables import BLOCK_EVENTS, LOW_MICROS, WIDE_BYTES, Progress, checksum_of, money_of, pack_scene

WIDEST = 2**17  # offers in a scene that is kept
ALL_WIDE_BYTES = 2**30  # over all markets
_TREND_POINTS = 200

_ADD_PURCHASES = f"""
INSERT INTO purchasers {{}} ON CONFLICT (market, dataset, row) DO UPDATE SET
    high = high + excluded.high + (low + excluded.low) / {LOW_MICROS},
    low = (low + excluded.low) % {LOW_MICROS}
"""
_LAST_WIDE_TO_DROP = """
SELECT max(number) FROM (
    SELECT number, sum(size_bytes) OVER (ORDER BY number DESC) AS from_here_bytes FROM wide_scenes
) WHERE from_here_bytes > ?
"""
_DROP_WIDE = """
UPDATE datasets SET scene = NULL
WHERE (market, seq) IN (SELECT market, seq FROM wide_scenes WHERE number <= ?)
"""

Row = tuple[int | str | bytearray | None, ...]


def _insert(database: sqlite3.Connection, template: str, rows: Sequence[Row]) -> None:
    """Hundreds to a statement, as the driver gives up the GIL for each."""
    most_parameters = database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
    for statement in statements_of(template, rows, most_parameters):
        database.execute(*statement)


def _time_of(event: Event) -> str | None:
    if event.time is None or isinstance(event.time, str):
        return event.time
    return encode(event.time).decode()


class _Trend:
    """Totals from just before every so many datasets. When it is full, every other point goes."""

    def __init__(self, database: sqlite3.Connection, progress: Progress) -> None:
        self.gap = progress.trend_gap
        self._number = progress.market
        query = "SELECT count(*), ifnull(max(datasets), 0) FROM trend WHERE market = ?"
        [(self._points, self._last_datasets)] = database.execute(query, (self._number,)).fetchall()
        self._database = database

    def look_before(self, event: Event, market: Market) -> None:
        datasets = market.counters.datasets
        if isinstance(event, Dataset) and datasets % self.gap == 0:
            self._add(market)
        elif isinstance(event, Period) and self.gap == 1 and datasets > self._last_datasets:
            self._add(market)  # the budgets' low point

    def _add(self, market: Market) -> None:
        if self._points == _TREND_POINTS:
            self._thin()
        counters, totals = market.counters, json.encode(reads.totals(market)).decode()
        point = self._number, counters.seq, counters.datasets, totals
        self._database.execute("INSERT INTO trend VALUES (?, ?, ?, ?)", point)
        self._points += 1
        self._last_datasets = counters.datasets

    def _thin(self) -> None:
        numbered = "SELECT seq, row_number() OVER (ORDER BY seq) AS place FROM trend WHERE market = ?1"
        every_other = f"SELECT seq FROM ({numbered}) WHERE place % 2 = 0"
        self._database.execute(
            f"DELETE FROM trend WHERE market = ?1 AND seq IN ({every_other})", (self._number,)
        )
        self._points //= 2
        self.gap *= 2


class Rows:
    """Those of one market for one transaction."""

    def __init__(self, database: sqlite3.Connection, market: Market, progress: Progress) -> None:
        self._database, self._market, self._number = database, market, progress.market
        self._trend = _Trend(database, progress)
        self._events: list[Row] = []
        self._buyers: list[Row] = []
        self._top_ups: list[Row] = []
        self._periods: list[Row] = []
        self._datasets: list[Row] = []
        self._wide_scenes: list[Row] = []
        self._payments: list[Row] = []
        self._purchased = Counter[tuple[str, int]]()  # by dataset and row
        self._refunds: list[tuple[str, Paid]] = []  # each with its purchase
        self._last: Entry | None = None

    @property
    def payment_count(self) -> int:
        return len(self._payments)

    def look_before(self, event: Event) -> None:
        self._trend.look_before(event, self._market)

    def add(self, entry: Entry, event: Event, effect: Effect) -> None:
        number, seq = self._number, entry.seq
        subject = event.subject() if event.about else None
        self._events.append((number, seq, entry.type, entry.id, subject, _time_of(event), len(entry.event)))
        self._last = entry
        if isinstance(effect, Priced):
            self._add_dataset(entry, effect)
        elif isinstance(effect, Paid):
            self._add_payment(seq, event, effect)
        elif isinstance(effect, Funded) and isinstance(event, NewBuyer):
            self._buyers.append((number, effect.row, entry.id, seq, effect.amount_micros))
        elif isinstance(effect, Funded):
            self._top_ups.append((number, effect.row, seq, effect.amount_micros))
        elif isinstance(effect, PeriodStarted):
            self._periods.append((number, seq, effect.number))

    def _add_dataset(self, entry: Entry, priced: Priced) -> None:
        assert priced.offered
        number, seq, offers = self._number, entry.seq, priced.offered.offers
        if len(offers.rows) > WIDEST:
            self._datasets.append((number, seq, None, None))
        else:
            scene = Scene(priced.offered, priced.policy, reported=priced.reported)
            checksum, data = pack_scene(scene, entry)
            # The driver looks for an adapter for each `bytes` that it binds, but not for a bytearray.
            self._datasets.append((number, seq, checksum, bytearray(data)))
            if len(data) > WIDE_BYTES:
                self._wide_scenes.append((None, number, seq, len(data)))

        block = seq // BLOCK_EVENTS
        self._payments += [(number, block, row, seq, micros) for row, micros in charges_of(priced)]

    def _add_payment(self, seq: int, event: Event, paid: Paid) -> None:
        self._payments.append((self._number, seq // BLOCK_EVENTS, paid.row, seq, paid.amount_micros))
        if isinstance(event, Purchase):
            self._purchased[event.dataset, paid.row] += paid.amount_micros
        elif isinstance(event, Refund):
            self._refunds.append((event.purchase, paid))

    def _take_off_refunds(self, journal: Journal) -> None:
        name = self._market.name
        found = journal.find({(name, "purchase"): {purchase for purchase, _ in self._refunds}})
        datasets = {entry.id: entry.subject() for entry in found}
        for purchase, paid in self._refunds:
            dataset = datasets.get(purchase)
            if dataset is None:
                raise damaged(journal.name, f"market {name!r} lacks purchase {quoted(purchase)}")
            self._purchased[dataset, paid.row] += paid.amount_micros

    def write(self, journal: Journal) -> None:
        """And move the market's position to the last of them."""
        database, number, last = self._database, self._number, self._last
        assert last
        if self._refunds:
            self._take_off_refunds(journal)
        purchasers: list[Row] = [
            (number, dataset, row, *divmod(amount_micros, LOW_MICROS))
            for (dataset, row), amount_micros in self._purchased.items()
        ]
        _insert(database, _ADD_PURCHASES, purchasers)
        tables = {
            "events": self._events,
            "buyers": self._buyers,
            "top_ups": self._top_ups,
            "periods": self._periods,
            "datasets": self._datasets,
            "wide_scenes": self._wide_scenes,
            "payments": self._payments,
        }
        for table, rows in tables.items():
            # Only a statement that could be undone alone needs a copy of each page that it changes.
            _insert(database, f"INSERT OR ROLLBACK INTO {table} {{}}", rows)
        if self._wide_scenes:
            self._drop_old_wide_scenes()

        bookmark = last.seq, last.type, last.id, checksum_of(last)
        position = number, self._market.name, *bookmark, money_of(self._market), self._trend.gap
        database.execute("INSERT OR REPLACE INTO markets VALUES (?, ?, ?, ?, ?, ?, ?, ?)", position)

    def _drop_old_wide_scenes(self) -> None:
        database = self._database
        [(size_bytes,)] = database.execute("SELECT sum(size_bytes) FROM wide_scenes").fetchall()
        if size_bytes > ALL_WIDE_BYTES:
            kept_bytes = ALL_WIDE_BYTES * 9 // 10  # so that it is not due again at once
            [last] = database.execute(_LAST_WIDE_TO_DROP, (kept_bytes,)).fetchall()
            database.execute(_DROP_WIDE, last)
            database.execute("DELETE FROM wide_scenes WHERE number <= ?", last)
