"""Where a state's notes are kept."""

import os
import sys
from hashlib import sha256
from pathlib import Path

from ...journal import Journal
from ...journal.sqlite import SqliteJournal

_LIBPQ_PLACES = "PGHOST", "PGHOSTADDR", "PGPORT", "PGDATABASE", "PGSERVICE"  # what a URL may leave out


def lasting_path(journal: Journal) -> Path | None:
    """None for a state in memory. Raises `OSError` if the place cannot be written."""
    if not journal.durable:
        return None
    if isinstance(journal, SqliteJournal):
        path = Path(f"{journal.path}-notes")
    else:
        where = [journal.name, *(os.environ.get(name, "") for name in _LIBPQ_PLACES)]
        digest = sha256(os.fsencode("\n".join(where))).hexdigest()[:16]
        path = _cache_folder() / f"{digest}-notes"
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise OSError(f"no permission to write in {path.parent}")
    return path


def _cache_folder() -> Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    caches = given if os.path.isabs(given) else os.path.expanduser("~/.cache")
    if not os.path.isabs(caches):
        raise OSError("this user has no home folder")
    return Path(caches, "datapricer")


def is_anothers(path: Path) -> bool:
    """Whoever owns a file can read what is written to it."""
    return sys.platform != "win32" and path.stat().st_uid != os.geteuid()
