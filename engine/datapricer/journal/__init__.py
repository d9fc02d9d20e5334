"""Where accepted events and their answers are kept. The journal is the state; memory is its cache.

The names here are the seam for this distribution's own adapters. They are not public, and may change.
"""

import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

from msgspec import Struct

from ..events.errors import StateError, damaged
from ..events.messages import decode
from ..events.types import TYPES
from ..policies.registry import POLICIES

__all__ = [
    "FORMAT_VERSION",
    "LASTING",
    "PAGE_BYTES",
    "PAGE_ENTRIES",
    "Commit",
    "Entry",
    "Keep",
    "Names",
    "Receipt",
    "Snapshot",
    "damaged",
    "page_of",
    "whole",
    "without_event",
]

Names: TypeAlias = Mapping[tuple[str, str], Collection[str]]  # ids, by market and type
Receipt: TypeAlias = tuple[str, str]  # an event's market, and a name for its delivery that no other has
# The source whose rejections never lapse. Their deliveries' names begin with it, and so sort last.
LASTING = "\U0010ffff"

# The newest. For earlier releases to read it, a state keeps the oldest format that its entries allow.
FORMAT_VERSION = max(
    *(kind.format for kind in TYPES.values()), *(traits.format for traits in POLICIES.values())
)

SUBJECT_FIELDS = {name: kind.about for name, kind in TYPES.items() if kind.indexed and kind.about}  # by type

# A read returns one page: it stops at whichever of these comes first.
PAGE_ENTRIES = 512
PAGE_BYTES = 4 * 2**20
LAST_SEQ = 2**62


def refuse_newer(name: str, version: int) -> None:
    if not 1 <= version <= FORMAT_VERSION:
        raise StateError(
            f"{name}: has format {version}, but this release reads up to {FORMAT_VERSION}; upgrade datapricer"
        )


def overtaken(name: str) -> StateError:
    return StateError(f"{name}: another process has written to the same market meanwhile")


class Undone(StateError):
    """A batch was cut short by no fault of its own, and with nothing stored. It is worth deciding again."""


class Entry(Struct, frozen=True, order=True, gc=False):
    market: str
    type: str
    id: str
    seq: int
    event: bytes
    answer: bytes
    subject_at_hand: str | None = None  # from the ledger, so that a commit need not parse the event again

    def subject(self) -> str | None:
        """What `Journal.about` finds it by, if its type is indexed."""
        if self.subject_at_hand is not None or self.type not in SUBJECT_FIELDS:
            return self.subject_at_hand
        return str(decode(self.event)[SUBJECT_FIELDS[self.type]])

    def format(self) -> int:
        """That a state must have from this entry on."""
        return TYPES[self.type].format_of(self.event, self.answer)


Keep: TypeAlias = Callable[[Entry], Entry]


def whole(entry: Entry) -> Entry:
    return entry


def without_event(entry: Entry) -> Entry:
    return Entry(entry.market, entry.type, entry.id, entry.seq, b"", entry.answer)


def bookmark(entry: Entry) -> Entry:
    """Just enough of it to know it again."""
    return Entry(entry.market, entry.type, entry.id, entry.seq, b"", zlib.crc32(entry.answer).to_bytes(4))


def page_of(entries: Iterable[Entry]) -> list[Entry]:
    page, size = [], 0
    for entry in entries:
        page.append(entry)
        size += len(entry.event)
        if size >= PAGE_BYTES:
            break
    return page


class Snapshot(NamedTuple):
    """A market just after its event `seq`."""

    market: str
    seq: int
    data: bytes


@dataclass(slots=True)
class Commit:
    """Changes that are stored together or not at all; in a cluster, market by market."""

    entries: list[Entry] = field(default_factory=list)
    snapshots: list[Snapshot] = field(default_factory=list)
    dropped_snapshots: list[tuple[str, int]] = field(default_factory=list)  # market, seq
    drop_rejections: bool = False  # those stored earlier
    rejections: dict[Receipt, bytes] = field(default_factory=dict)  # answers
    source: str | None = None  # of the rejections
    lasting_rejections: dict[Receipt, bytes] = field(default_factory=dict)  # never dropped; not in a cluster

    def markets(self) -> set[str]:
        """Those that have entries."""
        return {entry.market for entry in self.entries}

    def format(self) -> int:
        return max(map(Entry.format, self.entries), default=1)


