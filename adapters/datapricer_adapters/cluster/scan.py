"""All markets' entries in the order of their commit."""

from collections import deque
from itertools import islice
from operator import itemgetter

from datapricer.journal import PAGE_BYTES, PAGE_ENTRIES, Entry, page_of

from . import records
from .records import Record
from .store import Store


class Scan:
    """A stream has no index by position, so this reads on from where it last was."""

    def __init__(self) -> None:
        self.position = 0  # of the first entry in hand
        self._entries: deque[Entry] = deque()
        self._place = 0  # of the last record read

    def _keep(self, commit: list[Record]) -> None:
        ranked = (pair for record in commit for pair in zip(record.ranks, record.entries, strict=True))
        self._entries += (entry for _, entry in sorted(ranked, key=itemgetter(0)))

    async def _read_on(self, store: Store) -> bool:
        """Whole commits, where another writer's have not come between their records."""
        commit, size_bytes, start = list[Record](), 0, self._place
        async for place, data in store.read("record", "*", start + 1, None):
            record = records.load(data)
            if commit and record.commit != commit[0].commit:
                self._keep(commit)
                commit = []
                if size_bytes >= PAGE_BYTES:
                    break
            commit.append(record)
            self._place, size_bytes = place, size_bytes + len(data)
        self._keep(commit)
        return self._place > start

    async def page(self, store: Store, position: int) -> list[Entry]:
        while True:
            while self.position < position and self._entries:
                self._entries.popleft()
                self.position += 1
            if self._entries or not await self._read_on(store):
                return page_of(islice(self._entries, PAGE_ENTRIES))
