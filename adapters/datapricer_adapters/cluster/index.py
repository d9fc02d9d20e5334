"""What a worker knows of a market's records without holding them: where each seq and each name is.

JetStream could look names up only with a subject for each, which would cost every server hundreds
of bytes of memory an event. Here a name costs one worker 12. A hash only says where to look; the
name in the record decides.

The index is stored in segments, so that a new owner need not read the records. They are part of the
cluster's format: a line of JSON, then little-endian arrays. Where a segment ends depends on the
records alone, so rival writers store equal ones.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import orjson
from numpy.typing import NDArray

from .records import Parts, Record

RECEIPT, ABOUT = "receipt", "about-{}"  # in the place of an event's type; the second, for its subject

_SEGMENT_SIZE = 4096  # names and records

Run: TypeAlias = tuple[NDArray[np.uint64], NDArray[np.uint32]]  # keys, and their records' numbers


def key_of(kind: str, id: str) -> bytes:
    return blake2b(f"{kind} {id}".encode(), digest_size=8).digest()


class Segment(NamedTuple):
    first: int  # the number of records before it
    full: bool  # or else a later segment will replace it
    notes: list[Any]  # on the records that changed snapshots or rejections
    places: NDArray[np.int64]
    seqs: NDArray[np.int64]
    keys: NDArray[np.uint64]
    numbers: NDArray[np.uint32]

    def dump(self) -> bytes:
        head = {"first": self.first, "full": self.full, "notes": self.notes}
        head |= {"records": len(self.places), "names": len(self.keys)}
        return b"".join([orjson.dumps(head), b"\n", *(column.tobytes() for column in self[3:])])

    @classmethod
    def load(cls, data: bytes) -> "Segment":
        offset = data.index(b"\n") + 1
        head = orjson.loads(data[:offset])
        columns: list[Any] = []
        for kind, count in (("<i8", "records"), ("<i8", "records"), ("<u8", "names"), ("<u4", "names")):
            columns.append(np.frombuffer(data, kind, head[count], offset))
            offset += columns[-1].nbytes
        return cls(head["first"], head["full"], head["notes"], *columns)


def _merged(runs: Sequence[Run]) -> Run:
    keys, numbers = np.concatenate([run[0] for run in runs]), np.concatenate([run[1] for run in runs])
    order = np.argsort(keys)
    return keys[order], numbers[order]


class Index:
    def __init__(self, segments: Iterable[Segment] = ()) -> None:
        """`segments` are in the order of their storing, with any that are outdated or repeated."""
        self.places, self.seqs = array("q"), array("q")  # of each record
        self.snapshots: dict[int, Parts] = {}
        self.source: str | None = None  # of the rejections
        self.lapsed = 0  # the rejections in this many records have been dropped
        self._runs: list[Run] = []  # sorted, each less than half the size of the one before
        self._start_segment()
        best = {s.first: s for s in sorted(segments, key=lambda segment: len(segment.places))}
        while segment := best.get(len(self.places)):
            self.places.frombytes(segment.places.astype("q").tobytes())
            self.seqs.frombytes(segment.seqs.astype("q").tobytes())
            for note in segment.notes:
                self._heed(*note)
            if not segment.full:
                self._keys, self._notes = bytearray(segment.keys.tobytes()), segment.notes
                self._numbers = array("I", segment.numbers.tolist())
                break
            self._runs.append((segment.keys, segment.numbers))
            self._start_segment()
        self._runs = [_merged(self._runs)] if self._runs else []

    def _start_segment(self) -> None:
        self._first = len(self.places)
        self._keys, self._numbers = bytearray(), array("I")
        self._notes = list[Any]()

    @property
    def place(self) -> int:
        """Of the last record, and so what the next write must expect."""
        return self.places[-1] if self.places else 0

    @property
    def seq(self) -> int:
        return self.seqs[-1] if self.seqs else 0

    def _heed(
        self, number: int, taken: list[Any], dropped: list[int], lapse: bool, source: str | None
    ) -> None:
        for seq in dropped:
            self.snapshots.pop(seq, None)
        self.snapshots.update((seq, Parts(*parts)) for seq, *parts in taken)
        self.lapsed, self.source = number if lapse else self.lapsed, source

    def add(self, place: int, record: Record) -> Segment | None:
        """Returns a segment if this record has filled one."""
        number = len(self.places)
        self.places.append(place)
        self.seqs.append(record.seq)
        keys = [key_of(entry.type, entry.id) for entry in record.entries]
        if record.format > 1:
            subjects = dict.fromkeys([(entry.type, entry.subject()) for entry in record.entries])
            keys += [key_of(ABOUT.format(kind), subject) for kind, subject in subjects if subject]
        keys += [key_of(RECEIPT, receipt) for receipt in record.rejections]
        self._keys += b"".join(keys)
        self._numbers.extend([number] * len(keys))
        source = record.source or (None if record.drop_rejections else self.source)
        if record.snapshots or record.dropped_snapshots or record.drop_rejections or source != self.source:
            taken = [[seq, *parts] for seq, parts in record.snapshots]
            self._notes.append([number, taken, record.dropped_snapshots, record.drop_rejections, source])
            self._heed(*self._notes[-1])
        if len(self._numbers) + len(self.places) - self._first < _SEGMENT_SIZE:
            return None
        segment = self.open_segment()._replace(full=True)
        runs = [(segment.keys, segment.numbers)]
        while self._runs and len(self._runs[-1][0]) <= 2 * sum(len(run[0]) for run in runs):
            runs.append(self._runs.pop())
        self._runs.append(_merged(runs))
        self._start_segment()
        return segment

    def open_segment(self) -> Segment:
        places, seqs = (np.array(column[self._first :], "<i8") for column in (self.places, self.seqs))
        keys, numbers = np.frombuffer(bytes(self._keys), "<u8"), np.array(self._numbers, "<u4")
        return Segment(self._first, False, list(self._notes), places, seqs, keys, numbers)

    def records_with(self, keys: Sequence[bytes]) -> Iterator[int]:
        """The numbers of the records that may hold these names."""
        for key in keys:
            at = -1
            while (at := self._keys.find(key, at + 1)) >= 0:
                yield self._numbers[at // 8]
        wanted = np.frombuffer(b"".join(keys), "<u8")
        for held, numbers in self._runs:
            starts, ends = held.searchsorted(wanted), held.searchsorted(wanted, "right")
            for hit in (starts != ends).nonzero()[0]:
                yield from numbers[starts[hit] : ends[hit]].tolist()

    def agrees_with(self, later: "Index") -> bool:
        """Whether it says the same of its records as an index that may have more of them."""
        count = len(self.places)

        def names(index: Index) -> list[NDArray[Any]]:
            segment = index.open_segment()
            keys, numbers = _merged([*index._runs, (segment.keys, segment.numbers)])
            keys, numbers = keys[numbers < count], numbers[numbers < count]
            order = np.lexsort((numbers, keys))
            return [keys[order], numbers[order]]

        return (self.places, self.seqs) == (later.places[:count], later.seqs[:count]) and all(
            map(np.array_equal, names(self), names(later))
        )
