"""A market as bytes: one line of JSON, then its columns as little-endian arrays.

This is part of the state's format. Equal markets give equal bytes.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ..pricing.offers import Workspace
from .market import Counters, Market

_TYPES = ("<i8", "<i8", "?", "<i4", "<f8")  # budgets, residuals, active; interests' rows and weights


def dump(market: Market) -> bytes:
    buyers = market.buyers
    topics, rows, weights = buyers.interests.dump()
    # As text, because totals over many periods outgrow 64 bits.
    counters = {name: str(value) for name, value in asdict(market.counters).items()}
    head = orjson.dumps({"counters": counters, "buyers": list(buyers.rows), "topics": topics})
    count = len(buyers)
    columns: list[NDArray[Any]] = [buyers.budgets[:count], buyers.residuals[:count], buyers.active[:count]]
    columns += [rows, weights]
    arrays = (column.astype(kind, copy=False).data for column, kind in zip(columns, _TYPES, strict=True))
    return b"".join((head, b"\n", *arrays))


def load(name: str, data: bytes, workspace: Workspace) -> Market:
    offset = data.index(b"\n") + 1
    head = orjson.loads(data[:offset])
    market = Market(name, workspace)
    market.counters = Counters(
        **{key: type(getattr(market.counters, key))(text) for key, text in head["counters"].items()}
    )
    count, interests = len(head["buyers"]), sum(head["topics"].values())
    columns: list[NDArray[Any]] = []
    for kind, length in zip(_TYPES, (count, count, count, interests, interests), strict=True):
        columns.append(np.frombuffer(data, kind, length, offset).astype(np.dtype(kind).newbyteorder("=")))
        offset += columns[-1].nbytes
    buyers = market.buyers
    buyers.rows = {id: row for row, id in enumerate(head["buyers"])}
    buyers.budgets, buyers.residuals, buyers.active = columns[:3]
    buyers.interests.load(count, head["topics"], *columns[3:])
    return market
