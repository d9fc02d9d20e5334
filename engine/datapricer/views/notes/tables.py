"""The notes' tables, and the forms of what is not a plain column."""

import sqlite3
from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np
from msgspec import Struct, msgpack

from ...journal import Entry, Journal
from ...kernel.offers import Offers
from ...market.effects import Offered
from ...market.market import Market
from ...market.scenes import Scene
from ...policies.base import Prices
from ...shop.views import Reasoning
from .errors import WrongNotes

APPLICATION_ID = int.from_bytes(b"DPRN")
FORMAT_VERSION = 3  # raise it with any change to this file; earlier notes are then made again

BLOCK_EVENTS = 2**13
LOW_MICROS = 10**9
WIDE_BYTES = 2**14  # of a scene; about a thousand offers

# `market` is a market's number here, `row` a buyer's, and `seq` that of a row in `events`.
SCHEMA = f"""
CREATE TABLE markets (
    market INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE,
    seq INTEGER NOT NULL, last_type TEXT NOT NULL, last_id TEXT NOT NULL, last_checksum INTEGER NOT NULL,
    money TEXT NOT NULL, trend_gap INTEGER NOT NULL
);

CREATE TABLE events (
    market INTEGER, seq INTEGER, type TEXT NOT NULL, id TEXT NOT NULL, subject TEXT, time TEXT,
    size_bytes INTEGER NOT NULL,
    PRIMARY KEY (market, seq)
) WITHOUT ROWID;

CREATE TABLE buyers (
    market INTEGER, row INTEGER, id TEXT NOT NULL, seq INTEGER NOT NULL, budget_micros INTEGER NOT NULL,
    PRIMARY KEY (market, row)
) WITHOUT ROWID;
CREATE UNIQUE INDEX buyers_by_id ON buyers (market, id);

CREATE TABLE top_ups (
    market INTEGER, row INTEGER, seq INTEGER, amount_micros INTEGER NOT NULL,
    PRIMARY KEY (market, row, seq)
) WITHOUT ROWID;

CREATE TABLE periods (
    market INTEGER, seq INTEGER, number INTEGER NOT NULL,
    PRIMARY KEY (market, seq)
) WITHOUT ROWID;

-- A refund is negative. `block` is seq / {BLOCK_EVENTS}. It keeps new rows together, which by buyer alone
-- would each land on a page of their own.
CREATE TABLE payments (
    market INTEGER, block INTEGER, row INTEGER, seq INTEGER, amount_micros INTEGER NOT NULL,
    PRIMARY KEY (market, block, row, seq)
) WITHOUT ROWID;

-- A buyer's purchases of a dataset, less refunds: high * {LOW_MICROS} + low, as that may outgrow 64 bits.
CREATE TABLE purchasers (
    market INTEGER, dataset TEXT, row INTEGER, high INTEGER NOT NULL, low INTEGER NOT NULL,
    PRIMARY KEY (market, dataset, row)
) WITHOUT ROWID;

-- A row for each price, also for a later one. One with very many offers has no scene,
-- and the oldest wide ones lose theirs.
CREATE TABLE datasets (
    market INTEGER NOT NULL, seq INTEGER NOT NULL, checksum INTEGER, scene BLOB,
    UNIQUE (market, seq)
);
CREATE TABLE wide_scenes (
    number INTEGER PRIMARY KEY, market INTEGER NOT NULL, seq INTEGER NOT NULL, size_bytes INTEGER NOT NULL
);

-- The market's totals as JSON, at evenly spaced datasets.
CREATE TABLE trend (
    market INTEGER, seq INTEGER, datasets INTEGER NOT NULL, totals TEXT NOT NULL,
    PRIMARY KEY (market, seq)
) WITHOUT ROWID;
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
    trend_gap: int  # in datasets


def progress_of(database: sqlite3.Connection, journal: Journal, name: str) -> Progress | None:
    """Raises `WrongNotes` unless the state has the last event that was noted."""
    query = (
        "SELECT market, seq, money, trend_gap, last_type, last_id, last_checksum FROM markets WHERE name = ?"
    )
    rows = database.execute(query, (name,)).fetchall()
    if not rows:
        return None
    market, seq, money, trend_gap, last_type, last_id, last_checksum = rows[0]
    found = journal.find({(name, str(last_type)): [str(last_id)]})
    if [(entry.seq, checksum_of(entry)) for entry in found] != [(seq, last_checksum)]:
        raise WrongNotes(f"the state does not have event {seq} of market {name!r} as it was noted")
    return Progress(market, seq, money, trend_gap)


class _StoredScene(Struct, array_like=True, gc=False):
    rows: Sequence[int]
    values: Sequence[int]
    residuals: Sequence[int]
    excerpt: bytes
    prices: Prices
    tick_micros: int
    whole: bool
    policy: str
    reported: bool
    registered: int
    reasoning: Reasoning | None


def pack_scene(scene: Scene, dataset: Entry) -> tuple[int, bytes]:
    """A checksum that covers the dataset's entry too, and the scene as MessagePack."""
    offers, excerpt, prices, tick_micros, whole, registered, reasoning = scene.offered
    stored = _StoredScene(
        rows=offers.rows.tolist(),
        values=offers.values.tolist(),
        residuals=offers.residuals.tolist(),
        excerpt=excerpt,
        prices=prices,
        tick_micros=tick_micros,
        whole=whole,
        policy=scene.policy,
        reported=scene.reported,
        registered=registered,
        reasoning=reasoning,
    )
    data = msgpack.encode(stored)
    return crc32(data, checksum_of(dataset)), data


def unpack_scene(checksum: object, data: object, dataset: Entry) -> Scene:
    if not isinstance(data, bytes) or crc32(data, checksum_of(dataset)) != checksum:
        raise WrongNotes(f"the scene of event {dataset.seq} of market {dataset.market!r} fails its checksum")
    stored = msgpack.decode(data, type=_StoredScene)
    offers = Offers(
        np.array(stored.rows, np.int64),
        np.array(stored.values, np.int64),
        np.array(stored.residuals, np.int64),
    )
    offered = Offered(
        offers,
        stored.excerpt,
        stored.prices,
        stored.tick_micros,
        stored.whole,
        stored.registered,
        stored.reasoning,
    )
    return Scene(offered, stored.policy, reported=stored.reported)
