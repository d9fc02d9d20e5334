"""From a market's events and their effects to rows of the notes' tables."""

import sqlite3
from collections import Counter

from ...events.errors import damaged, quoted
from ...events.messages import encode
from ...events.types import BuyerUpdate, Dataset, Event, NewBuyer, Purchase, Refund
from ...journal import Entry, Journal
from ...market.effects import Effect, Funded, Paid, PeriodStarted, Priced, Renewed, Updated
from ...market.market import Market
from ...market.scenes import Scene, charges_of
from .listings import ListingRows
from .tables import (
    BLOCK_EVENTS,
    LOW_MICROS,
    WIDE_BYTES,
    Progress,
    Row,
    checksum_of,
    insert,
    money_of,
    pack_scene,
)
from .trend import Trend

WIDEST = 2**17  # offers in a scene that is kept
ALL_WIDE_BYTES = 2**30  # over all markets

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


def _time_of(event: Event) -> str | None:
    if event.time is None or isinstance(event.time, str):
        return event.time
    return encode(event.time).decode()


class Rows:
    """Those of one market for one transaction."""

    def __init__(self, database: sqlite3.Connection, market: Market, progress: Progress) -> None:
        self._database, self._market, self._number = database, market, progress.market
        self._trend = Trend(database, market, progress)
        self._listings = ListingRows(market, progress.market)
        self._events: list[Row] = []
        self._buyers: list[Row] = []
        self._fundings: list[Row] = []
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
        self._trend.look_before(event)

    def add(self, entry: Entry, event: Event, effect: Effect) -> None:
        number, seq = self._number, entry.seq
        subject = event.subject() if event.about else None
        self._events.append((number, seq, entry.type, entry.id, subject, _time_of(event), len(entry.event)))
        self._last = entry
        self._trend.look_after(effect)
        self._listings.add(event, effect)
        if isinstance(effect, Priced):
            self._add_dataset(entry, effect, self._trend.time_s_of(event))
        elif isinstance(effect, Paid):
            self._add_payment(seq, event, effect)
        elif isinstance(effect, Funded):
            self._fundings.append((number, effect.row, seq, entry.type, effect.amount_micros))
            if isinstance(event, NewBuyer):
                self._buyers.append((number, effect.row, entry.id))
        elif isinstance(effect, Renewed):
            self._fundings.append((number, effect.row, seq, entry.type, effect.budget_micros))
        elif isinstance(effect, Updated) and isinstance(event, BuyerUpdate):
            if event.budget_micros is not None:
                self._fundings.append((number, effect.row, seq, entry.type, event.budget_micros))
        elif isinstance(effect, PeriodStarted):
            self._periods.append((number, seq, effect.number))

    def _add_dataset(self, entry: Entry, priced: Priced, time_s: float | None) -> None:
        assert priced.offered
        number, seq, offers = self._number, entry.seq, priced.offered.offers
        head = number, seq, entry.type == Dataset.type, time_s
        if len((priced.offered.true_offers or offers).rows) > WIDEST:
            self._datasets.append((*head, None, None))
        else:
            scene = Scene(priced.offered, priced.policy, reported=priced.reported)
            checksum, data = pack_scene(scene, entry)
            # The driver looks for an adapter for each `bytes` that it binds, but not for a bytearray.
            self._datasets.append((*head, checksum, bytearray(data)))
            if len(data) > WIDE_BYTES:
                self._wide_scenes.append((None, number, seq, len(data)))

        block = seq // BLOCK_EVENTS
        self._payments += [(number, block, row, seq, micros, 0) for row, micros in charges_of(priced)]

    def _add_payment(self, seq: int, event: Event, paid: Paid) -> None:
        block = seq // BLOCK_EVENTS
        self._payments.append((self._number, block, paid.row, seq, paid.amount_micros, paid.lapsed))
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
        insert(database, _ADD_PURCHASES, purchasers)
        tables = {
            "events": self._events,
            "buyers": self._buyers,
            "fundings": self._fundings,
            "periods": self._periods,
            "datasets": self._datasets,
            "wide_scenes": self._wide_scenes,
            "payments": self._payments,
        }
        for table, rows in tables.items():
            # Only a statement that could be undone alone needs a copy of each page that it changes.
            insert(database, f"INSERT OR ROLLBACK INTO {table} {{}}", rows)
        self._listings.write(database)
        if self._wide_scenes:
            self._drop_old_wide_scenes()

        bookmark = last.seq, last.type, last.id, checksum_of(last)
        position = number, self._market.name, *bookmark, money_of(self._market), self._trend.as_json()
        database.execute("INSERT OR REPLACE INTO markets VALUES (?, ?, ?, ?, ?, ?, ?, ?)", position)

    def _drop_old_wide_scenes(self) -> None:
        database = self._database
        [(size_bytes,)] = database.execute("SELECT sum(size_bytes) FROM wide_scenes").fetchall()
        if size_bytes > ALL_WIDE_BYTES:
            kept_bytes = ALL_WIDE_BYTES * 9 // 10  # so that it is not due again at once
            [last] = database.execute(_LAST_WIDE_TO_DROP, (kept_bytes,)).fetchall()
            database.execute(_DROP_WIDE, last)
            database.execute("DELETE FROM wide_scenes WHERE number <= ?", last)
