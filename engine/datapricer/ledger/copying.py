"""One journal's events, answers and snapshots into another. Nothing is priced again."""

from collections.abc import Mapping

from ..events.answers import read_answer
from ..events.errors import StateError, quoted
from ..events.parsing import parse_stored
from ..journal import PAGE_BYTES, PAGE_ENTRIES, Commit, Entry, Journal
from . import recovery


def _meaning(entry: Entry) -> object:
    """As for a retry, an event is its content and not its spelling."""
    return parse_stored(entry.event, entry.market).content(), read_answer(entry.answer)


def _refuse_differences(source: Journal, target: Journal, market: str, last: int) -> None:
    for ours, theirs in zip(*(recovery.entries(j, market, 0, last) for j in (source, target)), strict=True):
        if ours != theirs and _meaning(ours) != _meaning(theirs):
            raise StateError(
                f"{target.name}: market {market!r} went another way at event {ours.seq} "
                f"({theirs.type} {quoted(theirs.id)}) than in {source.name}; nothing was copied, "
                "but a new target would take it all"
            )


def copy(source: Journal, seqs: Mapping[str, int], target: Journal) -> int:
    """Add what the target lacks of the source's markets up to `seqs`. Returns the number of events."""
    held = target.markets()
    for market in sorted(seqs.keys() & held.keys()):
        _refuse_differences(source, target, market, min(seqs[market], held[market]))
    snapshots = {market: set(source.snapshot_seqs(market)) for market in seqs}
    changes, size_bytes, count = Commit(), 0, 0
    for entry in recovery.all_entries(source, seqs):
        if entry.seq <= held.get(entry.market, 0):
            continue
        changes.entries.append(entry)
        size_bytes, count = size_bytes + len(entry.event), count + 1
        saved = source.snapshot(entry.market, entry.seq) if entry.seq in snapshots[entry.market] else None
        if saved and saved.seq == entry.seq:  # or else a writer has dropped it meanwhile
            changes.snapshots.append(saved)
            size_bytes += len(saved.data)
        if len(changes.entries) >= PAGE_ENTRIES or size_bytes >= PAGE_BYTES:
            target.commit(changes)
            changes, size_bytes = Commit(), 0
    if changes.entries:
        target.commit(changes)
    return count
