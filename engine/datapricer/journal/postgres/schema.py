"""The tables, and how they are made once however many processes start together."""

from ...events.errors import StateError, damaged
from .. import refuse_newer
from . import logical
from .address import Address
from .binary import bigint, number
from .connection import Connection, Statement

# `name` is "market type id", and `subject` the same with the id of the event's subject, where its type is
# indexed. They are bytes because an id may hold a NUL, and one column so that only one index can serve.
_TABLES = """
CREATE TABLE {0}.datapricer_state (format bigint NOT NULL, rejection_source bytea);
INSERT INTO {0}.datapricer_state VALUES (1, NULL);
CREATE TABLE {0}.markets (name text COLLATE "C" PRIMARY KEY, seq bigint NOT NULL) WITH (fillfactor = 10);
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
# A batch's two statements are procedures: the server keeps their plans, where a pooler would lose
# prepared statements. The settings are so that a plan made while the tables are small suits large ones.
# Processes of several releases call them at once, so a change needs a new name.
_LOCK = """
CREATE PROCEDURE {0}.lock_markets(
    path text, idle_ms text, wanted text[], names bytea[],
    INOUT format bigint, INOUT source bytea, INOUT started timestamptz, INOUT made oid,
    INOUT seqs bigint[], INOUT has_some boolean
) LANGUAGE plpgsql AS $$
DECLARE
    one text;
    last bigint;
BEGIN
    one := set_config('search_path', path, true) || set_config('jit', 'off', true)
        || set_config('plan_cache_mode', 'force_generic_plan', true)
        || set_config('enable_seqscan', 'off', true)
        || set_config('idle_in_transaction_session_timeout', idle_ms, true)
        || set_config('lock_timeout', current_setting('statement_timeout'), true)
        || set_config('statement_timeout', '0', true);  -- of the later statements: slow is not locked out
    IF current_setting('synchronous_commit') = 'off' THEN
        one := set_config('synchronous_commit', 'on', true);
    END IF;
    FOREACH one IN ARRAY wanted LOOP
        SELECT seq INTO last FROM markets WHERE name = one FOR UPDATE;
        IF NOT FOUND THEN
            INSERT INTO markets VALUES (one, 0)
            ON CONFLICT (name) DO UPDATE SET seq = markets.seq RETURNING seq INTO last;
        END IF;
        seqs := seqs || last;
    END LOOP;
    SELECT s.format, rejection_source, pg_postmaster_start_time(), tableoid,
        EXISTS (SELECT FROM entries WHERE name = ANY(names))
    INTO STRICT format, source, started, made, has_some FROM datapricer_state s;
END $$
"""
_ADD = """
CREATE PROCEDURE {0}.add_entries(
    token bigint, checksums bigint[], seqs bigint[], homes text[], names bytea[], subjects bytea[],
    events bytea[], answers bytea[], advanced text[], lasts bigint[]
) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO entries (batch, checksum, seq, market, name, subject, event, answer)
    SELECT token, unnest(checksums), unnest(seqs), unnest(homes), unnest(names), nullif(unnest(subjects), ''),
        unnest(events), unnest(answers);
    FOR i IN 1..cardinality(advanced) LOOP
        UPDATE markets SET seq = lasts[i] WHERE name = advanced[i];
    END LOOP;
END $$
"""
_LOOK = """
SELECT EXISTS (SELECT FROM pg_class WHERE relnamespace = n.oid AND relname = 'datapricer_state')
FROM pg_namespace n WHERE nspname = $1::text
"""
_MAKING = int.from_bytes(b"DPRC")  # an advisory lock


def prepare(connection: Connection, address: Address, *, write: bool) -> None:
    """Raises unless the schema holds a state that this release reads. A writer makes a missing one."""
    made = [(b"\1",)]
    look: Statement = _LOOK, [address.schema.encode()]
    if connection.run([look]) != [made]:
        if not write:
            raise StateError(f"{address}: holds no state in the schema {address.schema!r}")
        _, found = connection.begin([("SELECT pg_advisory_xact_lock($1::bigint)", [bigint(_MAKING)]), look])
        # Even IF NOT EXISTS would need the right to make schemas, which the owner of one may lack.
        script = [] if found else ["CREATE SCHEMA {0}"]
        script += [] if found == made else [*_TABLES.split(";"), logical.IDENTIFY, _LOCK, _ADD]
        try:
            connection.commit((address.sql(statement), ()) for statement in script)
        except StateError as error:
            raise StateError(
                f"{error}, so its tables were not made; they need a schema of their own that this user may "
                f"create or owns, and ?schema=NAME chooses another than {address.schema!r}"
            ) from None
    [rows] = connection.run([(address.sql("SELECT format FROM {0}.datapricer_state"), ())])
    if len(rows) != 1:
        raise damaged(str(address), "the table datapricer_state must have one row")
    refuse_newer(str(address), number(rows[0][0]))
    if write:
        logical.add_identity(connection, address)
