"""What can be asked of one market's notes."""

import sqlite3
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import NamedTuple, TypeVar

from msgspec import DecodeError, json

from ...events.money import to_decimal
from ...journal import Entry
from ...journal.sqlite import statements_of
from ...market.scenes import Scene
from ...market.views import Totals
from ..purchases import Purchaser, Takings
from .errors import WrongNotes
from .tables import BLOCK_EVENTS, LOW_MICROS, Progress, unpack_scene

T = TypeVar("T")

_SHOWN_TIME = "substr(time, 1, 64)"  # an event's time may be any JSON, of any length
_PERIOD = """
ifnull((SELECT number FROM periods WHERE market = :market AND seq < events.seq ORDER BY seq DESC LIMIT 1), 1)
"""
_CHARGES = f"""
WITH RECURSIVE blocks (block) AS (
    SELECT :before / {BLOCK_EVENTS} UNION ALL SELECT block - 1 FROM blocks WHERE block > 0
)
SELECT json_array(seq, type, id, ifnull(subject, ''), amount_micros, {_SHOWN_TIME}, {_PERIOD}) AS item
FROM payments CROSS JOIN events USING (market, seq)
WHERE market = :market AND block IN blocks AND row = :row AND seq < :before
ORDER BY block DESC, seq DESC LIMIT :most
"""
_TOP_UPS = f"""
SELECT json_array(id, amount_micros, {_SHOWN_TIME}, {_PERIOD}) AS item
FROM top_ups CROSS JOIN events USING (market, seq)
WHERE market = :market AND row = :row ORDER BY seq DESC LIMIT :most
"""
_DATASETS = """
SELECT json_array(seq, id, size_bytes) AS item FROM datasets CROSS JOIN events USING (market, seq)
WHERE market = :market AND seq BETWEEN :first AND :last AND type = 'dataset' ORDER BY seq {} LIMIT :most
"""
_IDS = """
SELECT json_array(row, id) AS item FROM buyers
WHERE market = :market AND row IN (SELECT value FROM json_each(:rows))
"""
_ROWS = """
SELECT json_group_array(json_array(id, row)) FROM ({}) CROSS JOIN buyers ON (market, id) = (column1, column2)
"""
_OF_DATASET = "purchasers WHERE market = :market AND dataset = :dataset"
_TAKINGS = f"""
SELECT json_array(ifnull(sum(high > 0 OR low > 0), 0), ifnull(sum(high), 0), ifnull(sum(low), 0)) AS item
FROM {_OF_DATASET}
"""
_ID = "(SELECT id FROM buyers WHERE market = :market AND row = purchasers.row)"
_LARGEST = f"""
SELECT json_array({_ID}, min(row, :registered), high, low) AS item FROM {_OF_DATASET}
ORDER BY high DESC, low DESC, min(row, :registered), CASE WHEN row >= :registered THEN {_ID} END LIMIT :most
"""
_PAID_BY = f"""
SELECT json_array(row, high, low) AS item FROM {_OF_DATASET} AND row IN (SELECT value FROM json_each(:rows))
"""


class Charge(NamedTuple):
    """`type` and `id` name the event. The `subject` is a purchase's dataset, or a refund's purchase."""

    seq: int
    type: str
    id: str
    subject: str
    amount: Decimal
    time: str | None  # as the event gave it
    period: int


class Credit(NamedTuple):
    """A top-up."""

    id: str
    amount: Decimal
    time: str | None
    period: int


class NotedDataset(NamedTuple):
    seq: int
    id: str
    size_bytes: int  # of its event


def _decoded(text: str, kind: type[T]) -> T:
    try:
        return json.decode(text, type=kind)
    except DecodeError as error:
        raise WrongNotes(f"a row cannot be read: {error}") from error


