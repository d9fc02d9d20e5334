"""One market's part of a commit, as bytes: a line of JSON, then the texts whose lengths it gives.

This is part of the cluster's format.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

from datapricer.journal import Entry


class Parts(NamedTuple):
    """Where something is that may be too large for one message."""

    checksum: int
    places: list[int]  # a place is a message's sequence in the journal's stream


@dataclass(slots=True)
class Record:
    market: str
    commit: str  # the same in all the records of one commit
    previous: int  # the place of the market's record before this one
    seq: int  # the market's, after this record
    indexed: bool = False  # whether the market has a stored index to look for
    format: int = 1  # the highest that the market's entries have needed so far
    entries: list[Entry] = field(default_factory=list)
    ranks: list[int] = field(default_factory=list)  # of the entries in their commit
    snapshots: list[tuple[int, Parts]] = field(default_factory=list)  # each with its seq
    dropped_snapshots: list[int] = field(default_factory=list)
    drop_rejections: bool = False
    source: str | None = None
    rejections: dict[str, bytes] = field(default_factory=dict)


def dump(record: Record) -> bytes:
    head = {
        "market": record.market,
        "commit": record.commit,
        "previous": record.previous,
        "seq": record.seq,
        "indexed": record.indexed,
        "format": record.format > 1 and record.format,
        "entries": [
            (rank, entry.type, entry.id, len(entry.event), len(entry.answer))
            for rank, entry in zip(record.ranks, record.entries, strict=True)
        ],
        "snapshots": [(seq, *parts) for seq, parts in record.snapshots],
        "dropped_snapshots": record.dropped_snapshots,
        "drop_rejections": record.drop_rejections,
        "source": record.source,
        "rejections": {receipt: len(answer) for receipt, answer in record.rejections.items()},
    }
    texts = [text for entry in record.entries for text in (entry.event, entry.answer)]
    line = orjson.dumps(
        {name: value for name, value in head.items() if value}, None, orjson.OPT_APPEND_NEWLINE
    )
    return b"".join([line, *texts, *record.rejections.values()])


def load(data: bytes) -> Record:
    end = data.index(b"\n") + 1
    head = orjson.loads(data[:end])
    record = Record(head["market"], head["commit"], head.get("previous", 0), head.get("seq", 0))
    record.indexed, entries = head.get("indexed", False), head.get("entries", ())
    record.format = head.get("format", 1)
    for seq, (rank, kind, id, event_size, answer_size) in enumerate(entries, record.seq - len(entries) + 1):
        start, middle, end = end, end + event_size, end + event_size + answer_size
        record.entries.append(Entry(record.market, kind, id, seq, data[start:middle], data[middle:end]))
        record.ranks.append(rank)
    for receipt, size in head.get("rejections", {}).items():
        record.rejections[receipt] = data[end : (end := end + size)]
    record.snapshots = [(seq, Parts(*parts)) for seq, *parts in head.get("snapshots", ())]
    record.dropped_snapshots = head.get("dropped_snapshots", [])
    record.drop_rejections, record.source = head.get("drop_rejections", False), head.get("source")
    return record
