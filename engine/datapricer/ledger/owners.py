"""Who may write to a market: this process alone, or whoever has its lease. `locking` has the third way.

Where there are other writers, a batch takes its markets, catches up on what those have committed, decides and
commits. The journal refuses a seq that it has already, so a writer that was wrong about its right can cause
no second price.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from contextlib import suppress
from typing import ClassVar, NamedTuple

from ..events.errors import StateError
from ..events.limits import is_market
from ..journal import Commit, Journal, Names, SharedJournal
from ..market.market import Market
from .markets import Markets

# To fetch a commit, in the units of `Market.work_us`. It brings on the snapshots of a market whose
# events come one at a time, which another writer would be slow to take over.
_FETCH_US = 300


class Taken(NamedTuple):
    """What an owner knows of the journal once it has a batch's markets."""

    source: str | None  # of the stored rejections
    has_some: bool = True  # False if the journal is sure to have none of the batch's names


class Owner(ABC):
    """A batch calls `begin`, then `take` if it has events, `commit` if it has changes, and `release`."""

    attempts: ClassVar[int] = 1  # at a batch that is `Undone`
    takes_all_at_once: ClassVar[bool] = False  # or else `take` may be called again, for more events

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.markets = Markets(journal)
        self.position = 0  # entries committed

    @abstractmethod
    def begin(self, *, after_failure: bool) -> None:
        """After a failure, the markets that had changed have been dropped."""

    @abstractmethod
    def take(self, names: Names) -> Taken:
        """Get the right to write to the markets of these names, and bring them up to date."""

    @abstractmethod
    def current(self, name: str) -> Market | None:
        """To read from, if the market has had an event."""

    @abstractmethod
    def market_count(self) -> int:
        """Over all writers."""

    def market_names(self) -> Collection[str]:
        return self.markets.by_name.keys()

    def commit(self, changes: Commit) -> None:
        self.journal.commit(changes)
        self.position += len(changes.entries)

    @abstractmethod
    def release(self) -> None:
        """The batch has ended, well or not."""

    @abstractmethod
    def leave(self) -> None:
        """The journal is about to be closed."""


class Alone(Owner):
    """The only writer. It has all the markets all the time."""

    def __init__(self, journal: Journal) -> None:
        super().__init__(journal)
        self._read_back()

    def _read_back(self) -> None:
        for name, seq in self.journal.markets().items():
            if name not in self.markets.by_name:
                self.markets.catch_up(name, seq)
        self._taken = Taken(self.journal.rejection_source())
        self.position = self.journal.position()

    def begin(self, *, after_failure: bool) -> None:
        if after_failure:
            self._read_back()

    def take(self, names: Names) -> Taken:
        return self._taken

    def current(self, name: str) -> Market | None:
        return self.markets.by_name.get(name)

    def market_count(self) -> int:
        return len(self.markets.by_name)

    def commit(self, changes: Commit) -> None:
        super().commit(changes)
        if changes.source != self._taken.source:
            self._taken = Taken(changes.source)

    def release(self) -> None:
        """It keeps them."""

    def leave(self) -> None:
        changes = Commit()
        for checkpoints in self.markets.checkpoints.values():
            if self.journal.durable and checkpoints.due(closing=True):
                checkpoints.add(changes)
        if changes.snapshots:
            with suppress(StateError):  # they only make the next start quicker
                self.journal.commit(changes)


class ByLease(Owner):
    """Nobody else should write to a market that it has taken, until its journal surrenders that.

    It has only the markets that come its way.
    """

    journal: SharedJournal

    def __init__(self, journal: SharedJournal) -> None:
        super().__init__(journal)
        self._asked: set[str] = set()  # in this batch; some may have had no event

    def begin(self, *, after_failure: bool) -> None:
        for name in self.journal.surrendered():
            self.markets.drop(name)

    def _take(self, names: Collection[str]) -> None:
        lacking = [name for name in names if name not in self.markets.by_name and name not in self._asked]
        wanted = list(filter(is_market, lacking))
        if wanted:
            for name, seq in self.journal.take(wanted).items():
                self.markets.catch_up(name, seq)
                self._asked.add(name)

    def take(self, names: Names) -> Taken:
        self._take({market for market, _ in names})
        return Taken(self.journal.rejection_source())

    def current(self, name: str) -> Market | None:
        self._take([name])
        return self.markets.by_name.get(name)

    def market_count(self) -> int:
        return self.journal.market_count()

    def commit(self, changes: Commit) -> None:
        for name in changes.markets():
            self.markets.by_name[name].work_us += _FETCH_US
        super().commit(changes)

    def release(self) -> None:
        self._asked.clear()

    def leave(self) -> None:
        """With no last snapshots: the markets may have new writers by now."""
