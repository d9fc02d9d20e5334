"""From what a user gives as the state to its journal."""

import os
import re

from ..events.errors import StateError
from . import Store
from .followed_file import FollowedFile
from .postgres.address import Address, is_postgres
from .shared_file import SharedFile
from .sqlite import SqliteJournal

# A URL, also in quotes or with the one slash that `Path` leaves it; or a connection string of keywords.
_FOR_A_SERVER = re.compile(r"(?is)\w\w://|postgres[\w+]*:/|^(?=\W?[\w\s]+=.*[\s;]).*\b(dbname|password)\s*=")


def name_of(state: str | os.PathLike[str]) -> str:
    """To show. What is meant for a server may hold a password, so it is never taken for a file's name."""
    if is_postgres(state):
        return str(Address(state))
    path = os.fsdecode(state)
    if _FOR_A_SERVER.search(path) and not (os.path.exists(path) or os.path.isdir(os.path.dirname(path))):
        raise StateError("the state is a file's path, or a string such as postgresql://USER@HOST/DATABASE")
    return path


def opened(state: str | os.PathLike[str], *, write: bool, shared: bool = False) -> Store:
    """A state that has passed its check. A writer makes it if it is missing."""
    journal: Store
    name = name_of(state)
    if is_postgres(state):
        try:
            from .postgres.journal import PostgresJournal
        except ImportError as error:
            raise StateError(f"{name}: needs datapricer's extra `postgres` ({error})") from None
        journal = PostgresJournal(Address(state), write=write)
    elif shared:
        journal = SharedFile(state) if write else FollowedFile(state)
    else:
        journal = SqliteJournal(state, write=write)
    try:
        journal.check()
    except BaseException:
        journal.close()
        raise
    return journal
