"""Waiting for the synchronous standby to have entries that the primary already shows.

A commit is normally hidden until the standby has it. But if that wait is cancelled, or the primary restarts,
it shows at once, and nothing marks it. The standby gets commits in order, so one more commit that does wait
vouches for all that showed before it.
"""

from collections.abc import Iterable, Mapping

from ..patience import Unavailable
from .address import Address
from .binary import number
from .connection import SYNCHRONOUS, Connection, Rows

# Sent with a read. It has a row, which tells this server from any other, if there is a standby to wait for
# and this session could write.
PRIMARY = """
SELECT pg_postmaster_start_time() WHERE current_setting('synchronous_standby_names') != ''
    AND current_setting('transaction_read_only') = 'off' AND has_table_privilege('{0}.entries', 'INSERT')
"""
_WAITING = int.from_bytes(b"DPRS")  # an advisory lock
_EMPTY_COMMIT = (
    SYNCHRONOUS,
    "SET LOCAL lock_timeout = 0",
    # A wait outlives a client that gives up. With the lock, only one can be left behind on the server.
    f"SELECT pg_advisory_xact_lock({_WAITING})",
    # Only a commit that has written waits. This one leaves no row, and shows in no publication.
    "SAVEPOINT unkept",
    "INSERT INTO {0}.rejections VALUES ('', '')",
    "ROLLBACK TO unkept",
    "SELECT pg_postmaster_start_time()",
    "SELECT name, seq FROM {0}.markets",
)


class Standby:
    """One for a writer and all its readers. Any thread may use it."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self.connection = Connection(address, proven=True)  # its own, so that a wait holds up no other read
        self._seqs: dict[str, int] = {}  # up to which it is known to have each market

    def note(self, seqs: Mapping[str, int]) -> None:
        """A commit up to these seqs has waited for it."""
        self._seqs.update(seqs)

    def wait_for(self, entries: Iterable[tuple[str, int]], primary: Rows) -> None:
        """Entries, by market and seq, that were read together with these rows of `PRIMARY`."""
        if not primary or all(seq <= self._seqs.get(market, 0) for market, seq in entries):
            return
        statements = [(self._address.sql(query), ()) for query in _EMPTY_COMMIT]
        try:
            *_, primary_now, markets = self.connection.transact(statements)
        except Unavailable as error:
            raise Unavailable(
                f"{self._address}: waited in vain for the synchronous standby to confirm a stored event, so "
                "that may be down; the call is safe to repeat"
            ) from error
        self.note({name.decode(): number(seq) for name, seq in markets})
        if primary_now != primary:  # a promoted standby may lack them
            raise Unavailable(
                f"{self._address}: the server was restarted or replaced before its synchronous standby had "
                "confirmed a stored event; the call is safe to repeat"
            )
