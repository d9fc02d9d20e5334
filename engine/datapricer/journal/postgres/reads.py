"""The half of the PostgreSQL journal that only reads."""

import hashlib
from collections.abc import Collection, Iterator
from typing import Any

from ...events.errors import damaged
from ...events.limits import is_market
from .. import (
    LAST_SEQ,
    LASTING,
    PAGE_BYTES,
    PAGE_ENTRIES,
    Entry,
    Keep,
    Names,
    Receipt,
    Selection,
    Snapshot,
    whole,
    without_event,
)
from ..checksums import checked_entry, checked_snapshot
from .address import Address
from .binary import bigint, bigints, byteas, number, read_bigints
from .connection import Connection, Rows, Statement
from .standby import PRIMARY, Standby

_NAMES_A_STATEMENT = 4096

# Up to a page of bytes. Lengths are known without reading what lies beyond it.
_PAGE_BY = f"""
SELECT position, subject, seq, name, event, answer, checksum FROM (
    SELECT *, sum(length(event)) OVER (ORDER BY ?) - length(event) AS earlier FROM (%s) AS chosen
) AS summed WHERE earlier < {PAGE_BYTES} ORDER BY ?
"""
_PAGE = _PAGE_BY.replace("?", "position")
_ALL = "SELECT * FROM {0}.entries WHERE"
_AFTER = _PAGE % f"{_ALL} position > $1::bigint ORDER BY position LIMIT {PAGE_ENTRIES} OFFSET $2::bigint"
_AFTER_SEQ = _PAGE % f"{_ALL} market = $1::text AND seq > $2::bigint AND seq <= $2 + {PAGE_ENTRIES} OFFSET 0"
# An OFFSET keeps the planner from going through the whole index of positions.
_SEARCH = _PAGE % "SELECT * FROM (%s OFFSET 0) AS named WHERE position > $2::bigint"
_FIND = _SEARCH % f"{_ALL} name = ANY($1::bytea[])"
_ABOUT = _SEARCH % f"{_ALL} subject = ANY($1::bytea[])"
_LASTS = """
SELECT DISTINCT ON (subject) * FROM {0}.entries WHERE subject = ANY($1::bytea[]) ORDER BY subject, seq DESC
"""
_LAST_ABOUT = _SEARCH % _LASTS
_SEQS_ABOUT = "SELECT array_agg(seq) FROM {0}.entries WHERE subject = $1::bytea"
_AT_SEQS = _PAGE_BY.replace("?", "seq") % f"{_ALL} market = $1::text AND seq = ANY($2::bigint[]) OFFSET 0"
_BY_NAME = f"{_ALL} name >= $1::bytea AND name < $2::bytea ORDER BY ? LIMIT $3::bigint"
_BY_SEQ = f"""
{_ALL} market = $1::text AND seq BETWEEN $3::bigint AND $4::bigint
    AND (SELECT bool_or(position(head IN name) = 1) FROM unnest($2::bytea[]) AS head)
ORDER BY ? LIMIT $5::bigint
"""
_SNAPSHOT = """
SELECT seq, checksum, data FROM {0}.snapshots WHERE market = $1::text AND seq = (
    SELECT max(seq) FROM {0}.snapshots WHERE market = $1 AND seq <= $2::bigint AND seq > $3::bigint
) ORDER BY part
"""
_OUT_OF_STEP = """
SELECT FROM {0}.markets m WHERE seq != (SELECT coalesce(max(seq), 0) FROM {0}.entries WHERE market = m.name)
UNION ALL SELECT FROM {0}.snapshots s LEFT JOIN {0}.markets m ON m.name = s.market
    WHERE s.seq > coalesce(m.seq, 0)
LIMIT 1
"""

LASTING_KEYS = b"\xff" * 8  # begins the keys of lasting rejections, so that they sort after all others


def name_of(market: str, kind: str, id: str) -> bytes:
    return f"{market} {kind} {id}".encode()


