"""A market as bytes: one line of JSON, then the little-endian arrays whose lengths it gives.

This is part of the state's format. Equal markets give equal bytes.
"""

from dataclasses import fields
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from ..events.errors import StateError
from ..kernel.offers import Workspace
from ..shop.holdout import Holdout
from .books import LATER_ACCOUNTS
from .market import Market


def _as_text(figures: Any) -> dict[str, str]:
    """Totals over many periods outgrow 64 bits."""
    return {
        field.name: str(getattr(figures, field.name))
        for field in fields(figures)
        if field.name not in LATER_ACCOUNTS or getattr(figures, field.name) != field.default
    }


def _fill(figures: Any, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        setattr(figures, name, type(getattr(figures, name))(text))


def dump(market: Market, *, frozen_only: bool = False) -> bytes:
    buyers = market.buyers
    arrays = {key: getattr(buyers, name)[: len(buyers)] for key, name in buyers.columns.items()}
    topics, arrays["interest_rows"], arrays["interests"] = buyers.interests.dump()
    head: dict[str, Any] = {
        "counters": _as_text(market.counters),
        "buyers": buyers.ids,
        "topics": topics,
    }
    if market.books:
        head["accounts"] = _as_text(market.books.accounts)
        head["debts"] = [(row, str(debt)) for row, debt in sorted(buyers.debts.items())]
        market.books.holds.dump(head, arrays)
        if market.books.renewals:
            arrays["renewals"] = np.array(sorted(market.books.renewals.items()), np.int64).ravel()
        if market.books.listings.by_id:
            arrays["listings"] = np.frombuffer(market.books.listings.dump(), np.uint8)
        if market.books.holdout:
            market.books.holdout.dump(head, arrays)
    market.policies.dump(head, arrays, frozen_only=frozen_only)
    arrays = {
        name: column.astype(column.dtype.newbyteorder("<"), copy=False) for name, column in arrays.items()
    }
    head["arrays"] = {name: (column.dtype.str, len(column)) for name, column in arrays.items()}
    return b"".join((orjson.dumps(head), b"\n", *(column.data for column in arrays.values())))


def copy_of(market: Market) -> Market:
    """It shares only the workspace, and so must stay on that market's thread."""
    return load(market.name, dump(market), market.workspace)


def load(name: str, data: bytes, workspace: Workspace) -> Market:
    """Each part takes its keys out of the head and the arrays, and the rest must be some policy's."""
    offset = data.index(b"\n") + 1
    head = orjson.loads(data[:offset])
    arrays: dict[str, NDArray[Any]] = {}
    for key, (kind, length) in head.pop("arrays").items():
        arrays[key] = np.frombuffer(data, kind, length, offset).astype(np.dtype(kind).newbyteorder("="))
        offset += arrays[key].nbytes

    market = Market(name, workspace)
    _fill(market.counters, head.pop("counters"))
    buyers = market.buyers
    buyers.ids = head.pop("buyers")
    buyers.rows = {id: row for row, id in enumerate(buyers.ids)}
    if "accounts" in head:
        books = market.open_books()
        _fill(books.accounts, head.pop("accounts"))
        buyers.debts = {row: int(debt) for row, debt in head.pop("debts")}
        books.holds.load(head, arrays)
        if "renewals" in arrays:
            books.renewals = dict(arrays.pop("renewals").reshape(-1, 2).tolist())
        if "listings" in arrays:
            books.listings.load(arrays.pop("listings").data)
        if "holdout" in head:
            books.holdout = Holdout.load(head, arrays)
    buyers.load_columns(arrays)
    buyers.interests.load(
        len(buyers), head.pop("topics"), arrays.pop("interest_rows"), arrays.pop("interests")
    )
    unknown = market.policies.load(head, arrays, buyers.rows)
    if unknown:
        raise StateError(
            f"market {name!r}: its snapshot holds the memory of a learner that this release does not know "
            f"({', '.join(sorted(unknown))}); upgrade datapricer"
        )
    if market.books:
        market.books.listings.listeners += market.policies.listening()
    return market


def agrees(data: bytes, market: Market) -> bool:
    """Whether it is the market's, but for the memories that another release may work out otherwise."""
    if not market.policies.listening():
        return data == dump(market)
    saved = load(market.name, data, market.workspace)
    return dump(saved, frozen_only=True) == dump(market, frozen_only=True)
