"""The tables, and how they are made once however many processes start together."""

from ...events.errors import StateError
from .. import refuse_newer
from .address import Address
from .connection import Connection, Statement, bigint

# `name` is "market type id", and `subject` the same with the id of a purchase's dataset or a refund's
# purchase. They are bytes because an id may hold a NUL, and one column so that only one index can serve.
_TABLES = """
CREATE TABLE {0}.datapricer_state (format bigint NOT NULL, rejection_source bytea);
INSERT INTO {0}.datapricer_state VALUES (1, NULL);
CREATE TABLE {0}.markets (name text COLLATE "C" PRIMARY KEY, seq bigint NOT NULL) WITH (fillfactor = 30);
CREATE TABLE {0}.entries (
    position bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    batch bigint NOT NULL,
    checksum bigint NOT NULL,
    seq bigint NOT NULL,
    market text COLLATE "C" NOT NULL,
    name bytea NOT NULL UNIQUE,
    subject bytea,
    event bytea NOT NULL,
    answer bytea NOT NULL,
    PRIMARY KEY (market, seq)
);
CREATE INDEX ON {0}.entries (subject) WHERE subject IS NOT NULL;
CREATE TABLE {0}.snapshots (
    market text COLLATE "C" NOT NULL,
    seq bigint NOT NULL,
    part bigint NOT NULL,
    checksum bigint NOT NULL,
    data bytea NOT NULL,
    PRIMARY KEY (market, seq, part)
);
CREATE TABLE {0}.rejections (receipt bytea PRIMARY KEY, answer bytea NOT NULL);
ALTER TABLE {0}.entries ALTER event SET STORAGE EXTERNAL;
ALTER TABLE {0}.snapshots ALTER data SET STORAGE EXTERNAL
"""
_LOOK = """
SELECT EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = 'datapricer_state')
FROM pg_namespace n WHERE nspname = $1::text
"""
_MAKING = int.from_bytes(b"DPRC")  # an advisory lock


def prepare(connection: Connection, address: Address, *, write: bool) -> None:
    """Raises unless the schema holds a state that this release reads. A writer makes a missing one."""
    schema, made = f'"{address.schema}"', [(b"\1",)]
    look: Statement = _LOOK, [address.schema.encode()]
    if connection.run([look]) != [made]:
        if not write:
            raise StateError(f"{address}: holds no state in the schema {address.schema!r}")
        _, found = connection.begin([("SELECT pg_advisory_xact_lock($1::bigint)", [bigint(_MAKING)]), look])
        # Even IF NOT EXISTS would need the right to make schemas, which the owner of one may lack.
        script = [] if found else [f"CREATE SCHEMA {schema}"]
        script += [] if found == made else _TABLES.format(schema).split(";")
        try:
            connection.commit((statement, ()) for statement in script)
        except StateError as error:
            raise StateError(
                f"{error}, so its tables were not made; they need a schema of their own that this user may "
                f"create or owns, by default {address.schema!r} and else as ?schema=NAME says"
            ) from None
    [rows] = connection.run([(f"SELECT format FROM {schema}.datapricer_state", ())])
    for (version,) in rows:
        refuse_newer(str(address), int.from_bytes(version))
