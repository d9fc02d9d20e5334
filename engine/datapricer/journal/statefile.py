"""A state file's format, and how one is opened without harm to a file that turns out to be none."""

import os
import sqlite3
import sys
from pathlib import Path
from tempfile import TemporaryFile

from ..events.errors import StateError
from . import refuse_newer
from .marks import mark

APPLICATION_ID = int.from_bytes(b"DPRC")
LOG_LIMIT_BYTES = 64 * 2**20

_TABLES = """
CREATE TABLE entries (
    position INTEGER PRIMARY KEY,
    market TEXT NOT NULL,
    type TEXT NOT NULL,
    id TEXT NOT NULL,
    seq INTEGER NOT NULL,
    event BLOB NOT NULL,
    answer BLOB NOT NULL,
    checksum INTEGER NOT NULL
);
CREATE UNIQUE INDEX entries_by_name ON entries (market, type, id);
CREATE UNIQUE INDEX entries_by_seq ON entries (market, seq);
CREATE TABLE snapshots (
    market TEXT NOT NULL,
    seq INTEGER NOT NULL,
    part INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (market, seq, part)
);
CREATE TABLE rejections (receipt TEXT PRIMARY KEY, source TEXT NOT NULL, answer BLOB NOT NULL) WITHOUT ROWID;
"""
_SUBJECTS = (
    "CREATE TABLE subjects (market TEXT NOT NULL, type TEXT NOT NULL, subject TEXT NOT NULL, "
    "seq INTEGER NOT NULL, PRIMARY KEY (market, type, subject, seq)) WITHOUT ROWID"
)

_SMALLEST_DATABASE_BYTES = 512
_BUSY_TIMEOUT_S = 30
_ROOM_BYTES = 2**19  # about what a large commit needs


def upgrade(old: int, new: int) -> list[str]:
    """Part of the commit that first needs the new format, so a kill leaves both or neither."""
    return [*([_SUBJECTS] if old < 2 else []), f"PRAGMA user_version = {new}"]


def size_bytes(path: Path, suffix: str = "") -> int:
    return found.size_bytes if (found := mark(path, suffix)) else 0


def check_room(path: Path) -> None:
    """Raises `OSError` unless the file could grow. Only a write meets quotas and limits on a file's size."""
    with TemporaryFile(dir=path.parent) as trial:
        if sys.platform != "win32":  # which would fill the gap
            trial.seek(max(size_bytes(path), size_bytes(path, "-wal")))
        trial.write(bytes(_ROOM_BYTES))


def connect(path: Path, options: str, timeout_s: float = _BUSY_TIMEOUT_S) -> sqlite3.Connection:
    uri = f"{path.as_uri()}?{options}"
    return sqlite3.connect(uri, timeout=timeout_s, uri=True, isolation_level=None, check_same_thread=False)


def connect_to_read(path: Path) -> sqlite3.Connection:
    # The last connection that may write folds a crashed writer's log into the file as it closes,
    # so such a file is opened read-only. Otherwise that right is wanted, to clear away SQLite's side files.
    if size_bytes(path, "-wal") or size_bytes(path, "-journal"):
        return connect(path, "mode=ro")
    # SQLite cannot read a WAL database where it cannot make those files, unless told that none will change.
    frozen = not os.access(path.parent, os.W_OK) and not os.path.exists(f"{path}-shm")
    return connect(path, "immutable=1" if frozen else "mode=rw")


def is_blank(path: Path, name: str) -> bool:
    """True if there is nothing at `path` yet, False for a state file; anything else is refused."""
    if path.is_dir():
        raise StateError(f"{name}: is a directory, not a state file")
    logged, size = size_bytes(path, "-wal"), size_bytes(path)  # in this order, as another may be making it
    if logged and not size:
        raise StateError(f"{name}: is missing or empty, but its write-ahead log {name}-wal is not")
    if not size:
        return True
    if size >= _SMALLEST_DATABASE_BYTES:
        database = connect_to_read(path)
        try:
            query = (
                "SELECT *, (SELECT count(*) FROM sqlite_master) "
                "FROM pragma_application_id, pragma_user_version"
            )
            application, version, tables = database.execute(query).fetchone()
        finally:
            database.close()
        if (application, version, tables) == (0, 0, 0):
            return True
        if application != APPLICATION_ID:
            raise StateError(f"{name}: is another program's database, not a datapricer state file")
        refuse_newer(name, version)
        return False
    raise StateError(f"{name}: is not a datapricer state file")


def connect_to_write(path: Path, *, create: bool = False) -> sqlite3.Connection:
    database = connect(path, "mode=rwc" if create else "mode=rw")
    try:
        if create and not size_bytes(path):
            database.execute("PRAGMA journal_mode = MEMORY")  # a crash then leaves no rollback journal
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA fullfsync = ON")  # on macOS, plain fsync stops at the drive's cache
        if database.execute("PRAGMA journal_mode = WAL").fetchone() != ("wal",):
            raise sqlite3.OperationalError("this file system does not support a write-ahead log")
        database.execute("PRAGMA cache_size = -6144")  # KiB: a batch's pages, or they are written twice
        database.execute(f"PRAGMA journal_size_limit = {LOG_LIMIT_BYTES}")
        if create:
            marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 1;"
            database.executescript(f"BEGIN; {marks} {_TABLES} COMMIT;")
    except BaseException:
        database.close()
        raise
    return database
