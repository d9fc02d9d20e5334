"""The journal in a SQLite file.

Rows go in and are looked up hundreds to a statement. Python's driver gives up the GIL at every
statement, and a busy event loop is slow to give it back.
"""

import os
import re
import sqlite3
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from ..events.errors import StateError, damaged
from . import (
    LASTING,
    PAGE_ENTRIES,
    SUBJECT_FIELDS,
    Commit,
    Entry,
    Keep,
    Names,
    Receipt,
    Selection,
    Snapshot,
    overtaken,
    page_of,
    statefile,
    whole,
    without_event,
)
from .checksums import checked_entry, checked_snapshot, of_entry, snapshot_parts
from .locks import Hold
from .marks import Mark, marks

T = TypeVar("T")

_ROWS_A_STATEMENT = 256
_CHECKED_WHOLE_BYTES = 4 * 2**20  # a larger file is checked as it is read, so that opening stays quick
_LOST_TABLE = re.compile(r"no such (table: (entries|snapshots|rejections|subjects)$|column)|has no column")
_COLUMNS = "market, type, id, seq, event, answer, checksum"
# Only a statement that could be undone alone needs a copy of each page that it changes.
_INSERT = f"INSERT OR ROLLBACK INTO entries ({_COLUMNS}) {{}}"
_FIND = (
    f"SELECT {_COLUMNS} FROM ({{}}) CROSS JOIN entries ON (market, type, id) = (column1, column2, column3)"
)
_ABOUT = f"""
SELECT {_COLUMNS} FROM entries WHERE (market, seq) IN (
    SELECT market, seq FROM ({{}}) CROSS JOIN subjects
    ON (market, type, subject) = (column1, column2, column3)
)
"""
_LAST_ABOUT = f"""
SELECT {_COLUMNS} FROM ({{}}) CROSS JOIN entries ON market = column1 AND seq = (
    SELECT max(seq) FROM subjects WHERE (market, type, subject) = (column1, column2, column3)
)
"""
_BY_SUBJECT = f"""
WHERE market = ?1 AND seq IN (
    SELECT seq FROM subjects WHERE market = ?1 AND type = ?2 AND subject = ?3 AND seq > ?4
    ORDER BY seq LIMIT {PAGE_ENTRIES}
) ORDER BY seq
"""
_BY_ID = "WHERE market = ? AND type = ? AND id >= CAST(? AS TEXT) AND id < CAST(? AS TEXT) ORDER BY id"
_BY_SEQ = "INDEXED BY entries_by_seq WHERE market = ? AND seq BETWEEN ? AND ? AND type IN ({}) ORDER BY seq"
_MARKETS = """
WITH RECURSIVE names (name) AS (
    SELECT min(market) FROM entries
    UNION ALL SELECT (SELECT min(market) FROM entries WHERE market > name) FROM names WHERE name NOT NULL
)
SELECT name, (SELECT max(seq) FROM entries WHERE market = name) AS last FROM names WHERE name NOT NULL
"""
# Every subject with its entry, and then a row of nothing if some are missing.
_SUBJECTS = f"""
SELECT subject, {_COLUMNS} FROM subjects JOIN entries USING (market, type, seq)
UNION ALL SELECT {", ".join(["NULL"] * 8)}
WHERE (SELECT count(*) FROM subjects JOIN entries USING (market, type, seq))
    != (SELECT count(*) FROM entries WHERE type IN {tuple(SUBJECT_FIELDS)})
"""
# One statement, so that its counts are of the same moment in a file that is being written.
_OUTLINE = f"""
SELECT
    (SELECT ifnull(max(position), 0) FROM entries),
    (SELECT ifnull(sum(last), 0) FROM ({_MARKETS})),
    (SELECT count(*) FROM snapshots s WHERE part = 0 AND NOT EXISTS (
        SELECT 1 FROM entries WHERE market = s.market AND seq = s.seq
    ))
"""


@lru_cache(4 * _ROWS_A_STATEMENT)
def _with_values(template: str, rows: int, columns: int) -> str:
    return template.format("VALUES " + ",".join([f"({','.join('?' * columns)})"] * rows))