class Journal(Protocol):
    """Used from one thread at a time, and may block it. Every failure is a `StateError`."""

    name: str
    durable: bool

    def markets(self) -> dict[str, int]:
        """Each market's last seq, in name order."""

    def position(self) -> int:
        """The number of entries."""

    def find(self, names: Names, keep: Keep = whole) -> list[Entry]:
        """Those that it has. `keep` gets each as it is read, and can drop what would fill memory."""

    def about(self, subjects: Names) -> list[Entry]:
        """All the entries of these markets and types that have one of these subjects."""

    def last_about(self, subjects: Names) -> list[Entry]:
        """As `about`, but only each type's latest for each subject, and `without_event`."""

    def after(self, position: int) -> list[Entry]:
        """A page of the entries that follow the first `position`, in the order of their commit."""

    def after_seq(self, market: str, seq: int) -> list[Entry]:
        """A page of a market's entries that follow `seq`."""

    def snapshot_seqs(self, market: str) -> list[int]:
        """In rising order."""

    def snapshot(self, market: str, seq: int, after: int = 0) -> Snapshot | None:
        """The latest that is no later than `seq`, if it is later than `after`."""

    def rejection_source(self) -> str | None:
        """The one source that the stored rejections came from, the lasting ones aside."""

    def rejections(self, receipts: Collection[Receipt]) -> dict[Receipt, bytes]: ...

    def commit(self, changes: Commit) -> None:
        """Returns once the changes would survive a power cut, if the journal is durable."""

    def reader(self) -> "Journal":
        """The same journal for another thread to read, also after this one is closed."""

    def close(self) -> None: ...


def still_has(journal: Journal, marked: Entry) -> bool:
    """Of a `bookmark`. A database that has failed over, or been restored from a backup, may not."""
    return journal.find({(marked.market, marked.type): [marked.id]}, bookmark) == [marked]


class Selection(NamedTuple):
    """A page of a market's entries, past a seq or an id. Ids go in the order of their bytes."""

    market: str
    types: tuple[str, ...]  # for ids, just one
    past: int | str  # an id is no bound if it is empty
    most: int
    prefix: str = ""  # of the ids
    backwards: bool = False  # for seqs
    first: int = 1  # for seqs that go backwards
    last: int = LAST_SEQ  # for seqs that go forwards

    def id_range(self) -> tuple[bytes, bytes]:
        """From the first id that it may have, to one that is past them all."""
        prefix = self.prefix.encode()
        return max(prefix, f"{self.past}\0".encode() if self.past else b""), prefix + b"\xff"

    def seq_range(self) -> tuple[int, int]:
        """The first and the last that it may have."""
        past = min(int(self.past), LAST_SEQ)
        return (self.first, past - 1) if self.backwards else (past + 1, self.last)


@runtime_checkable
class Listable(Protocol):
    """Every journal but a cluster's."""

    def listed(self, selection: Selection) -> list[Entry]:
        """As any page, it may be cut short at `PAGE_BYTES`."""

    def last_seq(self, market: str) -> int:
        """0 for a market that has no entry."""

    def pages_about(self, market: str, type: str, subject: str) -> Iterator[list[Entry]]:
        """`Journal.about` for one subject that may have very many entries, in the order of their seqs."""


class Store(Journal, Protocol):
    """A journal that outlasts the process."""

    def check(self, *, whole: bool = False) -> None:
        """Raise if it is damaged."""


@runtime_checkable
class SharedJournal(Store, Protocol):
    """Has many writers. A commit fails if another has written to one of its markets since that was taken."""

    def take(self, markets: Collection[str]) -> dict[str, int]:
        """Read these markets afresh, and return their last seqs."""

    def surrendered(self) -> Collection[str]:
        """The markets that must be read from the start again, since this was last asked."""

    def market_count(self) -> int:
        """Over all writers."""


@runtime_checkable
class OnServer(Protocol):
    """A journal that processes on many machines may reach, each by an address of its own."""

    def identity(self) -> str:
        """The same for all of them, and for no other journal."""


class Locked(NamedTuple):
    """All that a batch must ask first, so that a server is asked once."""

    seqs: dict[str, int]  # each market's last
    source: str | None  # of the stored rejections
    has_some: bool  # False if it is sure to have none of the names


@runtime_checkable
class LockingJournal(SharedJournal, Protocol):
    """Any writer may write to any market, and they take turns. Waits end in `Unavailable`."""

    def lock(self, names: Names) -> Locked:
        """The markets of these names are this writer's until `commit` or `unlock`."""

    def unlock(self) -> None:
        """It never fails, and does nothing if no lock is held."""

    def loader(self) -> Journal:
        """A `reader` to load markets with. Like this journal, it may give entries that a standby lacks."""