class MarketNotes:
    """As of the market's event `seq`. It is also the market's `Roster`."""

    def __init__(self, database: sqlite3.Connection, progress: Progress) -> None:
        self._database, self._market = database, progress.market
        self.seq = progress.seq

    def items(self, query: str, kind: type[list[T]], **parameters: int | str) -> list[T]:
        """The column `item`, which is JSON.

        It comes as one text, because the driver gives up the GIL for each row, and gets it back slowly.
        """
        joined = f"SELECT '[' || ifnull(group_concat(item), '') || ']' FROM ({query})"
        [(text,)] = self._database.execute(joined, {"market": self._market, **parameters}).fetchall()
        return _decoded(text, kind)

    def trend(self) -> list[Totals]:
        return self.items(
            "SELECT totals AS item FROM trend WHERE market = :market ORDER BY seq", list[Totals]
        )

    def datasets(self, first: int, last: int, most: int, *, backwards: bool) -> list[NotedDataset]:
        """Between two seqs."""
        query = _DATASETS.format("DESC" if backwards else "")
        return self.items(query, list[NotedDataset], first=first, last=last, most=most)

    def scene(self, dataset: Entry) -> Scene | None:
        """None if it has not been reached, or was too wide to keep."""
        query = "SELECT checksum, scene FROM datasets WHERE market = ? AND seq = ? AND scene NOT NULL"
        rows = self._database.execute(query, (self._market, dataset.seq)).fetchall()
        if not rows:
            return None
        [(checksum, data)] = rows
        return unpack_scene(checksum, data, dataset)

    def ids_of(self, rows: list[int]) -> list[str]:
        ids = dict(self.items(_IDS, list[tuple[int, str]], rows=str(rows)))
        if len(ids) < len(rows):
            raise WrongNotes("they lack a buyer")
        return [ids[row] for row in rows]

    def rows_of(self, ids: Collection[str]) -> Mapping[str, int]:
        rows: dict[str, int] = {}
        wanted: list[tuple[int | str, ...]] = [(self._market, id) for id in ids]
        most_parameters = self._database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
        for statement in statements_of(_ROWS, wanted, most_parameters):
            [(text,)] = self._database.execute(*statement).fetchall()
            rows.update(_decoded(text, list[tuple[str, int]]))
        return rows

    def charges(self, buyer: str, before: int, most: int) -> list[Charge]:
        """Her payments and refunds before a seq, from the newest."""
        row = self.rows_of([buyer]).get(buyer)
        if row is None:
            return []
        kind = list[tuple[int, str, str, str, int, str | None, int]]
        found = self.items(_CHARGES, kind, row=row, before=min(before, self.seq + 1), most=most)
        return [
            Charge(seq, type, id, subject, to_decimal(amount_micros), time, period)
            for seq, type, id, subject, amount_micros, time, period in found
        ]

    def top_ups(self, buyer: str, most: int) -> list[Credit]:
        """From the newest."""
        row = self.rows_of([buyer]).get(buyer)
        if row is None:
            return []
        found = self.items(_TOP_UPS, list[tuple[str, int, str | None, int]], row=row, most=most)
        return [
            Credit(id, to_decimal(amount_micros), time, period) for id, amount_micros, time, period in found
        ]

    def purchases(self, dataset: str, registered: int) -> "NotedPurchases":
        return NotedPurchases(self, dataset, registered)


class NotedPurchases:
    """A dataset's `Purchases`, already summed for each buyer."""

    def __init__(self, notes: MarketNotes, dataset: str, registered: int) -> None:
        self._notes, self._dataset, self._registered = notes, dataset, registered

    def takings(self) -> Takings:
        [(buyers, high, low)] = self._notes.items(_TAKINGS, list[tuple[int, int, int]], dataset=self._dataset)
        return Takings(buyers, paid_micros=high * LOW_MICROS + low)

    def largest(self, most: int) -> list[Purchaser]:
        found = self._notes.items(
            _LARGEST,
            list[tuple[str, int, int, int]],
            dataset=self._dataset,
            registered=self._registered,
            most=most,
        )
        return [Purchaser(id, row, high * LOW_MICROS + low) for id, row, high, low in found]

    def paid_by(self, ids: Mapping[int, str]) -> dict[int, int]:
        kind = list[tuple[int, int, int]]
        found = self._notes.items(_PAID_BY, kind, dataset=self._dataset, rows=str(list(ids)))
        return {row: high * LOW_MICROS + low for row, high, low in found}
