"""How a view gets at the journal from a thread of its own."""

from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from ..journal import Journal

T = TypeVar("T")

PATIENCE_S = 10  # for a read that should be quick; in an outage each is slow to fail


def read_with(journal: Journal, read: Callable[[Journal], T]) -> T:
    # A handle for each read leaves nothing to clean up when a caller just walks away.
    with closing(journal.reader()) as reader:
        return read(reader)
