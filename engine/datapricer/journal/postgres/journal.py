"""The journal in PostgreSQL. A batch is two round trips: one locks, and one commits.

A market's lock is its row in `markets`. Rows are locked in name order, and the one row of
`datapricer_state` only after them, so no two transactions can wait for each other.
"""

import os
from collections.abc import Collection, Iterator, Mapping

from ...events.errors import StateError
from .. import Commit, Entry, Locked, Names, Receipt, Snapshot, Undone, overtaken, refuse_newer
from ..checksums import of_entry, snapshot_parts
from . import logical, schema
from .address import Address
from .binary import bigint, bigints, byteas, number, read_bigints, texts
from .connection import IDLE_S, Connection, Lost, Refused, Statement
from .reads import LASTING_KEYS, Reads, all_names, key_of, name_of, source_of
from .standby import PRIMARY, Standby

_STATEMENT_BYTES = 2**20
_NO_IDENTITY, _NOT_UNIQUE = "55000", "23505"  # SQLSTATEs

# The last two tell a server that was restarted, replaced or restored, and so may have lost commits.
_STATE = "SELECT format, pg_postmaster_start_time(), tableoid FROM {0}.datapricer_state"
_LOCK_STATE = "SELECT FROM {0}.datapricer_state FOR UPDATE"
_SEQS = "SELECT name, seq FROM {0}.markets WHERE name = ANY($1::text[])"
_LOCK = "CALL {0}.lock_markets($1, $2, $3, $4, NULL, NULL, NULL, NULL, NULL, NULL)"
_ADD = "CALL {0}.add_entries($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)"
_STORED = "SELECT FROM {0}.entries WHERE market = $1::text AND seq = $2::bigint AND batch = $3::bigint"
_SAVE = "INSERT INTO {0}.snapshots VALUES ($1::text, $2::bigint, $3::bigint, $4::bigint, $5::bytea)"
_DROP = "DELETE FROM {0}.snapshots WHERE market = $1::text AND seq = $2::bigint"
# Another market's writer may have changed the source since it was read.
_LAPSE = """
DELETE FROM {0}.rejections
WHERE receipt < $3::bytea
AND ($1::boolean OR $2::bytea IS DISTINCT FROM (SELECT rejection_source FROM {0}.datapricer_state))
"""
_REJECT = """
INSERT INTO {0}.rejections SELECT * FROM unnest($1::bytea[], $2::bytea[])
ON CONFLICT (receipt) DO UPDATE SET answer = excluded.answer
"""


def _pages(entries: list[Entry]) -> Iterator[list[Entry]]:
    """Some at a time, so that the server is never silent for long."""
    page: list[Entry] = []
    size_bytes = 0
    for entry in entries:
        page.append(entry)
        size_bytes += len(entry.event) + len(entry.answer)
        if size_bytes >= _STATEMENT_BYTES:
            yield page
            page, size_bytes = [], 0
    if page:
        yield page


def _arrays(page: list[Entry]) -> list[bytes]:
    """For `add_entries`."""
    markets = [entry.market for entry in page]
    seqs = [entry.seq for entry in page]
    events = [entry.event for entry in page]
    answers = [entry.answer for entry in page]
    names = [name_of(entry.market, entry.type, entry.id) for entry in page]
    last_seqs = dict(zip(markets, seqs, strict=True))
    return [
        bigints(list(map(of_entry, events, answers))),
        bigints(seqs),
        texts(markets),
        byteas(names),
        byteas(list(map(_subject_name, page))),
        byteas(events),
        byteas(answers),
        texts(last_seqs),
        bigints(last_seqs.values()),
    ]


def _subject_name(entry: Entry) -> bytes:
    subject = entry.subject()
    return b"" if subject is None else name_of(entry.market, entry.type, subject)