def all_names(names: Names) -> list[bytes]:
    """Text that is no market's name has nothing stored under it, but could pass for more of a name."""
    found = []
    for (market, kind), ids in names.items():
        if is_market(market):
            found += [name_of(market, kind, id) for id in dict.fromkeys(ids)]
    return found


def key_of(receipt: Receipt) -> bytes:
    """A transport's name for a delivery may be longer than an index allows."""
    digest = hashlib.sha256(" ".join(receipt).encode(errors="surrogatepass")).digest()
    return LASTING_KEYS + digest if receipt[1].startswith(LASTING) else digest


def source_of(stored: bytes | None) -> str | None:
    return None if stored is None else stored.decode(errors="surrogatepass")


def _market_and_seq(row: tuple[Any, ...]) -> tuple[str, int]:
    _, _, seq, name, *_ = row
    return name.partition(b" ")[0].decode(errors="replace"), number(seq)


class Reads:
    durable = True

    def __init__(
        self, address: Address, connection: Connection, standby: Standby | None, *, catches_up: bool
    ) -> None:
        """It gives only entries that the `standby` has, except from `after_seq` if it `catches_up`."""
        self.name, self._address, self._connection = str(address), address, connection
        self._standby, self._catches_up = standby, catches_up
        self._scanned = 0, 0  # entries that `after` has passed, and the stored position of the last

    def _statement(self, template: str, *parameters: bytes | None) -> Statement:
        return self._address.sql(template), parameters

    def _rows(self, template: str, *parameters: bytes) -> Rows:
        [rows] = self._connection.run([self._statement(template, *parameters)])
        return rows

    def _confirmed_rows(self, template: str, *parameters: bytes) -> Rows:
        """A page of entries that a failover will not lose."""
        if not self._standby:
            return self._rows(template, *parameters)
        read = self._statement(template, *parameters)
        rows, primary = self._connection.run([read, self._statement(PRIMARY)])
        self._standby.wait_for(map(_market_and_seq, rows), primary)
        return rows

    def _entry(self, row: tuple[Any, ...]) -> Entry:
        _, _, seq, name, event, answer, checksum = row
        market, _, rest = name.decode(errors="replace").partition(" ")
        kind, _, id = rest.partition(" ")
        return checked_entry(self.name, Entry(market, kind, id, number(seq), event, answer), number(checksum))

    def check(self, *, whole: bool = False) -> None:
        """Raise if it is damaged. Unless `whole` is set, only its outline is read."""
        if self._rows(_OUT_OF_STEP):
            raise damaged(self.name, "some of its events are missing")
        left, last = self.position() if whole else 0, bigint(0)
        while left > 0 and (rows := self._rows(_AFTER, last, bigint(0))):
            for row in rows:
                entry = self._entry(row)
                subject = entry.subject()
                if row[1] != (None if subject is None else name_of(entry.market, entry.type, subject)):
                    raise damaged(self.name, "its index of subjects differs from its events")
            left, last = left - len(rows), rows[-1][0]
        if left > 0:
            raise damaged(self.name, "some of its events are missing")

    def markets(self) -> dict[str, int]:
        rows = self._rows("SELECT name, seq FROM {0}.markets WHERE seq > 0 ORDER BY name")
        return {name.decode(): number(seq) for name, seq in rows}

    def position(self) -> int:
        [(total,)] = self._rows("SELECT coalesce(sum(seq), 0)::bigint FROM {0}.markets")
        return number(total)

    def find(self, names: Names, keep: Keep = whole) -> list[Entry]:
        return self._search(_FIND, names, keep)

    def about(self, subjects: Names) -> list[Entry]:
        return self._search(_ABOUT, subjects, whole)

    def last_about(self, subjects: Names) -> list[Entry]:
        return self._search(_LAST_ABOUT, subjects, without_event)

    def _search(self, query: str, names: Names, keep: Keep) -> list[Entry]:
        wanted, found = all_names(names), list[Entry]()
        for start in range(0, len(wanted), _NAMES_A_STATEMENT):
            some, last = byteas(wanted[start : start + _NAMES_A_STATEMENT]), bigint(0)
            while rows := self._confirmed_rows(query, some, last):
                found += map(keep, map(self._entry, rows))
                if sum(len(row[4]) for row in rows) < PAGE_BYTES:
                    break
                last = rows[-1][0]
        return found

    def after(self, position: int) -> list[Entry]:
        """Stored positions have gaps, and across markets a commit may come in behind a later one."""
        passed, last = self._scanned if self._scanned[0] <= position else (0, 0)
        if rows := self._confirmed_rows(_AFTER, bigint(last), bigint(position - passed)):
            self._scanned = position + len(rows), number(rows[-1][0])
        return list(map(self._entry, rows))

    def after_seq(self, market: str, seq: int) -> list[Entry]:
        if not is_market(market):
            return []
        # A writer that catches up need not wait for the standby, as its own commit will.
        read = self._rows if self._catches_up else self._confirmed_rows
        rows = read(_AFTER_SEQ, market.encode(), bigint(min(seq, LAST_SEQ)))
        return list(map(self._entry, rows))

    def listed(self, selection: Selection) -> list[Entry]:
        heads = [name_of(selection.market, kind, "") for kind in selection.types]
        if isinstance(selection.past, str):
            query, order, given = _BY_NAME, "name", [heads[0] + id for id in selection.id_range()]
        else:
            query, order = _BY_SEQ, "seq DESC" if selection.backwards else "seq"
            given = [selection.market.encode(), byteas(heads), *map(bigint, selection.seq_range())]
        rows = self._confirmed_rows((_PAGE_BY % query).replace("?", order), *given, bigint(selection.most))
        return list(map(self._entry, rows))

    def last_seq(self, market: str) -> int:
        rows = self._rows("SELECT seq FROM {0}.markets WHERE name = $1::text", market.encode())
        return number(rows[0][0]) if rows else 0

    def pages_about(self, market: str, type: str, subject: str) -> Iterator[list[Entry]]:
        """Each statement is short, since all of a process's readers share the connection."""
        name = name_of(market, type, subject)
        [(found,)] = self._rows(_SEQS_ABOUT, name)
        seqs = sorted(read_bigints(found))
        start = 0
        while wanted := seqs[start : start + PAGE_ENTRIES]:
            rows = self._confirmed_rows(_AT_SEQS, market.encode(), bigints(wanted))
            if not rows:
                raise damaged(self.name, f"market {market!r} lacks event {wanted[0]}")
            yield list(map(self._entry, rows))
            start += len(rows)

    def snapshot_seqs(self, market: str) -> list[int]:
        query = "SELECT seq FROM {0}.snapshots WHERE market = $1::text AND part = 0 ORDER BY seq"
        return [number(seq) for (seq,) in self._rows(query, market.encode())]

    def snapshot(self, market: str, seq: int, after: int = 0) -> Snapshot | None:
        if not (parts := self._rows(_SNAPSHOT, market.encode(), bigint(seq), bigint(after))):
            return None
        (taken, checksum), data = map(number, parts[0][:2]), b"".join(part for _, _, part in parts)
        return checked_snapshot(self.name, Snapshot(market, taken, data), checksum)

    def identity(self) -> str:
        """A standby has its primary's, and a restored dump has one of its own."""
        query = (
            "SELECT system_identifier, current_database(), s.tableoid "
            "FROM pg_control_system(), {0}.datapricer_state s"
        )
        [row] = self._rows(query)
        return hashlib.sha256(b" ".join(row)).hexdigest()[:16]

    def rejection_source(self) -> str | None:
        [(stored,)] = self._rows("SELECT rejection_source FROM {0}.datapricer_state")
        return source_of(stored)

    def rejections(self, receipts: Collection[Receipt]) -> dict[Receipt, bytes]:
        keys = {key_of(receipt): receipt for receipt in receipts}
        query = "SELECT receipt, answer FROM {0}.rejections WHERE receipt = ANY($1::bytea[])"
        return {keys[key]: answer for key, answer in self._rows(query, byteas([*keys]))} if keys else {}
