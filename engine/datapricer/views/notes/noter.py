"""Takes copies of markets through the journal, and writes the notes a short step at a time."""

import sqlite3
from time import monotonic

from ...journal import PAGE_ENTRIES, Journal
from ...journal.locks import is_taken
from ...kernel.offers import Workspace
from ...ledger import recovery
from ...market import snapshot
from ...market.market import Market
from .errors import WrongNotes
from .file import Connection, NotesFile
from .rows import Rows
from .tables import Progress, money_of, progress_of

_STEP_S = 0.1  # in which other tenants and other processes wait to write
_STEP_PAYMENTS = 50_000
IDLE_S = 300  # after which a copy is dropped; a snapshot brings it back


class Noter:
    """For one thread. Several processes may each have one, and whichever holds the file's lock goes on."""

    def __init__(self, file: NotesFile) -> None:
        self._file = file
        self._connection: Connection | None = None
        self._workspace = Workspace()
        self._copies: dict[str, Market] = {}  # none is past its notes
        self._used_s: dict[str, float] = {}  # the one that was used last comes last

    def step(self, journal: Journal, name: str, last: int) -> int:
        """Towards a market's event `last`. Returns the seq that its notes have reached."""
        connection = self._connect()
        try:
            with connection.guarded():
                connection.check()
                return self._step(connection, journal, name, last)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """A later step opens the file again."""
        if self._connection:
            self._connection.close()
        self._connection = None
        self._copies.clear()  # the next file may be about a state that has gone another way

    def drop_copies(self) -> None:
        """Any thread may call it, between steps."""
        self._copies.clear()

    def _connect(self) -> Connection:
        if not self._connection:
            connection = self._file.connect()
            with connection.guarded():
                connection.database.execute("PRAGMA cache_size = -16384")  # KiB: a step's pages
                connection.database.execute("PRAGMA wal_autocheckpoint = 4096")  # pages
                connection.database.execute(f"PRAGMA journal_size_limit = {2**25}")
            self._connection = connection
        return self._connection

    def _step(self, connection: Connection, journal: Journal, name: str, last: int) -> int:
        database = connection.database
        end_s = monotonic() + _STEP_S

        # 1. See how far the notes have come.
        progress = progress_of(database, journal, name)
        noted = progress.seq if progress else 0
        if noted >= last:
            return noted
        connection.check_room()

        # 2. Bring a copy of the market there.
        market = self._take_copy(journal, name, noted)
        market.keeps_offers = False
        for _ in recovery.replay(journal, market, noted):
            if monotonic() > end_s and market.counters.seq < noted:
                self._put_back(market)
                return noted
        if progress and progress.money != money_of(market):
            raise WrongNotes(f"market {name!r} has other sums than were noted")

        # 3. Take the lock, unless another process has gone on meanwhile.
        if not _begin_at(database, name, noted):
            self._put_back(market)
            return noted

        # 4. Note the next events, and commit them together with the new position.
        rows = Rows(database, market, progress or _first_progress(database))
        market.keeps_offers = True
        end_s = monotonic() + _STEP_S
        for entry, event, effect in recovery.replay(journal, market, last, before=rows.look_before):
            rows.add(entry, event, effect)
            # What is left of a page has been read and parsed, so it is worth a little more time.
            ends_page = (entry.seq - noted) % PAGE_ENTRIES == 0
            due_s = end_s if ends_page else end_s + _STEP_S
            if monotonic() > due_s or rows.payment_count > _STEP_PAYMENTS:
                break
        rows.write(journal)
        connection.check()
        database.execute("COMMIT")
        self._put_back(market)
        return market.counters.seq

    def _take_copy(self, journal: Journal, name: str, seq: int) -> Market:
        """The nearest to `seq` that is not past it."""
        market = self._copies.pop(name, None)
        if not market or market.counters.seq > seq:
            market = Market(name, self._workspace)
        if market.counters.seq < seq and (saved := journal.snapshot(name, seq, market.counters.seq)):
            return snapshot.load(name, saved.data, self._workspace)
        return market

    def _put_back(self, market: Market) -> None:
        now_s = monotonic()
        self._copies[market.name] = market
        self._used_s.pop(market.name, None)
        self._used_s[market.name] = now_s
        while self._used_s[oldest := next(iter(self._used_s))] < now_s - IDLE_S:
            del self._used_s[oldest]
            self._copies.pop(oldest, None)


def _begin_at(database: sqlite3.Connection, name: str, seq: int) -> bool:
    """Whether it has the write lock, with the market's notes still at `seq`."""
    try:
        database.execute("BEGIN IMMEDIATE")
    except sqlite3.Error as error:
        if is_taken(error):
            return False
        raise
    query = "SELECT ifnull(max(seq), 0) FROM markets WHERE name = ?"
    if database.execute(query, (name,)).fetchall() == [(seq,)]:
        return True
    database.execute("ROLLBACK")
    return False


def _first_progress(database: sqlite3.Connection) -> Progress:
    [(number,)] = database.execute("SELECT ifnull(max(market), 0) + 1 FROM markets").fetchall()
    return Progress(market=number, seq=0, money="", trend="")