class PostgresJournal(Reads):
    """It has one connection, its readers share a second, and a wait for the standby takes a third."""

    def __init__(self, address: Address, *, write: bool, parent: "PostgresJournal | None" = None) -> None:
        """With a `parent`, it is one of that journal's readers; with `write` too, one that catches up."""
        if parent:
            readers = own = parent._readers
            standby = parent._standby
        else:
            readers = Connection(address, proven=True)
            own = Connection(address, proven=False)
            # To wait takes a write, and a state must stay readable while its standby is down.
            standby = Standby(address) if write else None
        super().__init__(address, own, standby, catches_up=write)
        self._readers: Connection = readers
        self._in_use = [own.use(), readers.use()]
        if standby:
            self._in_use.append(standby.connection.use())
        self._format = 1
        self._server: list[bytes] = []
        self._positions_checked = False  # on that server
        self._taken: set[str] = set()
        self._surrendered: set[str] = set()
        self._locked: dict[str, int] = {}  # with their last seqs
        if not parent:
            try:
                schema.prepare(self._connection, address, write=write)
            except BaseException:
                self.close()
                raise

    def _note(self, version: bytes, server: list[bytes], seqs: dict[str, int]) -> dict[str, int]:
        self._format = number(version)
        refuse_newer(self.name, self._format)  # a later release may be among the writers
        earlier, self._server = self._server, server
        if earlier and earlier != server:
            self._surrendered, self._taken = self._surrendered | self._taken, set()
            self._positions_checked = False
            raise Undone(f"{self.name}: the server has been restarted")
        self._taken.update(filter(seqs.get, seqs))
        return seqs

    def take(self, markets: Collection[str]) -> dict[str, int]:
        state, rows = self._connection.run([self._statement(_STATE), self._statement(_SEQS, texts(markets))])
        [(version, *server)], stored = state, {name.decode(): number(seq) for name, seq in rows}
        return self._note(version, server, dict.fromkeys(markets, 0) | stored)

    def _locking(self, markets: list[str], names: list[bytes]) -> Statement:
        # The procedures name no schema, so that it may be renamed.
        path = f'"{self._address.schema}", pg_temp'
        return self._statement(_LOCK, path.encode(), b"%d" % (IDLE_S * 1000), texts(markets), byteas(names))

    def lock(self, names: Names) -> Locked:
        markets = sorted({market for market, _ in names})
        [[row]] = self._connection.begin([self._locking(markets, all_names(names))])
        version, source, *server, seqs, has_some = row
        self._locked = self._note(version, server, dict(zip(markets, read_bigints(seqs), strict=True)))
        return Locked(self._locked, source_of(source), any(has_some))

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
        market, seq = saved.market.encode(), bigint(saved.seq)
        for part, checksum, data in snapshot_parts(saved):
            yield self._statement(_SAVE, market, seq, bigint(part), bigint(checksum), bytes(data))

    def _rejection_writes(self, changes: Commit) -> Iterator[Statement]:
        given = changes.source if changes.rejections else None
        source = None if given is None else given.encode(errors="surrogatepass")
        yield self._statement(_LOCK_STATE)
        yield self._statement(_LAPSE, bytes([changes.drop_rejections]), source, LASTING_KEYS)
        yield self._statement("UPDATE {0}.datapricer_state SET rejection_source = $1::bytea", source)
        yield self._rejecting(changes.rejections)

    def _rejecting(self, rejections: dict[Receipt, bytes]) -> Statement:
        return self._statement(_REJECT, byteas([*map(key_of, rejections)]), byteas([*rejections.values()]))

    def _writes(self, changes: Commit, added: Mapping[str, int], batch: bytes) -> Iterator[Statement]:
        for page in _pages(changes.entries):
            yield self._statement(_ADD, batch, *_arrays(page))
        if blank := [name for name, seq in self._locked.items() if not seq and name not in added]:
            yield self._statement("DELETE FROM {0}.markets WHERE name = ANY($1::text[])", texts(blank))
        for market, seq in changes.dropped_snapshots:
            yield self._statement(_DROP, market.encode(), bigint(seq))
        for saved in changes.snapshots:
            yield from self._snapshot_writes(saved)
        needed = changes.format()
        if needed > self._format:
            raising = "UPDATE {0}.datapricer_state SET format = greatest(format, $1::bigint)"
            yield self._statement(raising, bigint(needed))
        if changes.drop_rejections or changes.rejections:
            yield from self._rejection_writes(changes)
        if changes.lasting_rejections:
            yield self._rejecting(changes.lasting_rejections)

    def commit(self, changes: Commit) -> None:
        added: dict[str, int] = {}
        batch = os.urandom(8)
        try:
            if not self._connection.in_transaction:
                self.lock({(entry.market, entry.type): () for entry in changes.entries})
            for entry in changes.entries:
                if entry.seq != added.get(entry.market, self._locked[entry.market]) + 1:
                    raise overtaken(self.name)
                added[entry.market] = entry.seq
            if added and not self._positions_checked:
                logical.advance_positions(self._connection, self._address)
                self._positions_checked = True
            try:
                self._connection.commit(self._writes(changes, added, batch))
            except Lost:
                if not (changes.entries and self._has_stored(changes.entries[0], batch)):
                    raise
            except Refused as refusal:
                raise self._mended(refusal) from None
            self._taken.update(added)
            if self._standby:
                self._standby.note(added)
        finally:
            self.unlock()

    def _mended(self, refusal: Refused) -> StateError:
        """The error to raise for a commit: `Undone` if another attempt should fare better."""
        if refusal.sqlstate == _NOT_UNIQUE:  # rows may have been replicated here since the last check
            self._positions_checked = False
            return Undone(str(refusal))
        if refusal.sqlstate != _NO_IDENTITY or "datapricer_state" not in str(refusal):
            return refusal
        if logical.add_identity(self._connection, self._address):
            return Undone(str(refusal))
        return StateError(f"{refusal}; have the table's owner run: {self._address.sql(logical.IDENTIFY)}")

    def _has_stored(self, entry: Entry, batch: bytes) -> bool:
        """Its lock comes free only when the transaction that was cut off has ended, one way or the other."""
        asked = self._statement(_STORED, entry.market.encode(), bigint(entry.seq), batch)
        locking = self._locking([entry.market], [])
        try:
            _, stored, primary = self._connection.begin([locking, asked, self._statement(PRIMARY)])
        except StateError as error:
            raise type(error)(
                f"{error}; a commit was cut off or still waits for a synchronous standby, so repeat the "
                "call to learn whether it was stored"
            ) from None
        self.unlock()
        if stored and self._standby:
            self._standby.wait_for([(entry.market, entry.seq)], primary)
        return bool(stored)

    def reader(self) -> "PostgresJournal":
        return PostgresJournal(self._address, write=False, parent=self)

    def loader(self) -> "PostgresJournal":
        return PostgresJournal(self._address, write=True, parent=self)

    def close(self) -> None:
        while self._in_use:
            self._in_use.pop().release()
