"""A state file that others write. It takes no lock, so it can follow a writer that has the file alone."""

import os
import sqlite3
from collections.abc import Collection

from ..events.errors import StateError
from . import statefile
from .marks import mark, marks
from .shared_file import SharedFile


class FollowedFile(SharedFile):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, write=False)
        self._note_connection()

    def _note_connection(self) -> None:
        self._marks = marks(self._path)
        self._rows("PRAGMA user_version")
        self._frozen = not mark(self._path, "-shm")  # as `connect_to_read` opens one in a read-only folder

    def _keep_up(self) -> None:
        try:
            now = marks(self._path)
            if "" not in now or now[""].identity != self._marks[""].identity:
                self._lost = f"{self.name}: was removed or replaced while in use; start this process again"
            elif self._frozen and now != self._marks:
                self._database = self._hold.keep(statefile.connect_to_read(self._path))
                self._note_connection()
        except (sqlite3.Error, OSError) as error:
            raise self._failure("read", error) from error

    def position(self) -> int:
        self._keep_up()
        return super().position()

    def markets(self) -> dict[str, int]:
        self._keep_up()
        return super().markets()

    def take(self, markets: Collection[str]) -> dict[str, int]:
        self._keep_up()
        return super().take(markets)

    def _begin(self) -> None:
        raise StateError(f"{self.name}: is open only to read")
