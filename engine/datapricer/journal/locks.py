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
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from ..events.errors import StateError
from . import statefile
from .marks import Identity, mark

if sys.platform != "win32":
    import fcntl

# Start and length, as SQLite's file format fixes them.
_ALL_LOCKS = 2**30, 512
_IN_USE = {"": (2**30 + 2, 510), "-shm": (128, 1)}  # by suffix: what every connection holds a read lock on

Lock: TypeAlias = int | sqlite3.Connection


class HeldHere(StateError):
    """This very process is the file's writer."""


class HeldAlone(StateError):
    """Another process is the file's only writer."""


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


def is_taken(error: BaseException | None) -> bool:
    """Whether it says that another holds a lock."""
    return (
        type(error) is BlockingIOError or getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY
    )


def _lock(path: Path, *, shared: bool = False) -> Lock:
    """Lock an empty file in a way that SQLite's own lock on it, which older releases take, respects."""
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
        try:
            if sys.platform != "linux":  # on macOS and the BSDs, flock and POSIX locks exclude each other
                fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
                return descriptor
            if _set_lock(descriptor, "F_RDLCK" if shared else "F_WRLCK", *_ALL_LOCKS):
                return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
    holder = statefile.connect(path, "mode=rwc", timeout_s=0)
    try:
        holder.execute("PRAGMA journal_mode = OFF")
        holder.execute("BEGIN" if shared else "BEGIN EXCLUSIVE")
        holder.execute("SELECT * FROM sqlite_master").fetchall()
    except BaseException:
        holder.close()
        raise
    return holder


def _unlock(lock: Lock) -> None:
    if isinstance(lock, int):
        _set_lock(lock, "F_UNLCK", 0, 0)  # a child that is being started has a copy
        os.close(lock)
    else:
        lock.close()


class Hold:
    """One journal's connection to its file, with the locks that go with it."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._database: sqlite3.Connection | None = None
        self._lock: Lock | None = None
        self._shared = False
        if (ours := _identity(path)) in _inherited and _inherited[ours] != _identity(path, "-shm"):
            raise StateError(
                f"{name}: was open when this process was forked, so SQLite cannot open it here; "
                "open it only after the fork"
            )
        with _mutex:
            self._file = _files.setdefault(path, _File())
            self._file.holds.add(self)

    def become_writer(self, *, shared: bool) -> None:
        """The only one, or one of the `shared` ones, until `close` or the end of the process."""
        path, name = self._path, self._name
        if not path.parent.is_dir():
            raise StateError(f"{name}: the directory {path.parent} does not exist")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise StateError(f"{name}: no permission to write the file and its directory")
        with _mutex:
            writers = [hold for hold in list(self._file.holds) if hold._lock is not None]
            if not all(shared and writer._shared for writer in writers):
                raise HeldHere(
                    f"{name}: is in use by another writer in this process; close the Engine that holds it, "
                    "or open both with shared=True"
                )
            self._lock, self._shared = self._lock_if_free(shared=shared), shared
            if self._lock is not None:
                return
            if not shared and (probe := self._lock_if_free(shared=True)) is not None:
                _unlock(probe)
                raise StateError(
                    f"{name}: is in use by shared writers; stop them first; only an Engine with shared=True, "
                    "`replay --shared` or `web` can join them, and `web --read-only` is no writer"
                )
        who = ", perhaps the process that forked this one" if _identity(path) in _inherited else ""
        raise HeldAlone(
            f"{name}: is in use by another writer{who}; it has the file alone, "
            "and several can share one only if all open it with shared=True"
        )

    def _lock_if_free(self, *, shared: bool) -> Lock | None:
        try:
            return _lock(Path(f"{self._path}.lock"), shared=shared)
        except (OSError, sqlite3.Error) as error:
            if not is_taken(error):
                raise
            return None

    @contextmanager
    def creating(self) -> Iterator[None]:
        """Keeps shared writers from making the file at once. Raises, as `is_taken`, while another does."""
        lock = _lock(path := Path(f"{self._path}.lock-new"))
        try:
            yield
        finally:
            _unlock(lock)
        with suppress(OSError):
            path.unlink()  # whoever still comes for it finds the file made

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
            if self._lock is not None:
                _unlock(self._lock)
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
