"""A dataset's prices in the journal: the first is its own answer, and the others those of its changes."""

import re

from ..events.answers import Decision, read_decision
from ..events.types import CHANGE_TYPES, Dataset
from ..journal import Entry, Journal
from ..market.answering import reported_price


def _find_dataset(journal: Journal, market: str, id: str) -> Entry | None:
    # No name was stored with a lone surrogate in it, and SQLite could not even be asked for one.
    found = [] if re.search("[\ud800-\udfff]", market + id) else journal.find({(market, Dataset.type): [id]})
    return found[0] if found else None


def latest_answers(journal: Journal, market: str, datasets: list[Entry]) -> list[bytes]:
    """For each of these datasets. Only one whose sales are reported can have changed."""
    ids = [dataset.id for dataset in datasets if reported_price(dataset.answer) is not None]
    changes = journal.last_about({(market, kind): ids for kind in CHANGE_TYPES})
    changes.sort(key=lambda change: change.seq)
    latest = {read_decision(change.answer).dataset: change for change in changes}
    return [latest.get(dataset.id, dataset).answer for dataset in datasets]


def decision(journal: Journal, market: str, id: str, first: Entry | None = None) -> Decision | None:
    """A dataset's latest. `first` is its own entry, if that is at hand."""
    first = first or _find_dataset(journal, market, id)
    if not first:
        return None
    [answer] = latest_answers(journal, market, [first])
    return read_decision(answer)


def all_prices(journal: Journal, market: str, id: str, last: int) -> list[Entry]:
    """In order, with no change after the seq `last`. There are none if there is no such dataset."""
    first = _find_dataset(journal, market, id)
    if not first:
        return []
    changes = journal.about({(market, kind): [id] for kind in CHANGE_TYPES})
    return [
        first,
        *sorted([change for change in changes if change.seq <= last], key=lambda change: change.seq),
    ]
