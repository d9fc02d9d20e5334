"""What can be asked of one market's notes."""

import sqlite3
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

from ...journal import Entry, Selection
from ...journal.sqlite import statements_of
from ...market.scenes import Scene
from ..purchases import Purchaser, Takings
from .errors import WrongNotes
from .tables import LOW_MICROS, Progress, decoded, unpack_scene
from .trend import Point, Tracking

T = TypeVar("T")

_DATASETS = """
SELECT json_array(seq, type, id, size_bytes) AS item FROM datasets CROSS JOIN events USING (market, seq)
WHERE market = :market AND seq BETWEEN :first AND :last {only} ORDER BY seq {direction} LIMIT :most
"""
_TIMES = """
SELECT json_array(seq, time_s) AS item FROM datasets
WHERE market = :market AND seq IN (SELECT value FROM json_each(:seqs))
"""
_FIRST_TIME = """
SELECT json_extract(point, '$.time_s') AS item FROM trend WHERE market = :market AND item ORDER BY seq LIMIT 1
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


class NotedDataset(NamedTuple):
    seq: int
    type: str
    id: str
    size_bytes: int  # of its event


class MarketNotes:
    """As of the market's event `seq`. It is also the market's `Roster`."""

    def __init__(self, database: sqlite3.Connection, progress: Progress) -> None:
        self._database, self._market = database, progress.market
        self.seq, self._trend = progress.seq, progress.trend

    def items(self, query: str, kind: type[list[T]], **parameters: int | str) -> list[T]:
        """The column `item`, which is JSON.

        It comes as one text, because the driver gives up the GIL for each row, and gets it back slowly.
        """
        joined = f"SELECT '[' || ifnull(group_concat(item), '') || ']' FROM ({query})"
        [(text,)] = self._database.execute(joined, {"market": self._market, **parameters}).fetchall()
        return decoded(text, kind)

    def now(self) -> Point:
        return decoded(self._trend, Tracking).now

    def trend(self) -> list[Point]:
        query = "SELECT point AS item FROM trend WHERE market = :market ORDER BY seq"
        return [*self.items(query, list[Point]), self.now()]

    def times_s(self, seqs: list[int]) -> list[float | None]:
        """Of these prices. One from before any event had a time gets the market's first."""
        times_s = dict(self.items(_TIMES, list[tuple[int, float | None]], seqs=str(seqs)))
        first_s = next(iter(self.items(_FIRST_TIME, list[float])), None) or self.now().time_s
        return [(times_s[seq] or first_s) if seq in times_s else None for seq in seqs]

    def datasets(self, selection: Selection, most: int) -> list[NotedDataset]:
        """By seq. Its types are datasets alone, or all that set a price."""
        only = "AND is_first" if len(selection.types) == 1 else ""
        query = _DATASETS.format(only=only, direction="DESC" if selection.backwards else "")
        first, last = selection.seq_range()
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

    def look_up(self, template: str, ids: Collection[str], kind: type[list[T]]) -> list[T]:
        """For a query that joins a table to pairs of a market and an id, and gives one JSON array."""
        found: list[T] = []
        wanted: list[tuple[int | str, ...]] = [(self._market, id) for id in ids]
        most_parameters = self._database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
        for statement in statements_of(template, wanted, most_parameters):
            [(text,)] = self._database.execute(*statement).fetchall()
            found += decoded(text, kind)
        return found

    def rows_of(self, ids: Collection[str]) -> Mapping[str, int]:
        return dict(self.look_up(_ROWS, ids, list[tuple[str, int]]))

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
