"""The notes' tables, and the forms of what is not a plain column."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple, TypeVar
from zlib import crc32

import numpy as np
from msgspec import DecodeError, Struct, json, msgpack

from ...journal import Entry, Journal
from ...journal.sqlite import statements_of
from ...kernel.offers import Offers
from ...market.effects import Offered
from ...market.market import Market
from ...market.scenes import Scene
from ...policies.base import Prices
from ...shop.views import Reasoning
from .errors import WrongNotes

T = TypeVar("T")
Row = tuple[int | float | str | bytearray | None, ...]

APPLICATION_ID = int.from_bytes(b"DPRN")
FORMAT_VERSION = 4  # raise it with any change to this file; earlier notes are then made again

BLOCK_EVENTS = 2**13
LOW_MICROS = 10**9
WIDE_BYTES = 2**14  # of a scene; about a thousand offers

# What the listings can be sorted by.
SORT_KEYS = {"title": "substr(ifnull(name, words), 1, 60)"} | {
    name: name for name in ("list_price", "price", "views", "sales")
}


def _has_trigrams() -> bool:
    """SQLite has had them since 3.34. Without them, a search goes through the listings one by one."""
    with closing(sqlite3.connect(":memory:")) as database:
        try:
            database.execute("CREATE VIRTUAL TABLE tried USING fts5(text, tokenize = 'trigram')")
        except sqlite3.OperationalError:
            return False
    return True


HAS_TRIGRAMS = _has_trigrams()

# `market` is a market's number here, `row` a buyer's, and `seq` that of a row in `events`.
SCHEMA = f"""
CREATE TABLE markets (
    market INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
    seq INTEGER NOT NULL, last_type TEXT NOT NULL, last_id TEXT NOT NULL, last_checksum INTEGER NOT NULL,
    money TEXT NOT NULL, trend TEXT NOT NULL
);

CREATE TABLE events (
    market INTEGER, seq INTEGER, type TEXT NOT NULL, id TEXT NOT NULL, subject TEXT, time TEXT,
    size_bytes INTEGER NOT NULL,
    PRIMARY KEY (market, seq)
) WITHOUT ROWID;

CREATE TABLE buyers (
    market INTEGER, row INTEGER, id TEXT NOT NULL,
    PRIMARY KEY (market, row)
) WITHOUT ROWID;
CREATE UNIQUE INDEX buyers_by_id ON buyers (market, id);

-- A buyer's top-ups, and her budget at her registration, at each change of it and at each renewal.
CREATE TABLE fundings (
    market INTEGER, row INTEGER, seq INTEGER, type TEXT NOT NULL, amount_micros INTEGER NOT NULL,
    PRIMARY KEY (market, row, seq)
) WITHOUT ROWID;

CREATE TABLE periods (
    market INTEGER, seq INTEGER, number INTEGER NOT NULL,
    PRIMARY KEY (market, seq)
) WITHOUT ROWID;

-- A refund is negative, and `lapsed` if it gave no money back. `block` is seq / {BLOCK_EVENTS}. It keeps new
-- rows together, which by buyer alone would each land on a page of their own.
CREATE TABLE payments (
    market INTEGER, block INTEGER, row INTEGER, seq INTEGER, amount_micros INTEGER NOT NULL,
    lapsed INTEGER NOT NULL,
    PRIMARY KEY (market, block, row, seq)
) WITHOUT ROWID;

-- A buyer's purchases of a dataset, less refunds: high * {LOW_MICROS} + low, as that may outgrow 64 bits.
CREATE TABLE purchasers (
    market INTEGER, dataset TEXT, row INTEGER, high INTEGER NOT NULL, low INTEGER NOT NULL,
    PRIMARY KEY (market, dataset, row)
) WITHOUT ROWID;

-- A row for each price, also for a later one. One with very many offers has no scene,
-- and the oldest wide ones lose theirs. `time_s` is its own, or else the market's latest before it.
CREATE TABLE datasets (
    market INTEGER NOT NULL, seq INTEGER NOT NULL, is_first INTEGER NOT NULL, time_s REAL,
    checksum INTEGER, scene BLOB,
    UNIQUE (market, seq)
);
CREATE INDEX first_prices ON datasets (market, seq) WHERE is_first;
CREATE TABLE wide_scenes (
    number INTEGER PRIMARY KEY, market INTEGER NOT NULL, seq INTEGER NOT NULL, size_bytes INTEGER NOT NULL
);

-- Each `point` is a `Point` as JSON.
CREATE TABLE trend (
    market INTEGER, seq INTEGER, point TEXT NOT NULL,
    PRIMARY KEY (market, seq)
) WITHOUT ROWID;

-- A delisted one has no price. `name` is its title and `words` are its id and tags, as they are searched.
CREATE TABLE listings (
    number INTEGER PRIMARY KEY, market INTEGER NOT NULL, id TEXT NOT NULL,
    title TEXT, name TEXT, words TEXT NOT NULL, tags TEXT NOT NULL, list_price INTEGER NOT NULL,
    price INTEGER, manual INTEGER NOT NULL, views INTEGER NOT NULL, sales INTEGER NOT NULL,
    UNIQUE (market, id)
);
CREATE INDEX off_sale ON listings (market) WHERE price IS NULL;
"""
SCHEMA += "".join(
    f"CREATE INDEX listings_by_{name} ON listings (market, {key}) WHERE price NOT NULL;"
    for name, key in SORT_KEYS.items()
)
if HAS_TRIGRAMS:
    SCHEMA += """
