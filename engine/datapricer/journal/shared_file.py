"""A state file with many writers. SQLite has one write lock for a file, so that is every market's."""

import os
import sqlite3
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from . import Commit, Locked, Names, refuse_newer, statefile
from .locks import is_taken
from .marks import Mark
from .patience import Patience
from .sqlite import SqliteJournal, statements_of

T = TypeVar("T")

_LAST_SEQS = "SELECT column1, (SELECT ifnull(max(seq), 0) FROM entries WHERE market = column1) FROM ({})"
# SQLite's own pauses grow to 100 ms, and then a waiter seldom finds a busy file free.
_POLL_MS = 2


class SharedFile(SqliteJournal):
    shared = True

    def __init__(self, path: str | os.PathLike[str], *, write: bool = True) -> None:
        self._patience = Patience()
        super().__init__(path, write=write)

    def _patiently(self, attempt: Callable[[], T]) -> T:
        deadline = time.monotonic() + self._patience.wait_s
        while True:
            try:
                return attempt()
            except Exception as error:
                if not (is_taken(error) or is_taken(error.__cause__)):
                    raise
            if time.monotonic() > deadline:
                raise self._patience.give_up_on_lock(self.name)
            time.sleep(0.0002)  # some refusals come with no pause of SQLite's

    def _create(self) -> None:
        def create() -> None:
            with self._hold.creating():
                super(SharedFile, self)._create()

        self._patiently(create)

    def _rows(
        self, query: str, parameters: Sequence[object] = (), take: Callable[[Iterable[Any]], list[Any]] = list
    ) -> list[Any]:
        return self._patiently(partial(super()._rows, query, parameters, take))

    def _connect_to_write(self, *, create: bool = False) -> None:
        super()._connect_to_write(create=create)
        self._database.execute(f"PRAGMA busy_timeout = {_POLL_MS}")

    def _is_suspect(self, now: dict[str, Mark]) -> bool:
        """The others' commits change both files, but shrink only a log that has outgrown its limit."""
        least = {suffix: old.size_bytes for suffix, old in self._marks.items()}
        least["-wal"] = min(least.get("-wal", 0), statefile.LOG_LIMIT_BYTES)
        return any(mark.size_bytes < least[suffix] for suffix, mark in now.items())

    def take(self, markets: Collection[str]) -> dict[str, int]:
        [(self._format,)] = self._rows("PRAGMA user_version")
        refuse_newer(self.name, self._format)  # a later release may be among the writers
        statements = statements_of(_LAST_SEQS, [(name,) for name in markets], self._most_parameters)
        return dict(chain.from_iterable(self._rows(*statement) for statement in statements))

    def lock(self, names: Names) -> Locked:
        self._begin()
        return Locked(self.take({market for market, _ in names}), self.rejection_source(), has_some=True)

    def _begin(self) -> None:
        try:
            self._patiently(self._get_ready)
            self._patiently(partial(self._database.execute, "BEGIN IMMEDIATE"))
        except (sqlite3.Error, OSError) as error:
            raise self._failure("write", error) from error

    def commit(self, changes: Commit) -> None:
        if not self._database.in_transaction:
            self._begin()
        super().commit(changes)

    def unlock(self) -> None:
        with suppress(sqlite3.Error):  # the next `lock` tells of it
            if self._database.in_transaction:
                self._database.execute("ROLLBACK")

    def loader(self) -> SqliteJournal:
        return self.reader()

    def surrendered(self) -> Collection[str]:
        return ()

    def market_count(self) -> int:
        return len(self.markets())
