"""A market as bytes: one line of JSON, then the little-endian arrays whose lengths it gives.

This is part of the state's format. Equal markets give equal bytes.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ..kernel.offers import Workspace
from .buyers import COLUMNS
from .market import Counters, Market


def dump(market: Market) -> bytes:
    buyers = market.buyers
    arrays: dict[str, NDArray[Any]] = {name: getattr(buyers, name)[: len(buyers)] for name in COLUMNS}
    topics, arrays["interest_rows"], arrays["interests"] = buyers.interests.dump()
    head: dict[str, Any] = {
        # As text, because totals over many periods outgrow 64 bits.
        "counters": {name: str(value) for name, value in asdict(market.counters).items()},
        "buyers": list(buyers.rows),
        "topics": topics,
    }
    for policy in market.policies.values():
        policy.dump(head, arrays)
    arrays = {
        name: column.astype(column.dtype.newbyteorder("<"), copy=False) for name, column in arrays.items()
    }
    head["arrays"] = {name: (column.dtype.str, len(column)) for name, column in arrays.items()}
    return b"".join((orjson.dumps(head), b"\n", *(column.data for column in arrays.values())))


def load(name: str, data: bytes, workspace: Workspace) -> Market:
    offset = data.index(b"\n") + 1
    head = orjson.loads(data[:offset])
    arrays: dict[str, NDArray[Any]] = {}
    for key, (kind, length) in head["arrays"].items():
        arrays[key] = np.frombuffer(data, kind, length, offset).astype(np.dtype(kind).newbyteorder("="))
        offset += arrays[key].nbytes

    market = Market(name, workspace)
    kinds = {key: type(value) for key, value in asdict(market.counters).items()}
    market.counters = Counters(**{key: kinds[key](text) for key, text in head["counters"].items()})
    buyers = market.buyers
    buyers.rows = {id: row for row, id in enumerate(head["buyers"])}
    for column in COLUMNS:
        setattr(buyers, column, arrays[column])
    buyers.interests.load(len(buyers), head["topics"], arrays["interest_rows"], arrays["interests"])
    for policy in market.policies.values():
        policy.load(head, arrays, buyers.rows)
    return market