def statements_of(
    template: str, rows: Sequence[Sequence[T]], most_parameters: int
) -> list[tuple[str, list[T]]]:
    """Statements with their parameters, in which the rows fill the template's VALUES clause."""
    if not rows:
        return []
    columns = len(rows[0])
    step = max(min(_ROWS_A_STATEMENT, most_parameters // columns), 1)
    parts = [rows[start : start + step] for start in range(0, len(rows), step)]
    return [(_with_values(template, len(part), columns), list(chain.from_iterable(part))) for part in parts]


def _entry_row(entry: Entry) -> tuple[object, ...]:
    checksum = of_entry(entry.event, entry.answer)
    # The driver looks for an adapter for each `bytes` that it binds, but not for a bytearray.
    return (
        entry.market,
        entry.type,
        entry.id,
        entry.seq,
        bytearray(entry.event),
        bytearray(entry.answer),
        checksum,
    )


def _writes(changes: Commit, most_parameters: int) -> list[tuple[str, Sequence[object]]]:
    rows = list(map(_entry_row, changes.entries))
    writes: list[tuple[str, Sequence[object]]] = [*statements_of(_INSERT, rows, most_parameters)]
    indexed = [entry for entry in changes.entries if entry.type in SUBJECT_FIELDS]
    subjects = [(entry.market, entry.type, entry.subject(), entry.seq) for entry in indexed]
    writes += statements_of("INSERT INTO subjects {}", subjects, most_parameters)
    for dropped in changes.dropped_snapshots:
        writes.append(("DELETE FROM snapshots WHERE market = ? AND seq = ?", dropped))
    for saved in changes.snapshots:
        for part in snapshot_parts(saved):
            writes.append(("INSERT INTO snapshots VALUES (?, ?, ?, ?, ?)", (saved.market, saved.seq, *part)))
    if changes.drop_rejections:
        writes.append(("DELETE FROM rejections WHERE receipt < ?", (LASTING,)))
    rejections = [(name, changes.source, answer) for (_, name), answer in changes.rejections.items()]
    rejections += [(name, LASTING, answer) for (_, name), answer in changes.lasting_rejections.items()]
    if rejections:
        writes += statements_of("INSERT OR REPLACE INTO rejections {}", rejections, most_parameters)
    return writes


class SqliteJournal:
    durable = True
    shared = False

    def __init__(self, path: str | os.PathLike[str], *, write: bool, name: str | None = None) -> None:
        self.name = os.fspath(path) if name is None else name
        self._path = Path(os.path.realpath(path))  # every way to a file must lead to the same lock
        self._writing = False
        self._lost: str | None = None  # why nothing more may be answered
        self._format = 1  # at least
        self._last: Names = {}  # the name of the last entry, for a writer
        try:
            self._hold = Hold(self._path, self.name)
            weakref.finalize(self, self._hold.close).atexit = False
            try:
                self._open(write)
            except BaseException:
                self.close()
                raise
        except (sqlite3.Error, OSError) as error:
            raise self._failure("open", error) from error

    @property
    def path(self) -> Path:
        return self._path

    def _open(self, write: bool) -> None:
        path = self._path
        blank = statefile.is_blank(path, self.name)
        if write:
            self._hold.become_writer(shared=self.shared)
            if blank:
                self._create()
        elif blank:
            raise StateError(f"{self.name}: {'holds no state' if path.exists() else 'no such file'}")
        # Even a writer only reads until its first commit, by when the file has proved sound.
        if not self._writing:
            self._database = self._hold.keep(statefile.connect_to_read(path))
        self._most_parameters = self._database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
        if write:
            self._marks = marks(path)
            last = self._rows("SELECT market, type, id FROM entries ORDER BY position DESC LIMIT 1")
            self._last = {(market, kind): [id] for market, kind, id in last}

    def _create(self) -> None:
        if statefile.is_blank(self._path, self.name):  # asked again, as another writer may have come first
            self._connect_to_write(create=True)

    def _connect_to_write(self, *, create: bool = False) -> None:
        self._database = self._hold.keep(statefile.connect_to_write(self._path, create=create))
        self._writing = True

    def _failure(self, verb: str, error: Exception) -> StateError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            return StateError(f"{self.name}: is not a datapricer state file, or its header is damaged")
        if code == sqlite3.SQLITE_CORRUPT or _LOST_TABLE.search(str(error)):
            return damaged(self.name, str(error))
        if code == sqlite3.SQLITE_CONSTRAINT and self.shared:
            return overtaken(self.name)
        hint = "; is the disk full?" if code == sqlite3.SQLITE_IOERR and verb == "write" else ""
        return StateError(f"{self.name}: cannot {verb}: {getattr(error, 'strerror', None) or error}{hint}")

    def _rows(
        self, query: str, parameters: Sequence[object] = (), take: Callable[[Iterable[Any]], list[Any]] = list
    ) -> list[Any]:
        if self._lost:  # what is read now may be in no file
            raise StateError(self._lost)
        try:
            cursor = self._database.execute(query, parameters)
            try:
                return take(cursor)
            finally:
                cursor.close()  # a read left half done would keep the log from being emptied
        except (sqlite3.Error, UnicodeError) as error:
            raise self._failure("read", error) from error

    def _entry(self, row: Any) -> Entry:
        market, kind, id, seq, event, answer, checksum = row
        return checked_entry(self.name, Entry(market, kind, id, seq, event, answer), checksum)

    def _page(self, query: str, parameters: Sequence[object], most: int = PAGE_ENTRIES) -> list[Entry]:
        query = f"SELECT {_COLUMNS} FROM entries {query} LIMIT {most:d}"
        return self._rows(query, parameters, lambda rows: page_of(map(self._entry, rows)))

    def check(self, *, whole: bool = False) -> None:
        """Raise if the file is damaged. Unless it is small or `whole` is set, only its outline is read."""
        [(position, events, orphans)] = self._rows(_OUTLINE)
        if position != events or orphans:
            raise damaged(self.name, "some of its events are missing")
        if whole or statefile.size_bytes(self._path) <= _CHECKED_WHOLE_BYTES:
            [(verdict,)] = self._rows("PRAGMA integrity_check(1)")
            if verdict != "ok":
                raise damaged(self.name, verdict.splitlines()[-1])
            query = f"SELECT {_COLUMNS} FROM entries WHERE position <= ?"
            [sound] = self._rows(query, (events,), lambda rows: [sum(1 for _ in map(self._entry, rows))])
            if sound != events:
                raise damaged(self.name, "some of its events are missing")
            if self._has_format(2):
                self._rows(_SUBJECTS, (), self._check_subjects)

    def check_room(self) -> None:
        try:
            statefile.check_room(self._path)
        except OSError as error:
            raise self._failure("write", error) from error

    def _check_subjects(self, rows: Iterable[Any]) -> list[Any]:
        for subject, *row in rows:
            if row[0] is None or self._entry(row).subject() != subject:
                raise damaged(self.name, "its index of subjects differs from its events")
        return []

    def _has_format(self, version: int) -> bool:
        """Asked until it is so: another connection may bring it, or a commit that seemed to fail."""
        if self._format < version:
            [(self._format,)] = self._rows("PRAGMA user_version")
        return self._format >= version

    def markets(self) -> dict[str, int]:
        return dict(self._rows(_MARKETS))

    def position(self) -> int:
        [(position,)] = self._rows("SELECT max(position) FROM entries")
        return position or 0

    def find(self, names: Names, keep: Keep = whole) -> list[Entry]:
        return self._search(_FIND, names, keep)

    def about(self, subjects: Names) -> list[Entry]:
        return self._search(_ABOUT, subjects, whole) if self._has_format(2) else []

    def last_about(self, subjects: Names) -> list[Entry]:
        return self._search(_LAST_ABOUT, subjects, without_event) if self._has_format(2) else []

    def _search(self, template: str, names: Names, keep: Keep) -> list[Entry]:
        rows = [(market, kind, id) for (market, kind), ids in names.items() for id in dict.fromkeys(ids)]
        if len(rows) > 16:  # a statement of a new length must be compiled, which takes longer than the search
            rows += [("", "", "")] * (-len(rows) % 16)
        found = []
        for statement in statements_of(template, rows, self._most_parameters):
            found += self._rows(*statement, lambda read: [keep(self._entry(row)) for row in read])
        return found

    def after(self, position: int) -> list[Entry]:
        return self._page("WHERE position > ? ORDER BY position", (position,))

    def after_seq(self, market: str, seq: int) -> list[Entry]:
        return self._page("WHERE market = ? AND seq > ? ORDER BY seq", (market, seq))

    def listed(self, selection: Selection) -> list[Entry]:
        market, types = selection.market, selection.types
        if isinstance(selection.past, str):
            return self._page(_BY_ID, (market, types[0], *selection.id_range()), selection.most)
        query = _BY_SEQ.format(", ".join("?" * len(types))) + " DESC" * selection.backwards
        return self._page(query, (market, *selection.seq_range(), *types), selection.most)

    def last_seq(self, market: str) -> int:
        [(seq,)] = self._rows("SELECT max(seq) FROM entries WHERE market = ?", (market,))
        return seq or 0

    def pages_about(self, market: str, type: str, subject: str) -> Iterator[list[Entry]]:
        if not self._has_format(2):
            return
        seq = 0
        while page := self._page(_BY_SUBJECT, (market, type, subject, seq)):
            yield page
            seq = page[-1].seq

    def snapshot_seqs(self, market: str) -> list[int]:
        query = "SELECT DISTINCT seq FROM snapshots WHERE market = ? ORDER BY seq"
        return [seq for (seq,) in self._rows(query, (market,))]

    def snapshot(self, market: str, seq: int, after: int = 0) -> Snapshot | None:
        latest = "SELECT max(seq) FROM snapshots WHERE market = ? AND seq <= ? AND seq > ?"
        query = (
            f"SELECT seq, checksum, data FROM snapshots WHERE market = ? AND seq = ({latest}) ORDER BY part"
        )
        parts = self._rows(query, (market, market, seq, after))
        if not parts:
            return None
        taken, checksum, _ = parts[0]
        data = b"".join(part for _, _, part in parts if type(part) is bytes)
        return checked_snapshot(self.name, Snapshot(market, taken, data), checksum)

    def rejection_source(self) -> str | None:
        query = "SELECT source FROM rejections WHERE receipt < ? LIMIT 1"
        sources = [source for (source,) in self._rows(query, (LASTING,))]
        return sources[0] if sources else None

    def rejections(self, receipts: Collection[Receipt]) -> dict[Receipt, bytes]:
        query = "SELECT receipt, answer FROM rejections WHERE receipt IN ({})"
        statements = statements_of(query, [(name,) for _, name in receipts], self._most_parameters)
        found = dict(chain.from_iterable(self._rows(*statement) for statement in statements))
        return {receipt: found[receipt[1]] for receipt in receipts if receipt[1] in found}

    def _give_up(self, finding: str) -> StateError:
        self._lost = f"{finding}; stop the engine, and verify the state before starting it again"
        return StateError(self._lost)

    def _marks_now(self) -> dict[str, Mark]:
        """Raises, now and for good, if the file or its log is no longer the one being written."""
        if self._lost:
            raise StateError(self._lost)
        now = marks(self._path)
        for suffix, old in self._marks.items():
            if suffix not in now or now[suffix].identity != old.identity:
                if now.get("") == self._marks[""]:  # only the log is gone, and it can still be read here
                    with suppress(sqlite3.Error):
                        self._database.execute("PRAGMA wal_checkpoint(FULL)").fetchall()
                raise self._give_up(f"{self.name}{suffix}: was removed or replaced while in use")
        return now

    def _refuse_if_overwritten(self) -> None:
        """Another's checkpoint does no harm, but a copy over the file does. A new connection can tell."""
        try:
            with closing(self.reader()) as fresh:
                fresh.check(whole=True)  # the log hides all but the older pages
                if self._last and not fresh.find(self._last):
                    raise StateError("its last event is missing")
        except StateError as error:
            raise self._give_up(
                f"{self.name}: was changed by another program while in use ({error})"
            ) from None

    def _is_suspect(self, now: dict[str, Mark]) -> bool:
        return now != self._marks

    def _get_ready(self) -> None:
        if self._is_suspect(now := self._marks_now()):
            self._refuse_if_overwritten()
        self._marks = now
        if not self._writing:
            self._connect_to_write()

    def commit(self, changes: Commit) -> None:
        statements = _writes(changes, self._most_parameters)
        needed = changes.format()
        if not self._has_format(needed):
            statements[:0] = [(statement, ()) for statement in statefile.upgrade(self._format, needed)]
        try:
            if self._database.in_transaction:  # begun by a shared writer's lock
                statements.append(("COMMIT", ()))
            else:
                self._get_ready()
                if len(statements) > 1:  # one alone is a transaction already
                    statements = [("BEGIN IMMEDIATE", ()), *statements, ("COMMIT", ())]
            try:
                for statement in statements:
                    self._database.execute(*statement)
            finally:
                if self._database.in_transaction:
                    self._database.execute("ROLLBACK")
                self._marks = self._marks_now()
        except (sqlite3.Error, OSError) as error:
            raise self._failure("write", error) from error
        if changes.entries:
            last = changes.entries[-1]
            self._last = {(last.market, last.type): [last.id]}

    def reader(self) -> "SqliteJournal":
        return SqliteJournal(self._path, write=False, name=self.name)

    def close(self) -> None:
        if self._writing and not self._lost:
            # SQLite does this only if no reader is left, and the file alone would then lack the last commits.
            with suppress(sqlite3.Error):
                self._database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
        self._hold.close()
