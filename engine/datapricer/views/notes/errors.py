"""What can go wrong with notes. None of it is a fault of the state, and no view fails for it."""

import sqlite3

_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT


class NotesError(Exception):
    """They cannot be read or written for now, as on a full disk."""


class WrongNotes(NotesError):
    """They are damaged, outdated or about another state, and must be made again."""


def notes_error(error: sqlite3.Error | OSError) -> NotesError:
    if isinstance(error, OSError):
        return NotesError(error.strerror or str(error))
    # An error without a code is the driver's, about a value that it cannot read.
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return WrongNotes(str(error)) if code in _DAMAGE else NotesError(str(error))
