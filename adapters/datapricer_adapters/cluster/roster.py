"""A worker's lease and the table of owners, in a key-value bucket.

A lease is a key that the server deletes when it has not been renewed. The table is one key, changed
only by compare-and-set. A worker so renews one key, however many markets it has.
"""

import time

import orjson

from ..brokers.base import Lost
from ..brokers.nats import shards
from ..brokers.nats.connection import ApiError, Connection, lost_on
from ..brokers.nats.streams import NO_STREAM, message_of, subjects_in
from ..brokers.topics import Topics
from .sharing import Table
from .streams import EXPECTED, FENCED, UNDER_WAY

_TRUSTED = 0.9  # of a lease; the rest allows for the servers' clocks
_RENEWALS = 5  # in a lease's time


class Roster:
    def __init__(self, link: Connection, topics: Topics, worker: str, lease_s: int) -> None:
        self._link, self._lease_s = link, lease_s
        self._stream, self._leases = shards.leases(topics)
        self._lease, self._table = self._leases.replace("*", worker), f"$KV.{shards.bucket(topics)}.owners"
        self._renewed: tuple[float, float] | None = None
        self._revision = 0

    def _age_s(self) -> float:
        """By two clocks: one stands still while the machine is suspended, and the other can be set back."""
        assert self._renewed
        return max(time.monotonic() - self._renewed[0], time.time() - self._renewed[1])

    @property
    def lapsed(self) -> bool:
        """Until then, no other worker can have taken this one's shards."""
        return self._age_s() > _TRUSTED * self._lease_s

    def check(self) -> None:
        if self.lapsed:
            raise Lost("the lease has run out")

    async def renew(self) -> None:
        """If it is due. A lease that has lapsed stays so."""
        if not self._renewed or self._age_s() > self._lease_s / _RENEWALS:
            asked = time.monotonic(), time.time()
            await self._link.store(self._lease, b"", {"Nats-TTL": str(self._lease_s)})
            if self._renewed:
                self.check()
            self._renewed = asked

    async def resign(self) -> None:
        await self._link.api(f"STREAM.PURGE.{self._stream}", {"filter": self._lease})

    async def read(self) -> tuple[Table, set[str]]:
        """The table, and the workers that have a lease.

        In that order: a worker whose lease is missing here writes the table before it prices
        again, and so foils a write that would strike it out.
        """
        with lost_on([NO_STREAM]):
            found = await message_of(self._link, self._stream, {"last_by_subj": self._table})
        self._revision, fields = (found[0], orjson.loads(found[1])) if found else (0, {})
        table = Table(fields.get("owners", {}), fields.get("used", []))
        leases = await subjects_in(self._link, self._stream, self._leases)
        return table, {lease.rpartition(".")[2] for lease in leases}

    async def write(self, table: Table) -> bool:
        """False if another worker has written since it was read."""
        try:
            await self._link.store(
                self._table, orjson.dumps(table._asdict()), {EXPECTED: str(self._revision)}
            )
        except ApiError as error:
            if error.code in (FENCED, *UNDER_WAY):
                return False
            raise
        return True
