"""The journal in PostgreSQL. A batch is two round trips: one locks, and one commits.

A market's lock is its row in `markets`. Rows are locked in name order, and the one row of
`datapricer_state` only after them, so no two transactions can wait for each other.
"""

import secrets
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain, count, repeat
from typing import Any
from zlib import crc32

from ...events.errors import StateError, damaged
from .. import PAGE_BYTES, Commit, Entries, Locked, Names, Snapshot, Undone, overtaken, refuse_newer
from . import schema
from .address import Address
from .connection import Connection, Lost, Rows, Statement, bigint, bigints, byteas, texts
from .reads import Reads, all_names, key_of, names_of, number, source_of

_PART_BYTES = 2**20

# The last two tell a server that was restarted, replaced or restored, and so may have lost commits.
_STATE = "SELECT format, rejection_source, pg_postmaster_start_time(), tableoid FROM {0}.datapricer_state"
_LOCK_STATE = "SELECT FROM {0}.datapricer_state FOR UPDATE"
_SEQS = "SELECT name, seq FROM {0}.markets WHERE name = ANY($1::text[])"
_ADVANCE = """
INSERT INTO {0}.markets AS m SELECT * FROM unnest($1::text[], $2::bigint[])
ON CONFLICT (name) DO UPDATE SET seq = m.seq + excluded.seq RETURNING name, seq
"""
_HAS_SOME = "SELECT FROM {0}.entries WHERE name = ANY($1::bytea[]) LIMIT 1"
_INSERT = """
INSERT INTO {0}.entries (batch, checksum, seq, market, name, subject, event, answer)
SELECT $1::bigint, checksum, seq, market, name, nullif(subject, ''), event, answer
FROM unnest($2::bigint[], $3::bigint[], $4::text[], $5::bytea[], $6::bytea[], $7::bytea[], $8::bytea[])
    AS given (checksum, seq, market, name, subject, event, answer)
"""
_STORED = "SELECT FROM {0}.entries WHERE market = $1::text AND seq = $2::bigint AND batch = $3::bigint"
_SAVE = "INSERT INTO {0}.snapshots VALUES ($1::text, $2::bigint, $3::bigint, $4::bigint, $5::bytea)"
_DROP = "DELETE FROM {0}.snapshots WHERE market = $1::text AND seq = $2::bigint"
# Another market's writer may have changed the source since it was read.
_LAPSE = """
DELETE FROM {0}.rejections
WHERE $1::boolean OR $2::bytea IS DISTINCT FROM (SELECT rejection_source FROM {0}.datapricer_state)
"""
_REJECT = """
INSERT INTO {0}.rejections SELECT * FROM unnest($1::bytea[], $2::bytea[])
ON CONFLICT (receipt) DO UPDATE SET answer = excluded.answer
"""

Row = tuple[Any, ...]


def _entry_rows(run: Entries) -> Iterable[Row]:
    checksums = map(crc32, run.events, map(crc32, run.answers))
    names = names_of(run.market, run.type, run.ids)
    subjects = names_of(run.market, run.type, run.subjects) if run.subjects else repeat(b"")
    return zip(checksums, count(run.first_seq), repeat(run.market), names, subjects, run.events, run.answers)


def _in_pages(rows: Iterable[Row]) -> Iterator[list[Row]]:
    page, size_bytes = [], 0
    for row in rows:
        page.append(row)
        if (size_bytes := size_bytes + len(row[-2]) + len(row[-1])) >= PAGE_BYTES:
            yield page
            page, size_bytes = [], 0
    if page:
        yield page


