"""Repairs for logical replication: what it needs of a schema, and what it leaves undone after a move."""

from ...events.errors import StateError
from .address import Address
from .binary import number
from .connection import Connection, Refused

# `datapricer_state` has no key, and a published table without one refuses every update.
IDENTIFY = "ALTER TABLE {0}.datapricer_state REPLICA IDENTITY FULL"
_CAN_IDENTIFY = """
SELECT FROM pg_class
WHERE oid = '{0}.datapricer_state'::regclass AND relreplident = 'd'
    AND pg_has_role(relowner, 'USAGE') AND current_setting('transaction_read_only') = 'off'
"""
# All other processes queue behind the change, so it waits little for its lock and not at all for a standby.
_BRIEFLY = "SET LOCAL lock_timeout = 500", "SET LOCAL synchronous_commit = local"

# A writer may have no right to read the sequence, so a row that is never kept draws its next number.
# The lock keeps a second process from setting the sequence back after the first has begun to use it.
_TRY_A_POSITION = (
    "SAVEPOINT trial",
    "SELECT FROM {0}.datapricer_state FOR UPDATE",
    "SELECT max(position) FROM {0}.entries",
    """
    INSERT INTO {0}.entries (batch, checksum, seq, market, name, event, answer)
    SELECT 0, 0, 0, '', '', '', '' WHERE (SELECT max(position) FROM {0}.entries) IS NOT NULL
    ON CONFLICT DO NOTHING RETURNING position
    """,
)
_ADVANCE = "SELECT setval(pg_get_serial_sequence('{0}.entries', 'position'), max(position)) FROM {0}.entries"


def add_identity(connection: Connection, address: Address) -> bool:
    """To a schema of an earlier release. False if it needs none, or cannot get one now or from this user."""
    try:
        [possible] = connection.run([(address.sql(_CAN_IDENTIFY), ())])
        if possible:
            connection.transact([(address.sql(query), ()) for query in (*_BRIEFLY, IDENTIFY)])
    except StateError:
        return False
    return bool(possible)


def advance_positions(connection: Connection, address: Address) -> None:
    """In a transaction, make sure that new entries come after all the stored ones.

    Replication copies rows but no sequence. To wait for a clash would not do: a new entry could fall into
    a gap among the old ones, and so come too early in an export.
    """
    *_, [(last,)], drawn = connection.run([(address.sql(query), ()) for query in _TRY_A_POSITION])
    in_order = last is None or any(number(position) > number(last) for (position,) in drawn)
    if not in_order:
        advance = address.sql(_ADVANCE)
        try:
            connection.run([(advance, ())])
        except Refused as error:
            raise StateError(
                f"{error}; the sequence of entries.position is behind its rows, as after logical "
                f"replication, so have the table's owner run: {advance}"
            ) from None
    connection.run([("ROLLBACK TO trial", ())])  # a sequence is not rolled back
