"""Locks on a state file that last as long as it is open.

SQLite takes POSIX locks, and a process loses those when it closes any descriptor of the file, as
a backup does. Another process would then take itself for the file's last user, and delete its log.
So the bytes that SQLite locks are locked here too, by locks that belong to one descriptor.
"""

import ctypes
import errno
import os
import sqlite3
import struct
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ..events.errors import StateError
from . import statefile
from .marks import Identity, mark

if sys.platform != "win32":
    import fcntl

# Start and length, as SQLite's file format fixes them.
_ALL_LOCKS = 2**30, 512
_IN_USE = {"": (2**30 + 2, 510), "-shm": (128, 1)}  # by suffix: what every connection holds a read lock on


class HeldHere(StateError):
    """This very process is the file's writer."""


@dataclass
class _File:
    holds: set["Hold"] = field(default_factory=set)
    pins: dict[Identity | None, int] = field(default_factory=dict)  # open until the last hold ends


_files: dict[Path, _File] = {}
_mutex = threading.RLock()  # a collected reader may let go at any point
_inherited: dict[Identity | None, Identity | None] = {}  # files open at a fork, each with its -shm file


def _identity(path: Path, suffix: str = "") -> Identity | None:
    found = mark(path, suffix)
    return found and found.identity


def _set_lock(descriptor: int, kind: str, start: int, length: int) -> bool:
    """False where the system has no such locks. Raises `OSError` if another has the bytes."""
    if sys.platform != "linux":
        return False
    request = struct.pack("hhqqi4x", getattr(fcntl, kind), os.SEEK_SET, start, length, 0)
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return False
    return True


def _exclude(path: Path) -> int | sqlite3.Connection:
    """Lock an empty file in a way that SQLite's own lock on it, which older releases take, respects."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        try:
            if sys.platform != "linux":  # on macOS and the BSDs, flock and POSIX locks exclude each other
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return descriptor
            if _set_lock(descriptor, "F_WRLCK", *_ALL_LOCKS):
                return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
    holder = statefile.connect(path, "mode=rwc", timeout_s=0)
    try:
        holder.execute("PRAGMA journal_mode = OFF")
        holder.execute("BEGIN EXCLUSIVE")
    except BaseException:
        holder.close()
        raise
    return holder


class Hold:
    """One journal's connection to its file, with the locks that go with it."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._database: sqlite3.Connection | None = None
        self._lock: int | sqlite3.Connection | None = None
        if (ours := _identity(path)) in _inherited and _inherited[ours] != _identity(path, "-shm"):
            raise StateError(
                f"{name}: was open when this process was forked, so SQLite cannot open it here; "
                "open it only after the fork"
            )
        with _mutex:
            self._file = _files.setdefault(path, _File())
            self._file.holds.add(self)

    def become_writer(self) -> None:
        """The only one, until `close` or the end of the process."""
        path, name = self._path, self._name
        if not path.parent.is_dir():
            raise StateError(f"{name}: the directory {path.parent} does not exist")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise StateError(f"{name}: no permission to write the file and its directory")
        with _mutex:
            if any(hold._lock is not None for hold in list(self._file.holds)):
                raise HeldHere(
                    f"{name}: is in use by another writer in this process; close the Engine that holds it"
                )
            try:
                self._lock = _exclude(Path(f"{path}.lock"))
            except (BlockingIOError, sqlite3.OperationalError) as error:
                if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_BUSY) != sqlite3.SQLITE_BUSY:
                    raise
                who = ", perhaps the process that forked this one" if _identity(path) in _inherited else ""
                raise StateError(
                    f"{name}: is in use by another writer{who}; a state file has one at a time"
                ) from None

    def keep(self, database: sqlite3.Connection) -> sqlite3.Connection:
        """Take over a new connection in place of the last, and keep other processes from tidying up."""
        earlier, self._database = self._database, database
        try:
            database.execute("PRAGMA user_version").fetchall()  # a read, which makes the side files
        finally:
            if earlier:
                earlier.close()
        # One who cannot write the log's index has not checked it, and must not vouch for it.
        logged = database.execute("PRAGMA journal_mode").fetchall() == [("wal",)]
        if sys.platform == "linux" and logged and os.access(f"{self._path}-shm", os.W_OK):
            with _mutex:
                for suffix, span in _IN_USE.items():
                    if (key := _identity(self._path, suffix)) not in self._file.pins:
                        self._file.pins[key] = os.open(f"{self._path}{suffix}", os.O_RDONLY)
                    _set_lock(self._file.pins[key], "F_RDLCK", *span)
        return database

    def close(self) -> None:
        with _mutex:
            if self not in self._file.holds:
                return
            self._file.holds.remove(self)
            descriptors = [] if self._file.holds else [*_files.pop(self._path).pins.values()]
            for descriptor in descriptors:  # first, or SQLite could not fold its log into the file
                _set_lock(descriptor, "F_UNLCK", 0, 0)
            if self._database:
                self._database.close()
            if isinstance(self._lock, int):
                _set_lock(self._lock, "F_UNLCK", 0, 0)  # a child that is being started has a copy
                descriptors.append(self._lock)
            elif self._lock:
                self._lock.close()
            for descriptor in descriptors:
                os.close(descriptor)


def _disown() -> None:
    """In a forked child, which must neither prolong its parent's locks nor tidy its parent's files."""
    global _mutex
    _mutex = threading.RLock()
    for path, file in _files.items():
        with suppress(OSError):
            if shm := _identity(path, "-shm"):
                _inherited[_identity(path)] = shm
        for held in (*file.pins.values(), *(part for h in file.holds for part in (h._lock, h._database))):
            if isinstance(held, int):
                os.close(held)
            elif held:  # never to be closed, not even at exit
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(held))
        file.holds.clear()
    _files.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown)
