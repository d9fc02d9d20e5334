"""The notes' SQLite file. Any thread of any process may make it, read it, or remove it as wrong."""

import logging
import os
import shutil
import sqlite3
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from ...journal import Journal
from ...journal.locks import Hold, is_taken
from ...journal.marks import Identity, mark
from .errors import NotesError, WrongNotes, notes_error
from .places import is_anothers, lasting_path
from .tables import APPLICATION_ID, FORMAT_VERSION, SCHEMA

_log = logging.getLogger("datapricer")

_BUSY_S = 0.5
_LEFT_FREE_BYTES = 256 * 2**20  # for the state, which may share the disk; of a small disk, a tenth
_CACHED_STATEMENTS = 32  # each keeps a copy of the rows that it last inserted
_SIDE_FILES = "-wal", "-shm"
_HEADER = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"


class _Taken(Exception):
    """The file is not this release's to use, or to remove."""


def _identity(path: Path, suffix: str = "") -> Identity | None:
    found = mark(path, suffix)
    return found.identity if found else None


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Against others who would make or remove the file."""
    end_s = time.monotonic() + _BUSY_S
    with closing(Hold(path, str(path))) as hold, ExitStack() as stack:
        while True:
            try:
                stack.enter_context(hold.creating())
                break
            except (OSError, sqlite3.Error) as error:
                if not is_taken(error):
                    raise
            if time.monotonic() > end_s:
                raise NotesError("another process is making them")
            time.sleep(0.002)
        yield


def _open(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(
        f"{path.as_uri()}?mode=rw",
        uri=True,
        timeout=_BUSY_S,
        isolation_level=None,
        check_same_thread=False,
        cached_statements=_CACHED_STATEMENTS,
    )


def _unlink(path: Path) -> None:
    for suffix in ("", *_SIDE_FILES):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _make(path: Path) -> None:
    """Under another name until it is whole, so that nobody takes it for damaged."""
    with _locked(path):
        if path.exists():
            return
        draft = Path(f"{path}-new")
        _unlink(draft)
        _unlink(path)  # the side files of one that was deleted
        # It will hold values and budgets. SQLite gives its side files the same mode.
        os.close(os.open(draft, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        with closing(_open(draft)) as database:
            database.execute("PRAGMA journal_mode = MEMORY")
            header = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION};"
            database.executescript(f"BEGIN; {header} {SCHEMA} COMMIT;")
            database.execute("PRAGMA journal_mode = WAL")
        draft.replace(path)


class Connection:
    """To the file that is at `path` now, which it makes if there is none."""

    def __init__(self, path: Path) -> None:
        if not path.exists():
            _make(path)
        if not path.is_file() or is_anothers(path) or not os.access(path, os.R_OK | os.W_OK):
            raise _Taken("is not a file of this user's")
        self._path = path
        self._identity = _identity(path)
        self._hold = Hold(path, str(path))
        weakref.finalize(self, self._hold.close)
        with self.guarded():
            self.database = self._hold.keep(_open(path))
            self._log_identity = _identity(path, "-wal")
            self._check_header()
            # A power cut may then lose the last steps, but leaves the file sound.
            self.database.execute("PRAGMA synchronous = NORMAL")

    def _check_header(self) -> None:
        [(application, version, tables)] = self.database.execute(_HEADER).fetchall()
        if tables and application != APPLICATION_ID:
            raise _Taken("is another program's database")
        if version > FORMAT_VERSION:
            raise _Taken("was made by a later release")
        if version < FORMAT_VERSION:
            raise WrongNotes("they are empty, or an earlier release made them")

    def check(self) -> None:
        """Raises unless the file and its log are still the ones that it opened."""
        if _identity(self._path) != self._identity:
            raise WrongNotes("they were removed")
        if _identity(self._path, "-wal") != self._log_identity:
            raise WrongNotes("their write-ahead log was removed")

    def check_room(self) -> None:
        disk = shutil.disk_usage(self._path.parent)
        if disk.free < min(_LEFT_FREE_BYTES, disk.total // 10):
            raise NotesError(f"the disk has only {disk.free // 2**20} MiB free")

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Any failure closes the connection, and one that shows the notes to be wrong removes them."""
        try:
            try:
                yield
            except (sqlite3.Error, OSError) as error:
                raise notes_error(error) from error
        except WrongNotes as error:
            self._remove(error)
            raise
        except BaseException:
            self.close()
            raise

    def _remove(self, cause: WrongNotes) -> None:
        try:
            if _identity(self._path) != self._identity:
                return  # another has already seen to it
            with _locked(self._path):
                if _identity(self._path) == self._identity:
                    _log.warning("%s: the notes are made again, as %s", self._path, cause)
                    self.close()  # first, for Windows
                    _unlink(self._path)
        except (sqlite3.Error, OSError) as error:
            raise NotesError(f"they are wrong, and cannot be removed: {error}") from error
        finally:
            self.close()

    def close(self) -> None:
        self._hold.close()


class NotesFile:
    """At the state's lasting place for notes, or else in a temporary folder."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._choosing = threading.Lock()
        self._path: Path | None = None
        self._remove_folder: Callable[[], object] | None = None  # once they are temporary

    def connect(self) -> Connection:
        try:
            with self._choosing:
                return self._connect()
        except (_Taken, OSError, sqlite3.Error) as error:
            raise NotesError(str(error)) from error

    def _connect(self) -> Connection:
        if not self._remove_folder:
            try:
                self._path = self._path or lasting_path(self._journal)
                if self._path:
                    return Connection(self._path)
            except (_Taken, OSError) as error:
                place = self._path or self._journal.name
                _log.warning("%s: the notes will not outlast this process: %s", place, error)
        # A cleaner of old temporary files may have taken the folder.
        if not (self._remove_folder and self._path and self._path.parent.is_dir()):
            folder = tempfile.mkdtemp(prefix="datapricer-")
            self._remove_folder = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            self._path = Path(folder, "notes")
        return Connection(self._path)

    def close(self) -> None:
        if self._remove_folder:
            self._remove_folder()