CREATE VIRTUAL TABLE trigrams USING fts5(
    name, words, content = listings, content_rowid = number, columnsize = 0, detail = none,
    tokenize = 'trigram case_sensitive 1'
);
CREATE TRIGGER listed AFTER INSERT ON listings BEGIN
    INSERT INTO trigrams (rowid, name, words) VALUES (new.number, new.name, new.words);
END;
CREATE TRIGGER renamed AFTER UPDATE OF name, words ON listings
WHEN (old.name, old.words) IS NOT (new.name, new.words) BEGIN
    INSERT INTO trigrams (trigrams, rowid, name, words) VALUES ('delete', old.number, old.name, old.words);
    INSERT INTO trigrams (rowid, name, words) VALUES (new.number, new.name, new.words);
END;
"""


def checksum_of(entry: Entry) -> int:
    return crc32(entry.event, crc32(entry.answer))


def money_of(market: Market) -> str:
    """Its sums, which tell apart two states that have the same last event."""
    counters, buyers = market.counters, market.buyers
    rows = slice(len(buyers))
    # Each buyer's money is weighted by her row, so that it matters who has it. The sum may wrap around.
    by_buyer = int((buyers.available[rows] + buyers.spent_low[rows]).cumsum().sum())
    return f"{counters.revenue_micros} {counters.budgets_micros} {counters.residuals_micros} {by_buyer}"


class Progress(NamedTuple):
    """How far one market's notes have come."""

    market: int
    seq: int
    money: str  # as of that seq
    trend: str  # its `Tracking` as JSON, or empty at the beginning


def progress_of(database: sqlite3.Connection, journal: Journal, name: str) -> Progress | None:
    """Raises `WrongNotes` unless the state has the last event that was noted."""
    query = "SELECT market, seq, money, trend, last_type, last_id, last_checksum FROM markets WHERE name = ?"
    rows = database.execute(query, (name,)).fetchall()
    if not rows:
        return None
    market, seq, money, trend, last_type, last_id, last_checksum = rows[0]
    found = journal.find({(name, str(last_type)): [str(last_id)]})
    if [(entry.seq, checksum_of(entry)) for entry in found] != [(seq, last_checksum)]:
        raise WrongNotes(f"the state does not have event {seq} of market {name!r} as it was noted")
    return Progress(market, seq, money, trend)


_Columns = tuple[list[int], list[int], list[int]]  # of offers


class _StoredScene(Struct, array_like=True, gc=False):
    offers: _Columns
    excerpt: bytes
    prices: Prices
    tick_micros: int
    whole: bool
    registered: int
    reasoning: Reasoning | None
    floor_micros: int
    cap_micros: int
    true_offers: _Columns | None
    policy: str
    reported: bool


def _columns_of(offers: Offers) -> _Columns:
    return offers.rows.tolist(), offers.values.tolist(), offers.residuals.tolist()


def _offers_of(columns: _Columns) -> Offers:
    return Offers(*(np.array(column, np.int64) for column in columns))


def pack_scene(scene: Scene, dataset: Entry) -> tuple[int, bytes]:
    """A checksum that covers the dataset's entry too, and the scene as MessagePack."""
    offered = scene.offered
    stored = _StoredScene(
        offers=_columns_of(offered.offers),
        excerpt=offered.excerpt,
        prices=offered.prices,
        tick_micros=offered.tick_micros,
        whole=offered.whole,
        registered=offered.registered,
        reasoning=offered.reasoning,
        floor_micros=offered.floor_micros,
        cap_micros=offered.cap_micros,
        true_offers=offered.true_offers and _columns_of(offered.true_offers),
        policy=scene.policy,
        reported=scene.reported,
    )
    data = msgpack.encode(stored)
    return crc32(data, checksum_of(dataset)), data


def unpack_scene(checksum: object, data: object, dataset: Entry) -> Scene:
    if not isinstance(data, bytes) or crc32(data, checksum_of(dataset)) != checksum:
        raise WrongNotes(f"the scene of event {dataset.seq} of market {dataset.market!r} fails its checksum")
    stored = msgpack.decode(data, type=_StoredScene)
    offered = Offered(
        offers=_offers_of(stored.offers),
        excerpt=stored.excerpt,
        prices=stored.prices,
        tick_micros=stored.tick_micros,
        whole=stored.whole,
        registered=stored.registered,
        reasoning=stored.reasoning,
        floor_micros=stored.floor_micros,
        cap_micros=stored.cap_micros,
        true_offers=stored.true_offers and _offers_of(stored.true_offers),
    )
    return Scene(offered, stored.policy, reported=stored.reported)


def decoded(text: str, kind: type[T]) -> T:
    try:
        return json.decode(text, type=kind)
    except DecodeError as error:
        raise WrongNotes(f"a row cannot be read: {error}") from error


def insert(database: sqlite3.Connection, template: str, rows: Sequence[Row]) -> None:
    """Hundreds to a statement, as the driver gives up the GIL for each."""
    most_parameters = database.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER)
    for statement in statements_of(template, rows, most_parameters):
        database.execute(*statement)