class PostgresJournal(Reads):
    """It has one connection, and its readers share a second."""

    def __init__(self, address: Address, *, write: bool, readers: Connection | None = None) -> None:
        self._readers = (readers or Connection(address)).use()
        super().__init__(address, (readers or Connection(address)).use())
        self._open = True
        self._format = 1
        self._server: list[bytes] = []
        self._taken: set[str] = set()
        self._surrendered: set[str] = set()
        self._locked: dict[str, int] = {}  # with their last seqs
        if not readers:
            try:
                schema.prepare(self._connection, address, write=write)
            except BaseException:
                self.close()
                raise

    def _note(self, state: Rows, markets: Collection[str], seqs: Rows) -> dict[str, int]:
        if len(state) != 1:
            raise damaged(self.name, "the table datapricer_state must have one row")
        [(version, _, *server)] = state
        self._format = number(version)
        refuse_newer(self.name, self._format)  # a later release may be among the writers
        earlier, self._server = self._server, server
        if earlier and earlier != server:
            self._surrendered, self._taken = self._surrendered | self._taken, set()
            raise Undone(f"{self.name}: the server has been restarted")
        self._taken.update(stored := {name.decode(): number(seq) for name, seq in seqs if any(seq)})
        return dict.fromkeys(markets, 0) | stored

    def take(self, markets: Collection[str]) -> dict[str, int]:
        state, seqs = self._connection.run([self._statement(_STATE), self._statement(_SEQS, texts(markets))])
        return self._note(state, markets, seqs)

    def _advance(self, events: Mapping[str, int]) -> Statement:
        """It locks the markets, and makes those that are missing."""
        names = sorted(events)
        return self._statement(_ADVANCE, texts(names), bigints([events[name] for name in names]))

    def lock(self, names: Names) -> Locked:
        markets = {market: 0 for market, _ in names}
        asked = self._statement(_HAS_SOME, byteas(all_names(names)))
        seqs, state, some = self._connection.begin([self._advance(markets), self._statement(_STATE), asked])
        self._locked = self._note(state, markets, seqs)
        return Locked(self._locked, source_of(state[0][1]), bool(some))

    def unlock(self) -> None:
        self._connection.roll_back()

    def surrendered(self) -> Collection[str]:
        markets, self._surrendered = self._surrendered, set()
        return markets

    def market_count(self) -> int:
        """Under a lock, it stays true until the commit: all who make a market ask."""
        locking = [self._statement(_LOCK_STATE)] if self._connection.in_transaction else []
        counting = self._statement("SELECT count(*) FROM {0}.markets WHERE seq > 0")
        return number(self._connection.run([*locking, counting])[-1][0][0])

    def _snapshot_writes(self, saved: Snapshot) -> Iterator[Statement]:
        market, seq, checksum = saved.market.encode(), bigint(saved.seq), bigint(crc32(saved.data))
        for part, start in enumerate(range(0, len(saved.data), _PART_BYTES)):
            data = saved.data[start : start + _PART_BYTES]
            yield self._statement(_SAVE, market, seq, bigint(part), checksum, data)

    def _rejection_writes(self, changes: Commit) -> Iterator[Statement]:
        given = changes.source if changes.rejections else None
        source = None if given is None else given.encode(errors="surrogatepass")
        yield self._statement(_LOCK_STATE)
        yield self._statement(_LAPSE, bytes([changes.drop_rejections]), source)
        yield self._statement("UPDATE {0}.datapricer_state SET rejection_source = $1::bytea", source)
        keys, answers = [*map(key_of, changes.rejections)], [*changes.rejections.values()]
        yield self._statement(_REJECT, byteas(keys), byteas(answers))

    def _writes(self, changes: Commit, added: Mapping[str, int], batch: bytes) -> Iterator[Statement]:
        for page in _in_pages(chain.from_iterable(map(_entry_rows, changes.runs))):
            checksums, seqs, markets, *others = zip(*page, strict=True)
            columns = bigints(checksums), bigints(seqs), texts(markets), *map(byteas, others)
            yield self._statement(_INSERT, batch, *columns)
        yield self._advance(added)
        if blank := [name for name, seq in self._locked.items() if not seq and name not in added]:
            yield self._statement("DELETE FROM {0}.markets WHERE name = ANY($1::text[])", texts(blank))
        for market, seq in changes.dropped_snapshots:
            yield self._statement(_DROP, market.encode(), bigint(seq))
        yield from chain.from_iterable(map(self._snapshot_writes, changes.snapshots))
        if (needed := max(map(Entries.format, changes.runs), default=1)) > self._format:
            raising = "UPDATE {0}.datapricer_state SET format = greatest(format, $1::bigint)"
            yield self._statement(raising, bigint(needed))
        if changes.drop_rejections or changes.rejections:
            yield from self._rejection_writes(changes)

    def commit(self, changes: Commit) -> None:
        added, batch = Counter[str](), secrets.token_bytes(8)
        try:
            if not self._connection.in_transaction:
                self.lock({(run.market, run.type): () for run in changes.runs})
            for run in changes.runs:
                if run.first_seq != self._locked[run.market] + added[run.market] + 1:
                    raise overtaken(self.name)
                added[run.market] += len(run.ids)
            try:
                self._connection.commit(self._writes(changes, added, batch))
            except Lost:
                if not (changes.runs and self._has_stored(changes.runs[0], batch)):
                    raise
            self._taken.update(added)
        finally:
            self.unlock()

    def _has_stored(self, run: Entries, batch: bytes) -> bool:
        """Its lock comes free only when the transaction that was cut off has ended, one way or the other."""
        asked = self._statement(_STORED, run.market.encode(), bigint(run.first_seq), batch)
        try:
            return bool(self._connection.begin([self._advance({run.market: 0}), asked])[-1])
        except StateError as error:
            raise type(error)(
                f"{error}; a commit was cut off, and repeating the call tells its fate"
            ) from None

    def reader(self) -> "PostgresJournal":
        return PostgresJournal(self._address, write=False, readers=self._readers)

    def close(self) -> None:
        if self._open:
            self._open = False
            self._connection.release()
            self._readers.release()
